"""One explicit step of tensor diffusion, which computes D or takes the one that an earlier step kept.

A tile is a band of rows that moves up through the planes. Smoothing, gradients, the structure tensor and the
fluxes each run just ahead of the next stage, in rings that fit the CPU's cache.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np

from ctdenoise.kernels import eigen, flux
from ctdenoise.kernels.diffusivity import (
    RPM,
    ContrastParameters,
    GainRow,
    diffusivities,
    edge_stop,
    enter_sheets,
    leave_sheets,
)
from ctdenoise.kernels.eigen import BLOCK, BLOCK_FLOATS
from ctdenoise.kernels.jit import compile_routine, inline, kernel
from ctdenoise.kernels.layout import (
    CLOSED_ROW,
    LANES,
    NO_REUSED_DATA,
    Floats,
    ReuseSchedule,
    Shape,
    Step,
    Table,
    TiledStep,
    band_height,
    run_tiles,
    whole_vectors,
)
from ctdenoise.kernels.rows import interpolate, mirrored, row_at
from ctdenoise.kernels.simd import PACKED_ONE, ROW_TYPE, start_of
from ctdenoise.kernels.smoothing import MEDIAN_SCRATCH, Taps, gaussian_band, gaussian_taps, median_band, scratch_margin
from ctdenoise.kernels.structure import SLIDES, gradient_row, mirror_gradients, narrow_products, wide_products


@dataclass(frozen=True)
class GradientGain:
    """A smooth factor on squared gradients: coarse in z and y, with each voxel's position between the knots."""

    knots: Floats  # (planes, rows, every x)
    z: Floats
    y: Floats

    @staticmethod
    def uniform(shape: Shape) -> "GradientGain":
        return GradientGain(np.ones((1, 1, shape[2]), np.float32), *(np.zeros(n, np.float32) for n in shape[:2]))


class _ScratchLayout(NamedTuple):
    """Sizes, and where each buffer starts in the scratch memory."""

    planar: bool
    finds_sheets: bool
    pitch: int
    kept_pitch: int
    band: int
    of_tensor: float
    smooth: int
    gradients: int
    products: int
    lines: int
    gain: int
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


