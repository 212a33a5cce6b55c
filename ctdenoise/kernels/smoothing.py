"""Gaussian and median smoothing of a band of rows, blind to closed voxels."""

import numpy as np

from ctdenoise.kernels.jit import inline, kernel, routine
from ctdenoise.kernels.layout import AHEAD, LANES, Floats, Shape, Step, Table, TiledStep, band_height, whole_vectors
from ctdenoise.kernels.rows import close_ends, mirror_ends, mirrored, pool_pitch, row_at
from ctdenoise.kernels.simd import Row, greater, lesser, nan_to_zero, prefetch, start_of, where

Taps = tuple[Floats, Floats, Floats]
MEDIAN_SCRATCH = 27 * LANES


def gaussian_taps(sigma: float, spacing: tuple[float, ...], planar: bool, cut: float = 3.0) -> Taps:
    """The centre and one side of a sampled Gaussian, cut at `cut` σ, for z, y and x."""

    def half(voxels: float) -> Floats:
        radius = int(cut * voxels + 1e-4)
        weights = np.exp(-0.5 * (np.arange(radius + 1) / voxels) ** 2) if radius else np.ones(1)
        return (weights / (2 * weights.sum() - 1)).astype(np.float32)

    return half(0.0 if planar else sigma / spacing[0]), half(sigma / spacing[1]), half(sigma / spacing[2])


def scratch_margin(*taps: Taps) -> int:
    """Room on each side of a scratch row."""
    return whole_vectors(max(len(axes[2]) for axes in taps))


@inline
def _short_blur(base: Row, around: Row, out: Row, width: int, taps: Floats, offsets: Table) -> None:
    """The usual radii, with the weights and rows held in registers."""
    radius = len(taps) - 1
    near = taps[1] if radius > 0 else np.float32(0)
    far = taps[radius] if radius > 1 else np.float32(0)
    a, b = (around + offsets[0], around + offsets[1]) if radius > 0 else (base, base)
    c, d = (around + offsets[2], around + offsets[3]) if radius > 1 else (a, b)
    for x in range(0, width, LANES):
        prefetch(d, x + AHEAD)
        centre = base[x]
        before, after = a[x] - centre, b[x] - centre
        total = near * (nan_to_zero(before) + nan_to_zero(after))
        if radius > 1:
            total += far * (nan_to_zero(c[x] - centre + before * 0.0) + nan_to_zero(d[x] - centre + after * 0.0))
        out[x] = centre + total


@routine
def _blur(base: Row, around: Row, out: Row, width: int, taps: Floats, offsets: Table) -> None:
    """A weighted sum of differences from the centre: it keeps the mean, and stops at a closed voxel."""
    if len(taps) <= 3:
        _short_blur(base, around, out, width, taps, offsets)
        return
    for x in range(0, width, LANES):
        centre = base[x]
        total = before = after = centre * 0.0
        for k in range(1, len(taps)):
            before = (around[offsets[2 * k - 2] + x] - centre) + before * 0.0
            after = (around[offsets[2 * k - 1] + x] - centre) + after * 0.0
            total += taps[k] * (nan_to_zero(before) + nan_to_zero(after))
        out[x] = centre + total


