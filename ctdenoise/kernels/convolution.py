"""A convolution of many channels, a row at a time. A row holds each of its channels in turn, `pitch` apart.

A 3 × 3 layer makes two rows at once from four products in place of six: Winograd's F(2, 3), along y.
"""

import numpy as np

from ctdenoise.kernels.cpu import HAS_AVX512
from ctdenoise.kernels.jit import inline, kernel, routine
from ctdenoise.kernels.layout import LANES, Floats, Table
from ctdenoise.kernels.simd import Row, Vec, greater, load_scalar, splat, start_of

# AVX-512 has the registers for 16 vectors of sums, and other CPUs for 8. Each sum is formed in the same order.
OUTPUTS, SPAN = 8 if HAS_AVX512 else 4, 2 * LANES
Four = tuple[Vec, Vec, Vec, Vec]


def pack_weights(kernels: Floats, bias: Floats) -> Floats:
    """(groups of outputs, 1 + taps, outputs): the bias, then a tap for each input channel, row and column."""
    table = np.column_stack([bias, kernels.reshape(len(kernels), -1)])
    table = np.pad(table, ((0, -len(table) % OUTPUTS), (0, 0)))
    return np.ascontiguousarray(table.reshape(-1, OUTPUTS, table.shape[1]).swapaxes(1, 2), np.float32)


def pack_paired_weights(kernels: Floats, bias: Floats) -> Floats:
    """The four products' tables. The second product enters both rows, so it carries the bias."""
    top, middle, bottom = np.moveaxis(kernels.astype(float), 2, 0)
    mixes = top, (top + middle + bottom) / 2, (top - middle + bottom) / 2, bottom
    return np.array([pack_weights(mix, bias if k == 1 else np.zeros_like(bias)) for k, mix in enumerate(mixes)])


@inline
def _biases(weights: Row) -> Four:
    return (
        splat(load_scalar(weights, 0)),
        splat(load_scalar(weights, 1)),
        splat(load_scalar(weights, 2)),
        splat(load_scalar(weights, 3)),
    )


@inline
def _added(sums: Four, value: Vec, weights: Row) -> Four:
    a, b, c, d = sums
    a, b = a + value * load_scalar(weights, 0), b + value * load_scalar(weights, 1)
    return a, b, c + value * load_scalar(weights, 2), d + value * load_scalar(weights, 3)


@inline
def _store(sums: Four, out: Row, pitch: int) -> None:
    out[0], out[pitch], out[2 * pitch], out[3 * pitch] = sums


@routine
def convolve_row(source: Row, taps: Table, table: Floats, out: Row, width: int, pitch: int) -> None:
    """`taps` are offsets from `source`."""
    for x in range(0, width, SPAN):
        for group in range(len(table)):
            weights, result = start_of(table) + group * table.shape[1] * OUTPUTS, out + (group * OUTPUTS * pitch + x)
            a = b = _biases(weights)
            c = d = _biases(weights + (OUTPUTS - 4))
            for k in range(len(taps)):
                weights, values = weights + OUTPUTS, source + (taps[k] + x)
                left, right = values[0], values[LANES]
                a, b = _added(a, left, weights), _added(b, right, weights)
                if HAS_AVX512:
                    c, d = _added(c, left, weights + 4), _added(d, right, weights + 4)
            _store(a, result, pitch)
            _store(b, result + LANES, pitch)
            if HAS_AVX512:
                _store(c, result + 4 * pitch, pitch)
                _store(d, result + (4 * pitch + LANES), pitch)


def scratch_floats(channels: int, pitch: int) -> int:
    """For `convolve_band`, with the larger count of channels."""
    return 8 * channels * pitch + LANES


@kernel
def convolve_band(
    memory: Floats,
    band: tuple[int, int],
    inputs: Table,
    taps: Table,
    tables: Floats,
    scratch: Floats,
    out: int,
    earlier: int,
    size: tuple[int, int],
    pitch: int,
) -> None:
    """`inputs` lead to each channel in `memory`, and `taps` to its three columns in a mixed row.

    With an `earlier` plane it is a residual layer, ReLU first. `band` counts pairs of rows.
    """
    base, (rows, width), count, channels = start_of(memory), size, len(inputs), tables.shape[1] * OUTPUTS
    mixed, room = start_of(scratch) + LANES, max(count, channels) * pitch
    products, floor = mixed + 4 * room, np.float32(0 if earlier else -np.inf)
    for y in range(2 * band[0], 2 * band[1], 2):
        for channel in range(count):
            row, stride = base + (inputs[channel] + y * count * pitch), count * pitch
            for x in range(-LANES, width + 1, LANES):
                above, upper = greater(row[x - stride], floor), greater(row[x], floor)
                lower, below = greater(row[x + stride], floor), greater(row[x + 2 * stride], floor)
                _store(
                    (above - lower, upper + lower, lower - upper, upper - below), mixed + (channel * pitch + x), room
                )
        for k in range(4):
            convolve_row(mixed + k * room, taps, tables[k], products + k * room, width, pitch)
        for half in range(min(2, rows - y)):
            for channel in range(channels):
                at, sign = ((y + half) * channels + channel) * pitch, np.float32(1 - 2 * half)
                product, result, before = products + channel * pitch, base + (out + at), base + (earlier + at)
                for x in range(0, width, LANES):
                    total = product[room + x] + sign * (product[2 * room + x] + product[3 * half * room + x])
                    result[x] = before[x] + total if earlier else total
                result[width] = 0.0  # the border that the next layer sees