@kernel
def _tensor_tile(
    memory: Floats,
    old: Table,
    new: Table,
    shape: Shape,
    tile: tuple[int, int, int, int],
    scratch: Floats,
    kept: Floats,
    kept_at: Table,
    plan: _ScratchLayout,
    steered: flux.Steered,
    median_axes: tuple[int, ...],
    contrast: ContrastParameters,
    sigma: Taps,
    rho: Taps,
    steering: Floats,
    stencil: flux.FluxStencil,
    gain: tuple[Floats, Floats, Floats],
) -> None:
    """D is stored in `kept`, unless `kept_at` is empty. With no `median_axes`, a Gaussian smooths."""
    depth, height, width = shape
    z0, z1, y0, y1 = tile
    pool, base, pitch, planar = start_of(memory), start_of(scratch), plan.pitch, plan.planar
    closed, block = pool + CLOSED_ROW, base + plan.block
    lines, products, last, components = base + plan.lines, base + plan.products, base + plan.last, 3 if planar else 6
    rz, ry, rx = len(rho[0]) - 1, len(rho[1]) - 1, len(rho[2]) - 1
    room = 2 * max(len(sigma[0]), len(sigma[1]), len(sigma[2]), rz + 1, ry + 1, rx + 1)
    tables = scratch[len(scratch) - 4 * room :].view(np.int64)
    offsets, along_z = tables[:room], tables[room:]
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
                if len(median_axes) > 0:
                    median_band(pool, old, shape, next_smooth, smooth_top, smooth_end, reach, out, work, pitch)
                else:
                    gaussian_band(
                        pool, old, shape, next_smooth, smooth_top, smooth_end, sigma, out, work, pitch, offsets
                    )
                next_smooth += 1
            for y in range(top, end):
                rows = base + (plan.smooth + (y - smooth_top) * pitch)
                own = rows + g % 3 * smooth_size
                out = base + (plan.gradients + g % (2 * rz + 1) * gradient_size + 3 * (y - top) * pitch)
                gradient_row(
                    own,
                    own + -pitch if y > 0 else closed,
                    own + pitch if y < height - 1 else closed,
                    rows + (g + 2) % 3 * smooth_size if g > 0 and not planar else closed,
                    rows + (g + 1) % 3 * smooth_size if g < depth - 1 and not planar else closed,
                    steering,
                    out,
                    width,
                )
                if SLIDES:
                    mirror_gradients(out, width, min(rx, 2))
            next_gradient += 1

        _ring_offsets(along_z, z, rz, depth, gradient_size)
        next_products, ky = top, -1
        for y in range(flux_top, flux_end):
            if len(steered) > 0:
                while next_products < min(height, y + ry + 1):
                    gradients = base + (plan.gradients + 3 * (next_products - top) * pitch)
                    out = products + next_products % (2 * ry + 1) * 6 * pitch
                    if SLIDES and rx <= 2:
                        narrow_products(gradients, along_z, rho[0], rho[2], out, width)
                    else:
                        wide_products(gradients, along_z, rho[0], rho[2], out, width, lines, pitch, components)
                    next_products += 1
            _ring_offsets(offsets, y, ry, height, 6 * pitch)

            is_ours = y0 <= y < y1
            pending = base + (plan.pending + 3 * (y - flux_top + 1) * pitch)
            out = row_at(pool, new, shape, z - 1, y) if is_ours and z > z0 and not planar else base + plan.waste
            around = flux.rows_around(pool, old, shape, z, y, planar, last, pending, out)
            gradient = base + (plan.gradients + along_z[0] + 3 * (y - top) * pitch)
            if int(knot_y[y]) != ky:
                ky, kz = int(knot_y[y]), int(knot_z[z])
                near = start_of(knots) + (kz * next_z + ky * next_y)
                interpolate(near, near + next_z, knot_z[z] - kz, base + plan.gain, 2 * next_y)
            gain_row = GainRow(base + plan.gain, next_y, knot_y[y] - ky, plan.of_tensor)
            for x in range(0, width, BLOCK):
                count = min(BLOCK, width - x)
                edge_stop(gradient, gain_row, x, contrast.rule, block, count)
                if len(steered) == 2:
                    eigen.decompose_2d(products + 6 * x, offsets, start_of(rho[1]), ry, block, count)
                    diffusivities(block, count, contrast, planar)
                elif len(steered) == 3:
                    eigen.decompose_3d(products + 6 * x, offsets, start_of(rho[1]), ry, block, count)
                    if plan.finds_sheets:
                        enter_sheets(block, around, x, count)
                    diffusivities(block, count, contrast, planar)
                    if plan.finds_sheets:
                        leave_sheets(block, count)
                    eigen.compose_3d(block, count)
                flux.add_fluxes(steered, block, None, around, stencil, pitch, x, count)
                if len(kept_at) > 0 and is_ours and z0 <= z < z1:
                    flux.store_tensor(steered, block, start_of(kept) + (kept_at[z] + y * plan.kept_pitch), x, count)
            flux.add_east_faces(last, pending, width)

        if z < z1 and (planar or z == depth - 1):
            for y in range(y0, y1):
                pending = base + (plan.pending + 3 * (y - flux_top + 1) * pitch)
                flux.finish_row(row_at(pool, old, shape, z, y), pending, row_at(pool, new, shape, z, y), width)