@routine
def gaussian_band(
    pool: Row,
    table: Table,
    shape: Shape,
    z: int,
    y0: int,
    y1: int,
    taps: Taps,
    out: Row,
    work: Row,
    pitch: int,
    offsets: Table,
) -> None:
    """Rows y0 to y1 of smoothed plane z. `work` holds the band, its y radius on each side, and one row."""
    depth, height, width = shape
    along_z, along_y, along_x = taps
    top, bottom = max(0, y0 - len(along_y) + 1), min(height, y1 + len(along_y) - 1)
    line, band, stride = work, work + pitch, pitch
    for k in range(1, len(along_z)):
        offsets[2 * k - 2], offsets[2 * k - 1] = table[mirrored(z - k, depth)], table[mirrored(z + k, depth)]
    if len(along_z) == 1:
        band, stride = pool + (table[z] + top * pool_pitch(shape)), pool_pitch(shape)
    else:
        for y in range(top, bottom):
            rows = pool + y * pool_pitch(shape)
            _blur(rows + table[z], rows, band + (y - top) * pitch, width, along_z, offsets)
    for y in range(y0, y1):
        for k in range(1, len(along_y)):
            offsets[2 * k - 2] = (mirrored(y - k, height) - top) * stride
            offsets[2 * k - 1] = (mirrored(y + k, height) - top) * stride
        _blur(band + (y - top) * stride, band, line, width, along_y, offsets)
        mirror_ends(line, width, len(along_x) - 1)
        for k in range(1, len(along_x)):
            offsets[2 * k - 2], offsets[2 * k - 1] = -k, k
        _blur(line, line, out + (y - y0) * pitch, width, along_x, offsets)
        close_ends(out + (y - y0) * pitch, width)


@routine
def median_band(
    pool: Row, table: Table, shape: Shape, z: int, y0: int, y1: int, reach: int, out: Row, work: Row, pitch: int
) -> None:
    """The median of 3 × 3 (`reach` 0) or 3 × 3 × 3 (`reach` 1). A closed neighbour counts as the centre."""
    for y in range(y0, y1):
        own, result = row_at(pool, table, shape, z, y), out + (y - y0) * pitch
        for x in range(0, shape[2], LANES):
            centre, end = own[x], 0
            for dz in range(-reach, reach + 1):
                for dy in range(-1, 2):
                    row = row_at(pool, table, shape, z + dz, y + dy)
                    for dx in range(-1, 2):
                        value = row[x + dx]
                        work[end] = where(value == value, value, centre)
                        end += LANES
            # Of more than half of the values plus one, neither extreme is the median: drop both, add one.
            first, last = 0, (end // LANES // 2 + 2) * LANES
            while last <= end:
                low, high = (lesser(work[first], work[first + LANES]), greater(work[first], work[first + LANES]))
                first += 2 * LANES
                for k in range(first, last, LANES):
                    value = work[k]
                    work[k] = lesser(greater(value, low), high)
                    low, high = lesser(value, low), greater(value, high)
                last += LANES
            result[x] = where(centre == centre, work[first], centre)
        close_ends(result, shape[2])


@kernel
def _gaussian_tile(
    memory: Floats,
    old: Table,
    new: Table,
    shape: Shape,
    tile: tuple[int, int, int, int],
    scratch: Floats,
    taps: Taps,
    margin: int,
    pitch: int,
) -> None:
    z0, z1, y0, y1 = tile
    pool = start_of(memory)
    out = start_of(scratch) + margin
    work = out + (y1 - y0) * pitch
    offsets = scratch[-4 * (len(taps[0]) + len(taps[1]) + len(taps[2])) :].view(np.int64)
    for z in range(z0, z1):
        gaussian_band(pool, old, shape, z, y0, y1, taps, out, work, pitch, offsets)
        for y in range(y0, y1):
            smooth, result = out + (y - y0) * pitch, row_at(pool, new, shape, z, y)
            for x in range(0, shape[2], LANES):
                result[x] = smooth[x]


def gaussian_step(shape: Shape, spacing: tuple[float, ...], planar: bool, threads: int, sigma: float) -> Step:
    taps = gaussian_taps(sigma, spacing, planar, cut=4.5)
    margin = scratch_margin(taps)
    pitch = whole_vectors(shape[2]) + 2 * margin
    rows = 2 * band_height(shape, threads) + 2 * len(taps[1]) + 1
    floats = rows * pitch + 4 * sum(map(len, taps))
    return TiledStep(_gaussian_tile, shape, len(taps[0]) - 1, floats, taps, margin, pitch)
