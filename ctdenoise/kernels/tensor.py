"""One explicit step of tensor diffusion.

A tile is a band of rows that moves up through the planes. Smoothing, gradients, the structure tensor and the
fluxes each run just ahead of the next stage, in rings that fit the CPU's cache.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctdenoise.kernels import eigen
from ctdenoise.kernels.eigen import BLOCK, BLOCK_FLOATS, EDGE, GAIN, RPM, Contrast
from ctdenoise.kernels.flux import advance_row, finish_row, voxel_terms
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
from ctdenoise.kernels.rows import mirror_ends, mirrored, row_at
from ctdenoise.kernels.simd import Row, start_of
from ctdenoise.kernels.smoothing import MEDIAN_SCRATCH, Taps, gaussian_band, gaussian_taps, median_band, scratch_margin
from ctdenoise.kernels.structure import blur_three, gradient_row, products_along_z


@dataclass(frozen=True)
class Gain:
    """A smooth factor on squared gradients: coarse in z and y, with each voxel's position between the knots."""

    knots: Floats  # (planes, rows, every x)
    z: Floats
    y: Floats

    @staticmethod
    def uniform(shape: Shape) -> "Gain":
        return Gain(np.ones((1, 1, shape[2]), np.float32), *(np.zeros(n, np.float32) for n in shape[:2]))


class _Plan(NamedTuple):
    """Sizes, and where each buffer starts in the scratch memory."""

    planar: bool
    median: bool
    pitch: int
    band: int
    smooth: int
    gradients: int
    products: int
    lines: int
    slopes: int
    terms: int
    last: int
    pending: int
    waste: int
    block: int
    work: int


@inline
def _ring_offsets(offsets: Table, centre: int, radius: int, size: int, stride: int) -> None:
    slots = 2 * radius + 1
    offsets[0] = centre % slots * stride
    for k in range(1, radius + 1):
        offsets[2 * k - 1] = mirrored(centre - k, size) % slots * stride
        offsets[2 * k] = mirrored(centre + k, size) % slots * stride


@routine
def _edge_strength(
    gradient: Row, pitch: int, knots: Row, next_y: int, next_z: int, fy: float, fz: float, block: Row, count: int
) -> None:
    for x in range(0, count, LANES):
        k = knots + x
        near, far = k[0] + fy * (k[next_y] - k[0]), k[next_z] + fy * (k[next_z + next_y] - k[next_z])
        gain = near + fz * (far - near)
        gx, gy, gz = gradient[x], gradient[pitch + x], gradient[2 * pitch + x]
        block[GAIN + x], block[EDGE + x] = gain, gain * (gx * gx + gy * gy + gz * gz)