@kernel
def _reusing_tile(
    memory: Floats,
    old: Table,
    new: Table,
    shape: Shape,
    tile: tuple[int, int, int, int],
    scratch: Floats,
    kept: Floats,
    kept_at: Table,
    plan: _ScratchLayout,
    steered: flux.Steered,
    stencil: flux.FluxStencil,
) -> None:
    depth, height, width = shape
    z0, z1, y0, y1 = tile
    pool, base, pitch, planar = start_of(memory), start_of(scratch), plan.pitch, plan.planar
    last, reach, flux_top = base + plan.last, 0 if planar else 1, max(0, y0 - 1)
    for z in range(max(0, z0 - reach), min(depth, z1 + reach)):
        for y in range(flux_top, min(height, y1 + 1)):
            pending = base + (plan.pending + 3 * (y - flux_top + 1) * pitch)
            out = row_at(pool, new, shape, z - 1, y) if y0 <= y < y1 and z > z0 and not planar else base + plan.waste
            around = flux.rows_around(pool, old, shape, z, y, planar, last, pending, out)
            tensors = start_of(kept) + (kept_at[z] + y * plan.kept_pitch)
            flux.add_fluxes(steered, None, tensors, around, stencil, pitch, 0, width)
            flux.add_east_faces(last, pending, width)

        if z < z1 and (planar or z == depth - 1):
            for y in range(y0, y1):
                pending = base + (plan.pending + 3 * (y - flux_top + 1) * pitch)
                flux.finish_row(row_at(pool, old, shape, z, y), pending, row_at(pool, new, shape, z, y), width)


def _scratch_layout(
    shape: Shape, threads: int, planar: bool, finds_sheets: bool, steered: flux.Steered, sigma: Taps, rho: Taps
) -> tuple[_ScratchLayout, int]:
    margin = scratch_margin(sigma, rho)
    # An odd number of vectors keeps the rows of a ring out of each other's cache sets.
    pitch = (whole_vectors(shape[2]) + 2 * margin) | LANES
    rz, ry = len(rho[0]) - 1, len(rho[1]) - 1
    band = band_height(shape, threads) + 2 * ry + 4
    rows = {
        "smooth": 3 * band + 2,  # the first gradient row reaches back into the spare ones
        "gradients": 3 * band * (2 * rz + 1),
        "products": 6 * (2 * ry + 1),
        "lines": 6,
        "gain": 2,
        "last": 4,
        "pending": 3 * band,
        "waste": 1,
        "block": BLOCK_FLOATS // pitch + 1,
        "work": band + 2 * len(sigma[1]) + MEDIAN_SCRATCH // pitch + 1,
    }
    starts = margin + pitch * np.cumsum([0, *rows.values()])
    tables = 8 * max(map(len, sigma + rho))
    of_tensor = np.prod([taps[0] for taps in rho])
    kept_pitch = max(1, len(steered)) * whole_vectors(shape[2])
    return _ScratchLayout(planar, finds_sheets, pitch, kept_pitch, band, of_tensor, *starts[:-1].tolist()), int(
        starts[-1]
    ) + tables


def _compile_parts(steered: flux.Steered, contrast: ContrastParameters, stencil: flux.FluxStencil) -> None:
    """Last first, so that two processes meet in the middle. The arguments are as in `_tensor_tile`."""
    row, rows = ROW_TYPE, numba.types.NamedUniTuple(ROW_TYPE, len(flux.FluxRows._fields), flux.FluxRows)
    table, taps = np.zeros(0, np.int64), np.zeros(0, np.float32)
    gain = numba.types.NamedTuple([row, numba.int64, numba.float64, numba.float32], GainRow)
    compile_routine(flux.finish_row, row, row, row, 0)
    compile_routine(flux.add_east_faces, row, row, 0)
    compile_routine(flux.store_tensor, steered, row, row, 0, 0)
    compile_routine(flux.add_fluxes, steered, row, None, rows, stencil, 0, 0, 0)
    if len(steered) == 3:
        compile_routine(eigen.compose_3d, row, 0)
        compile_routine(leave_sheets, row, 0)
        compile_routine(enter_sheets, row, rows, 0, 0)
    if steered:
        compile_routine(diffusivities, row, 0, contrast, False)
        compile_routine(eigen.decompose_3d if len(steered) == 3 else eigen.decompose_2d, row, table, row, 0, row, 0)
    compile_routine(edge_stop, row, gain, 0, 0, row, 0)
    compile_routine(flux.rows_around, row, table, (0, 0, 0), 0, 0, False, row, row, row)
    if steered:
        compile_routine(wide_products, row, table, taps, taps, row, 0, row, 0, 0)


