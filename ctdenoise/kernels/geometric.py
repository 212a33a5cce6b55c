"""One step of the geometric filters: Michel-González, Eq. (5)-(10); Hussain, Eq. (7) and (9)."""

import numpy as np

from ctdenoise.kernels.jit import inline, kernel, routine
from ctdenoise.kernels.layout import AHEAD, CLOSED_ROW, LANES, Floats, Shape, Step, Table, TiledStep
from ctdenoise.kernels.rows import row_at
from ctdenoise.kernels.simd import Row, Vec, greater, nan_to_zero, prefetch, start_of

Rows = tuple[Row, Row, Row]


@inline
def _change(ahead: Vec, behind: Vec, delta: float, over_unit: float) -> Vec:
    """c(D, P) (∇E + ∇W), with c written as P² / (P² + D²). The floor makes c = 1 where D = 0."""
    total = ahead + behind
    d = greater(abs(ahead - behind) * over_unit - delta, 0.0)
    p = abs(total) * over_unit - d  # 2 |P|, but for its sign
    p2 = p * p + 1e-20
    return total * (p2 / (p2 + 4.0 * (d * d)))


@routine
def _plain_row(
    plane: Rows, below: Row, above: Row, out: Row, width: int, weights: Floats, delta: float, over_unit: float
) -> None:
    up, own, down = plane
    coming = (above if weights[0] > 0 else down) + AHEAD
    wz, wy, wx = weights[0], weights[1], weights[2]
    for x in range(0, width, LANES):
        prefetch(coming, x)
        prefetch(out, x + AHEAD)
        u = own[x]
        change = wx * _change(nan_to_zero(own[x + 1] - u), nan_to_zero(own[x - 1] - u), delta, over_unit)
        change += wy * _change(nan_to_zero(down[x] - u), nan_to_zero(up[x] - u), delta, over_unit)
        if wz > 0:
            change += wz * _change(nan_to_zero(above[x] - u), nan_to_zero(below[x] - u), delta, over_unit)
        out[x] = u + change


@routine
def _side_mean_row(
    plane: Rows, below: Row, above: Row, out: Row, width: int, weights: Floats, delta: float, over_unit: float
) -> None:
    up, own, down = plane
    wz, wy, wx = weights[0], weights[1], weights[2]
    for x in range(0, width, LANES):
        u = own[x]
        nw, n, ne = nan_to_zero(up[x - 1] - u), nan_to_zero(up[x] - u), nan_to_zero(up[x + 1] - u)
        sw, s, se = nan_to_zero(down[x - 1] - u), nan_to_zero(down[x] - u), nan_to_zero(down[x + 1] - u)
        east, west = ne + nan_to_zero(own[x + 1] - u) + se, nw + nan_to_zero(own[x - 1] - u) + sw
        change = wx * _change(east * (1 / 3), west * (1 / 3), delta, over_unit)
        change += wy * _change((sw + s + se) * (1 / 3), (nw + n + ne) * (1 / 3), delta, over_unit)
        if wz > 0:
            change += wz * _change(nan_to_zero(above[x] - u), nan_to_zero(below[x] - u), delta, over_unit)
        out[x] = u + change


@kernel
def _geometric_tile(
    memory: Floats,
    old: Table,
    new: Table,
    shape: Shape,
    tile: tuple[int, int, int, int],
    scratch: Floats,
    weights: Floats,
    deltas: Floats,
    over_unit: float,
    side_means: bool,
) -> None:
    z0, z1, y0, y1 = tile
    pool = start_of(memory)
    below = above = pool + CLOSED_ROW
    for z in range(z0, z1):
        for y in range(y0, y1):
            up, down = row_at(pool, old, shape, z, y - 1), row_at(pool, old, shape, z, y + 1)
            plane, out = (up, row_at(pool, old, shape, z, y), down), row_at(pool, new, shape, z, y)
            if weights[0] > 0:
                below, above = row_at(pool, old, shape, z - 1, y), row_at(pool, old, shape, z + 1, y)
            if side_means:
                _side_mean_row(plane, below, above, out, shape[2], weights, deltas[z], over_unit)
            else:
                _plain_row(plane, below, above, out, shape[2], weights, deltas[z], over_unit)


def geometric_step(
    shape: Shape,
    spacing: tuple[float, ...],
    planar: bool,
    *,
    time_step: float,
    delta: float | list[float],
    unit: float,
    side_means: bool,
) -> Step:
    """`unit` is a typical difference between neighbours; dividing by it keeps the squares in range."""
    weights = (time_step / np.square(spacing) * [0 if planar else 1, 1, 1]).astype(np.float32)
    deltas = np.broadcast_to(np.asarray(delta) / unit, shape[0]).astype(np.float32)
    over_unit = np.float32(1 / unit)
    return TiledStep(_geometric_tile, shape, 0 if planar else 1, 0, weights, deltas, over_unit, side_means)