@kernel
def _tensor_tile(
    memory: Floats,
    old: Table,
    new: Table,
    shape: Shape,
    tile: tuple[int, int, int, int],
    scratch: Floats,
    plan: _Plan,
    contrast: Contrast,
    sigma: Taps,
    rho: Taps,
    factors: Floats,
    gain: tuple[Floats, Floats, Floats],
) -> None:
    depth, height, width = shape
    z0, z1, y0, y1 = tile
    pool, base, pitch, planar = start_of(memory), start_of(scratch), plan.pitch, plan.planar
    closed, block = pool + CLOSED_ROW, base + plan.block
    block_pitch = np.int64(BLOCK)  # a literal would compile a second copy of the blur
    rz, ry, rx = len(rho[0]) - 1, len(rho[1]) - 1, len(rho[2]) - 1
    room = 2 * max(len(sigma[0]), len(sigma[1]), len(sigma[2]), rz + 1, ry + 1, rx + 1)
    tables = scratch[len(scratch) - 6 * room :].view(np.int64)
    offsets, along_z, along_x = tables[:room], tables[room : 2 * room], tables[2 * room :]
    along_x[0] = 0
    for k in range(1, rx + 1):
        along_x[2 * k - 1], along_x[2 * k] = -k, k
    steering, slope, compact, central, blend = factors[0], factors[1], factors[2], factors[3], factors[4]
    knots, knot_z, knot_y = gain
    next_y, next_z = knots.shape[2], knots.shape[1] * knots.shape[2]

    # Each stage needs a few more rows and planes than the one after it.
    reach = 0 if planar else 1
    flux_top, flux_end = max(0, y0 - 1), min(height, y1 + 1)
    top, end = max(0, flux_top - ry), min(height, flux_end + ry)
    smooth_top, smooth_end = max(0, top - 1), min(height, end + 1)
    smooth_size, gradient_size = plan.band * pitch, 3 * plan.band * pitch
    next_gradient = max(0, z0 - reach - rz)
    next_smooth = max(0, next_gradient - reach)

    for z in range(max(0, z0 - reach), min(depth, z1 + reach)):
        while next_gradient < min(depth, z + rz + 1):
            g = next_gradient
            while next_smooth < min(depth, g + reach + 1):
                out, work = base + (plan.smooth + next_smooth % 3 * smooth_size), base + plan.work
                if plan.median:
                    median_band(pool, old, shape, next_smooth, smooth_top, smooth_end, reach, out, work, pitch)
                else:
                    gaussian_band(
                        pool, old, shape, next_smooth, smooth_top, smooth_end, sigma, out, work, pitch, offsets
                    )
                next_smooth += 1
            for y in range(top, end):
                rows = base + (plan.smooth + (y - smooth_top) * pitch)
                own = rows + g % 3 * smooth_size
                gradient_row(
                    own,
                    own + -pitch if y > 0 else closed,
                    own + pitch if y < height - 1 else closed,
                    rows + (g + 2) % 3 * smooth_size if g > 0 and not planar else closed,
                    rows + (g + 1) % 3 * smooth_size if g < depth - 1 and not planar else closed,
                    steering,
                    base + (plan.gradients + g % (2 * rz + 1) * gradient_size + 3 * (y - top) * pitch),
                    pitch,
                    width,
                )
            next_gradient += 1

        _ring_offsets(along_z, z, rz, depth, gradient_size)
        next_products = top
        for y in range(flux_top, flux_end):
            if contrast.rule != RPM:
                while next_products < min(height, y + ry + 1):
                    rows = base + (plan.gradients + 3 * (next_products - top) * pitch)
                    out = base + (plan.products + next_products % (2 * ry + 1) * 6 * pitch)
                    products_along_z(rows, along_z, rho[0], out, pitch, width)
                    next_products += 1
                _ring_offsets(offsets, y, ry, height, 6 * pitch)
                for first in range(0, 3 if planar else 6, 3):
                    lines = base + (plan.lines + first * pitch)
                    blur_three(base + (plan.products + first * pitch), pitch, offsets, rho[1], lines, pitch, width)
                    for k in range(3):
                        mirror_ends(lines + k * pitch, width, rx)

            own, up = row_at(pool, old, shape, z, y), row_at(pool, old, shape, z, y - 1)
            down = row_at(pool, old, shape, z, y + 1)
            below = closed if planar else row_at(pool, old, shape, z - 1, y)
            above = closed if planar else row_at(pool, old, shape, z + 1, y)
            gradient = base + (plan.gradients + along_z[0] + 3 * (y - top) * pitch)
            kz, ky = int(knot_z[z]), int(knot_y[y])
            knot_row = start_of(knots) + (kz * next_z + ky * next_y)
            for x in range(0, width, BLOCK):
                count = min(BLOCK, width - x)
                _edge_strength(
                    gradient + x, pitch, knot_row + x, next_y, next_z, knot_y[y] - ky, knot_z[z] - kz, block, count
                )
                if contrast.rule == RPM:
                    eigen.isotropic(block, count)
                else:
                    lines = base + (plan.lines + x)
                    for first in range(0, 3 if planar else 6, 3):
                        blur_three(
                            lines + first * pitch, pitch, along_x, rho[2], block + first * BLOCK, block_pitch, count
                        )
                    if planar:
                        eigen.decompose_2d(block, count)
                        eigen.diffusivities(block, count, contrast, planar)
                        eigen.compose_2d(block, count)
                    else:
                        eigen.decompose_3d(block, count)
                        eigen.diffusivities(block, count, contrast, planar)
                        eigen.compose_3d(block, count)
                slopes = base + plan.slopes
                gradient_row(own + x, up + x, down + x, below + x, above + x, slope, slopes, pitch, count)
                voxel_terms(block, slopes, compact, central, blend, base + (plan.terms + x), pitch, count)

            is_ours = y0 <= y < y1 and z > z0 and not planar
            out = row_at(pool, new, shape, z - 1, y) if is_ours else base + plan.waste
            pending = base + (plan.pending + 3 * (y - flux_top + 1) * pitch)
            advance_row(own, up, below, base + plan.terms, base + plan.last, pending, out, pitch, width)

        if z < z1 and (planar or z == depth - 1):
            for y in range(y0, y1):
                pending = base + (plan.pending + 3 * (y - flux_top + 1) * pitch)
                finish_row(row_at(pool, old, shape, z, y), pending, row_at(pool, new, shape, z, y), width)


