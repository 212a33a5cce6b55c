"""The loops of the streak step, for one plane.

Each plane lies in `memory` at an offset, with `REACH` spare rows above and below it and a spare vector on each side.
A ray is a diagonal of the plane, so a table with a value for each ray lines up with a row once it is shifted.
"""

from ctdenoise.kernels.jit import inline, kernel, routine
from ctdenoise.kernels.layout import LANES, Floats, Table
from ctdenoise.kernels.simd import Row, Vec, greater, lesser, load_scalar, nan_to_zero, splat, start_of, where

REACH = 4  # of the filters, in pixels
Grid = tuple[int, int, int]  # rows, width and pitch
Wedges = tuple[Vec, Vec, Vec, Vec, Vec, Vec]


@inline
def _flux(rise: Vec, over_kappa: float) -> Vec:
    ratio = rise * over_kappa
    return nan_to_zero(rise / (1.0 + ratio * ratio))


@routine
def _diffuse(old: Row, new: Row, lines: Row, grid: Grid, over_kappa: float, step: float) -> None:
    rows, width, pitch = grid
    east, south = lines, lines + pitch
    for x in range(-LANES, width, LANES):
        east[x] = south[x] = splat(0.0)
    for y in range(rows):
        own, out = old + y * pitch, new + y * pitch
        for x in range(0, width, LANES):
            east[x] = _flux(own[x + 1] - own[x], over_kappa)
        for x in range(0, width, LANES):
            flux = _flux(own[x + pitch] - own[x], over_kappa)
            out[x] = own[x] + step * ((east[x] - east[x - 1]) + (flux - south[x]))
            south[x] = flux


@inline
def _span(at: Row, pitch: int, far: int) -> Vec:
    """The largest difference from four voxels around."""
    own, span = at[0], splat(0.0)
    for offset in (-far, far, -far * pitch, far * pitch):
        span = greater(abs(at[offset] - own), span)
    return span


@kernel
def rough_residual(
    memory: Floats, at: Table, grid: Grid, over_kappa: float, step: float, pairs: int, over_edge: float, floor: float
) -> None:
    """Perona-Malik diffusion in pairs of steps. `at` leads to the image, the weights, the residual and some lines.

    The filter sharpens edges, so the residual fades beside them. The weights do too, and are 0 up to `floor`.
    """
    base = start_of(memory)
    image, other, smooth, lines = base + at[0], base + at[1], base + at[2], base + at[3]
    rows, width, pitch = grid
    for y in range(-REACH, rows + REACH):
        for x in range(-LANES, pitch - LANES, LANES):
            if not (0 <= y < rows and 0 <= x < width):
                smooth[y * pitch + x] = splat(float("nan"))
    for pair in range(pairs):
        _diffuse(smooth if pair else image, other, lines, grid, over_kappa, step)
        _diffuse(other, smooth, lines, grid, over_kappa, step)
    for y in range(rows):
        for x in range(y * pitch, y * pitch + width, LANES):
            steep = lesser(greater(_span(smooth + x, pitch, 1), _span(smooth + x, pitch, 3)) * over_edge, 1e3)
            steep = 1e-4 + steep * steep
            other[x] = smooth[x] * 0.0 + 1.0 / (1.0 + steep * steep)
    for y in range(-REACH, rows + REACH):
        for x in range(y * pitch - LANES, (y + 1) * pitch - LANES, LANES):
            own, weight = smooth[x], other[x]
            smooth[x], other[x] = nan_to_zero(weight * (image[x] - own)), where(own > floor, weight, 0.0 * weight)


@routine
def _fold(row: Row, lines: Row, width: int, pitch: int) -> None:
    """The sums of the rows above and below, then their differences. Each filter is even or odd along both axes."""
    for k in range(REACH + 1):
        sums, differences = lines + k * pitch, lines + (REACH + k) * pitch
        for x in range(-LANES, width + LANES, LANES):
            below, above = row[x + k * pitch], row[x - k * pitch]
            sums[x] = below + above
            if k:
                differences[x] = below - above


