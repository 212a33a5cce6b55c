"""What the network reads, and the diffusion along the links that it sets.

A cell is 2 × 2 pixels. Images have a border of NaN, and conductances one of 0.
"""

from ctdenoise.kernels.convolution import convolve_row
from ctdenoise.kernels.jit import inline, kernel
from ctdenoise.kernels.layout import LANES, Floats, Table
from ctdenoise.kernels.network_constants import FEATURES, SOFT_LIMIT, TISSUE_SCALE
from ctdenoise.kernels.simd import (
    LOG2_E,
    Row,
    Vec,
    evens,
    exp2_negative,
    greater,
    lesser,
    nan_to_zero,
    odds,
    prefetch,
    splat,
    sqrt,
    start_of,
    where,
    zip_high,
    zip_low,
)

_MOST_POWER = 1e6  # so that no weights can make a sum overflow


@inline
def _cell(row: Row, pitch: int) -> tuple[Vec, Vec, Vec, Vec]:
    a, b, c, d = row[0], row[LANES], row[pitch], row[pitch + LANES]
    return evens(a, b), odds(a, b), evens(c, d), odds(c, d)


@inline
def _mean(row: Row, pitch: int) -> Vec:
    """Of a cell's open pixels."""
    a, b, c, d = _cell(row, pitch)
    count = (
        nan_to_zero(a * 0.0 + 1.0)
        + nan_to_zero(b * 0.0 + 1.0)
        + nan_to_zero(c * 0.0 + 1.0)
        + nan_to_zero(d * 0.0 + 1.0)
    )
    return ((nan_to_zero(a) + nan_to_zero(b)) + (nan_to_zero(c) + nan_to_zero(d))) / count


@inline
def _limited(rise: Vec, limit: float) -> Vec:
    relative = rise * (1 / limit)
    return nan_to_zero(rise / sqrt(1.0 + relative * relative))


@kernel
def read_features(
    memory: Floats,
    band: tuple[int, int],
    planes: tuple[int, int, int],
    pitch: int,
    scales: Floats,
    noise_map: Floats,
    gains: Floats,
    out: int,
    cells: int,
    cell_pitch: int,
) -> None:
    """`planes` are the image below, its own and that above. `scales` are 1 for CT, and its offset.

    `gains` are 1 over the unit in which each cell is read.
    """
    of_tissue, offset = scales[0] / TISSUE_SCALE, scales[1]
    for y in range(band[0], band[1]):
        rows, result = start_of(memory) + 2 * y * pitch, start_of(memory) + (out + y * FEATURES * cell_pitch)
        for x in range(0, cells, LANES):
            own, o = rows + (planes[1] + 2 * x), result + x
            over_level = start_of(gains)[y * gains.shape[1] + x]
            pixels, mean = _cell(own, pitch), _mean(own, pitch)
            below, above = _cell(rows + (planes[0] + 2 * x), pitch), _cell(rows + (planes[2] + 2 * x), pitch)
            for k in range(4):
                o[k * cell_pitch] = _limited((pixels[k] - mean) * over_level, SOFT_LIMIT)
                o[(6 + k) * cell_pitch] = _limited((below[k] - pixels[k]) * over_level, SOFT_LIMIT)
                o[(10 + k) * cell_pitch] = _limited((above[k] - pixels[k]) * over_level, SOFT_LIMIT)
            o[4 * cell_pitch] = _limited((_mean(own + 2, pitch) - mean) * over_level, SOFT_LIMIT)
            o[5 * cell_pitch] = _limited((_mean(own + 2 * pitch, pitch) - mean) * over_level, SOFT_LIMIT)
            o[14 * cell_pitch] = _limited((mean - offset) * of_tissue, 1.0)
            o[15 * cell_pitch] = start_of(noise_map)[y * noise_map.shape[1] + x]
        for channel in range(FEATURES):
            result[channel * cell_pitch + cells] = 0.0


@inline
def _conductance(power: Vec, rise: Vec) -> Vec:
    """exp(power) below 0, and 1 + power above. 0 where either end is closed."""
    value = exp2_negative(greater(-power, 0.0) * LOG2_E) + lesser(greater(power, 0.0), _MOST_POWER)
    return where(rise == rise, value, 0.0)


@kernel
def set_conductances(
    memory: Floats,
    band: tuple[int, int],
    taps: Table,
    table: Floats,
    cells: int,
    cell_pitch: int,
    scratch: Floats,
    image: int,
    partners: Table,
    pitch: int,
    out: int,
) -> None:
    """A row of `out` holds each link in turn. `partners` are the planes of the image, moved by each link."""
    base, powers, links = start_of(memory), start_of(scratch), len(partners)
    for y in range(band[0], band[1]):
        convolve_row(base + y * len(taps) * cell_pitch, taps, table, powers, cells, cell_pitch)
        for half in range(2):
            rows = base + (2 * y + half) * pitch
            for link in range(links):
                own, other, pair = rows + image, rows + partners[link], powers + (4 * link + 2 * half) * cell_pitch
                result = base + (out + ((2 * y + half) * links + link) * pitch)
                for x in range(0, cells, LANES):
                    left, right, at = pair[x], pair[cell_pitch + x], 2 * x
                    result[at] = _conductance(zip_low(left, right), other[at] - own[at])
                    result[at + LANES] = _conductance(zip_high(left, right), other[at + LANES] - own[at + LANES])


@kernel
def sum_conductances(
    memory: Floats, band: tuple[int, int], ends: Table, stride: int, width: int, pitch: int, out: int
) -> None:
    """1 / (1 + S), where S is the sum over a voxel's links. `ends` lead to their conductances."""
    for y in range(band[0], band[1]):
        rows, result = start_of(memory) + y * stride, start_of(memory) + (out + y * pitch)
        for x in range(0, width, LANES):
            total = splat(1.0)
            for k in range(len(ends)):
                total += rows[ends[k] + x]
            result[x] = 1.0 / total


@kernel
def diffuse_band(
    memory: Floats,
    band: tuple[int, int],
    own: tuple[int, int],
    ends: Table,
    stride: int,
    share: float,
    width: int,
    pitch: int,
    out: int,
) -> None:
    """One step. `own` is the image and its 1 / (1 + S); `ends` has the conductance and those two for each partner."""
    for y in range(band[0], band[1]):
        links, rows = start_of(memory) + y * stride, start_of(memory) + y * pitch
        values, limits, change = rows + own[0], rows + own[1], rows + out
        for x in range(0, width, LANES):
            change[x] = 0.0
        # A link at a time: the CPU can prefetch three streams, but not three for every link.
        for k in range(len(ends)):
            link, other, limit = links + ends[k, 0], rows + ends[k, 1], rows + ends[k, 2]
            for x in range(0, width, LANES):
                prefetch(link, x + stride)
                change[x] += link[x] * lesser(limit[x], limits[x]) * nan_to_zero(other[x] - values[x])
        for x in range(0, width, LANES):
            change[x] = values[x] + share * change[x]