def _plan(shape: Shape, threads: int, planar: bool, median: bool, sigma: Taps, rho: Taps) -> tuple[_Plan, int]:
    margin = scratch_margin(sigma, rho)
    # An odd number of cache lines keeps the rows of a ring out of each other's cache sets.
    pitch = (whole_vectors(shape[2]) + 2 * margin) | LANES
    rz, ry = len(rho[0]) - 1, len(rho[1]) - 1
    band = band_height(shape, threads) + 2 * ry + 4
    rows = {
        "smooth": 3 * band,
        "gradients": 3 * band * (2 * rz + 1),
        "products": 6 * (2 * ry + 1),
        "lines": 6,
        "slopes": 3,
        "terms": 6,
        "last": 2,
        "pending": 3 * band,
        "waste": 1,
        "block": BLOCK_FLOATS // pitch + 1,
        "work": band + 2 * len(sigma[1]) + MEDIAN_SCRATCH // pitch + 1,
    }
    starts = margin + pitch * np.cumsum([0, *rows.values()])
    tables = 12 * max(map(len, sigma + rho))
    return _Plan(planar, median, pitch, band, *starts[:-1].tolist()), int(starts[-1]) + tables


def tensor_step(
    shape: Shape,
    spacing: tuple[float, ...],
    planar: bool,
    threads: int,
    *,
    contrast: Contrast,
    unit: float,
    time_step: float,
    sigma: float | None,
    rho: float,
    blend: tuple[float, float, float],
    gain: Gain,
) -> Step:
    """`unit` is the gradient that counts as 1 in `contrast`. With `sigma` None, a median smooths instead."""
    sigma_taps, rho_taps = gaussian_taps(sigma or 0.0, spacing, planar), gaussian_taps(rho, spacing, planar)
    plan, floats = _plan(shape, threads, planar, sigma is None, sigma_taps, rho_taps)
    h, share = np.array(spacing), np.array(blend)
    if planar:
        h[0] = h[1]
    # Lengths relative to the smallest voxel side keep float32 in range at any scale.
    relative, tau = h / h.min(), time_step / h.min() ** 2
    factors = np.array(
        [0.5 / (h * unit), 0.5 / relative, 0.5 * tau * (1 - share) / relative**2, 0.5 * tau / relative, share],
        np.float32,
    )
    # One spare knot along z and y lets the kernel interpolate without a test.
    knots = np.pad(gain.knots, ((0, 1), (0, 1), (0, -shape[2] % LANES)), mode="edge")
    halo = 0 if planar else (1 if sigma is None else len(sigma_taps[0]) - 1) + len(rho_taps[0]) + 1
    in_float32 = Contrast(contrast.rule, *np.array(contrast[1:], np.float32))
    return TiledStep(
        _tensor_tile, shape, halo, floats, plan, in_float32, sigma_taps, rho_taps, factors, (knots, gain.z, gain.y)
    )
