"""One explicit Perona-Malik step: Michel-González, Eq. (2)-(4)."""

import numpy as np

from ctdenoise.kernels.jit import inline, kernel, routine
from ctdenoise.kernels.layout import (
    CLOSED_ROW,
    LANES,
    Floats,
    Shape,
    Step,
    Table,
    TiledStep,
    band_height,
    whole_vectors,
)
from ctdenoise.kernels.rows import row_at
from ctdenoise.kernels.simd import LOG2_E, Row, Vec, exp2_negative, greater, nan_to_zero, start_of
from ctdenoise.kernels.smoothing import MEDIAN_SCRATCH, median_band

DIFFUSIVITIES = ("rational", "exponential", "tukey")
Cross = tuple[Row, Row, Row, Row, Row]  # own, up, down, below, above


@inline
def _flux(rise: Vec, relative: Vec, kind: int) -> Vec:
    square = relative * relative
    if kind == 0:
        return nan_to_zero(rise / (1.0 + square))
    if kind == 1:
        return nan_to_zero(rise * exp2_negative(square * LOG2_E))
    biweight = greater(1.0 - square, 0.0)
    return nan_to_zero(rise * biweight * biweight)


@routine
def _row(u: Cross, g: Cross, out: Row, width: int, weights: Floats, scales: Floats, kind: int) -> None:
    """The image `u` diffuses; the guide `g` sets how much."""
    wz, wy, wx = weights[0], weights[1], weights[2]
    sz, sy, sx = scales[0], scales[1], scales[2]
    for x in range(0, width, LANES):
        own, guide = u[0][x], g[0][x]
        east = _flux(u[0][x + 1] - own, (g[0][x + 1] - guide) * sx, kind)
        west = _flux(u[0][x - 1] - own, (g[0][x - 1] - guide) * sx, kind)
        north = _flux(u[1][x] - own, (g[1][x] - guide) * sy, kind)
        south = _flux(u[2][x] - own, (g[2][x] - guide) * sy, kind)
        change = wx * (east + west) + wy * (north + south)
        if wz > 0:
            bottom = _flux(u[3][x] - own, (g[3][x] - guide) * sz, kind)
            top = _flux(u[4][x] - own, (g[4][x] - guide) * sz, kind)
            change += wz * (bottom + top)
        out[x] = own + change


@kernel
def _perona_malik_tile(
    memory: Floats,
    old: Table,
    new: Table,
    shape: Shape,
    tile: tuple[int, int, int, int],
    scratch: Floats,
    weights: Floats,
    scales: Floats,
    kind: int,
    median: bool,
    pitch: int,
) -> None:
    depth, height, width = shape
    z0, z1, y0, y1 = tile
    pool, work = start_of(memory), start_of(scratch)
    closed, ring, size = pool + CLOSED_ROW, work + (MEDIAN_SCRATCH + LANES), (y1 - y0 + 2) * pitch
    reach = 1 if weights[0] > 0 else 0
    top, end = max(0, y0 - 1), min(height, y1 + 1)
    next_guide = max(0, z0 - reach)
    for z in range(z0, z1):
        while median and next_guide < min(depth, z + reach + 1):
            band = ring + (next_guide % 3 * size + (top - y0 + 1) * pitch)
            median_band(pool, old, shape, next_guide, top, end, reach, band, work, pitch)
            next_guide += 1
        for y in range(y0, y1):
            image = guide = (
                row_at(pool, old, shape, z, y),
                row_at(pool, old, shape, z, y - 1),
                row_at(pool, old, shape, z, y + 1),
                row_at(pool, old, shape, z - 1, y) if reach else closed,
                row_at(pool, old, shape, z + 1, y) if reach else closed,
            )
            if median:
                # Beyond the border the guide is stale, but the image is closed there.
                rows = ring + (y - y0 + 1) * pitch
                own = rows + z % 3 * size
                guide = (own, own + -pitch, own + pitch, rows + (z + 2) % 3 * size, rows + (z + 1) % 3 * size)
            _row(image, guide, row_at(pool, new, shape, z, y), width, weights, scales[z], kind)


def perona_malik_step(
    shape: Shape,
    spacing: tuple[float, ...],
    planar: bool,
    threads: int,
    *,
    time_step: float,
    kappa: float | list[float],
    diffusivity: str,
    median: bool,
) -> Step:
    weights = (time_step / np.square(spacing) * [0 if planar else 1, 1, 1]).astype(np.float32)
    scales = (1 / np.outer(np.broadcast_to(kappa, shape[0]), spacing)).astype(np.float32)
    pitch = whole_vectors(shape[2]) + 2 * LANES
    floats = MEDIAN_SCRATCH + LANES + 3 * (band_height(shape, threads) + 2) * pitch
    kind = DIFFUSIVITIES.index(diffusivity)
    halo = 2 if median else 1
    return TiledStep(_perona_malik_tile, shape, 0 if planar else halo, floats, weights, scales, kind, median, pitch)