def tensor_step(
    shape: Shape,
    spacing: tuple[float, ...],
    planar: bool,
    threads: int,
    *,
    contrast: ContrastParameters,
    unit: float,
    time_step: float,
    sigma: float | None,
    rho: float,
    blend: tuple[float, ...],
    steep: float,
    finds_sheets: bool,
    gain: GradientGain,
    every: int,
) -> Step:
    """`unit` is the gradient that counts as 1 in `contrast`. With `sigma` None, a median smooths instead.

    The blend rises beyond the gradient `steep`, unless that is 0. With `finds_sheets`, a part that is one voxel thick
    is steered as in two dimensions. One D serves for `every` steps.
    """
    axes = (1, 2) if planar else (0, 1, 2)
    steered, median_axes = () if contrast.rule == RPM else axes, axes if sigma is None else ()
    sigma_taps, rho_taps = gaussian_taps(sigma or 0.0, spacing, planar), gaussian_taps(rho, spacing, planar)
    plan, floats = _scratch_layout(shape, threads, planar, finds_sheets, steered, sigma_taps, rho_taps)
    h, share = np.array(spacing), np.array(blend)
    if planar:
        h[0] = h[1]
    # Lengths relative to the smallest voxel side keep float32 in range at any scale.
    relative, tau = h / h.min(), time_step / h.min() ** 2
    steering, *factors = np.array(
        [0.5 / (h * unit), 0.5 / relative, 0.5 * tau * (1 - share) / relative**2, 0.5 * tau / relative, 1 - share],
        np.float32,
    )
    # One spare knot along z and y lets the kernel interpolate without a test.
    knots = np.ascontiguousarray(np.pad(gain.knots, ((0, 1), (0, 1), (0, -shape[2] % LANES)), mode="edge"))
    halo = 0 if planar else (1 if sigma is None else len(sigma_taps[0]) - 1) + len(rho_taps[0]) + 1
    in_float32 = ContrastParameters(contrast.rule, *np.array(contrast[1:], np.float32))
    smoothing = sigma_taps, tuple(taps / taps[0] for taps in rho_taps)
    over_steep: Any = np.float32(1 / (steep * h.min()) if steep else 0)
    stencil, noise_map = flux.FluxStencil._make([*map(tuple, factors), over_steep]), (knots, gain.z, gain.y)
    arguments = plan, steered, median_axes, in_float32, *smoothing, steering, stencil, noise_map
    step = TiledStep(_tensor_tile, shape, halo, floats, *NO_REUSED_DATA, *arguments)
    step.compile_parts = partial(_compile_parts, steered, in_float32, stencil)
    if every > 1:
        # Each flux is D times one of these two, which can therefore undo the scale that D is kept in.
        slope, compact = (tuple(factor / np.float32(PACKED_ONE)) for factor in factors[:2])
        rescaled = stencil._replace(slope=slope, compact=compact, over_steep=over_steep * np.float32(PACKED_ONE))
        step.reuse = ReuseSchedule(
            every,
            floats=shape[1] * plan.kept_pitch,
            halo=0 if planar else 2,
            kept_halo=0 if planar else 1,
            first=partial(run_tiles, _tensor_tile, shape, step.scratch, arguments),
            later=partial(run_tiles, _reusing_tile, shape, step.scratch, (plan, steered, rescaled)),
        )
    return step