@inline
def _wedges(lines: Row, pitch: int, taps: Row) -> Wedges:
    """`taps` has six numbers for each offset: the even parts of three filters, and their odd parts."""
    a = b = c = d = e = f = splat(0.0)
    for dy in range(REACH + 1):
        sums = lines + dy * pitch
        for dx in range(REACH + 1):
            even, t = sums[dx] + sums[-dx], taps + 6 * (dy * (REACH + 1) + dx)
            a, b, c = a + load_scalar(t, 0) * even, b + load_scalar(t, 1) * even, c + load_scalar(t, 2) * even
    for dy in range(1, REACH + 1):
        differences = lines + (REACH + dy) * pitch
        for dx in range(1, REACH + 1):
            odd, t = differences[dx] - differences[-dx], taps + 6 * (dy * (REACH + 1) + dx)
            d, e, f = d + load_scalar(t, 3) * odd, e + load_scalar(t, 4) * odd, f + load_scalar(t, 5) * odd
    return a + d, b + e, c + f, c - f, b - e, a - d


@kernel
def sum_along_rays(memory: Floats, at: Table, grid: Grid, taps: Floats, shifts: Table, tables: Floats) -> None:
    """Over every other row: each wedge's squares in the first half of `tables`, and their weight in the second."""
    base, counts = start_of(memory), len(tables) // 2
    lines, (rows, width, pitch) = base + at[3], grid
    for y in range(0, rows, 2):
        _fold(base + (at[2] + y * pitch), lines, width, pitch)
        for x in range(0, width, LANES):
            weight = nan_to_zero(base[at[1] + y * pitch + x])
            for k, wedge in enumerate(_wedges(lines + x, pitch, start_of(taps))):
                ray = start_of(tables) + (shifts[y, k] + x)
                ray[0] += weight * (wedge * wedge)
                ray[counts] += weight * weight * weight


@kernel
def remove_wedges(
    memory: Floats,
    at: Table,
    grid: Grid,
    taps: Floats,
    shifts: Table,
    shares: Floats,
    low: float,
    high: float,
    over_peak: float,
    sums: Floats,
) -> None:
    """Leaves the change where the weights were: NaN for a voxel that is closed or lies at `low` or `high`.

    `sums` gets each column's change, and a pitch further on its count.
    """
    base = start_of(memory)
    lines, (rows, width, pitch) = base + at[3], grid
    for y in range(rows):
        image, out, residual = base + (at[0] + y * pitch), base + (at[1] + y * pitch), base + (at[2] + y * pitch)
        _fold(residual, lines, width, pitch)
        for x in range(0, width, LANES):
            own, change = image[x], splat(0.0)
            for k, wedge in enumerate(_wedges(lines + x, pitch, start_of(taps))):
                change -= start_of(shares)[shifts[y, k] + x] * wedge
            # What still stands out without its streaks is a vessel or a calcification, and loses nothing.
            around = splat(0.0)
            for offset in (x - 3, x + 3, x - 3 * pitch, x + 3 * pitch):
                around += image[offset] - residual[offset]
            peak = lesser(abs(nan_to_zero(own + change - 0.25 * around)) * over_peak, 1e3)
            peak = 1e-4 + peak * peak
            change = change / (1.0 + peak * peak)
            change = greater(lesser(change, high - own), low - own)
            out[x] = change = where(own > low, where(own < high, change, float("nan")), float("nan"))
            start_of(sums)[x] += nan_to_zero(change)
            start_of(sums)[pitch + x] += where(change == change, 1.0, 0.0)


@kernel
def add_change(memory: Floats, at: Table, grid: Grid, shift: float, plane: Floats, out: Floats) -> None:
    rows, width, pitch = grid
    for y in range(rows):
        changes, old, new = start_of(memory) + (at[1] + y * pitch), plane[y], out[y]
        for x in range(width):
            change = load_scalar(changes, x)
            new[x] = old[x] + (change - shift) if change == change else old[x]
