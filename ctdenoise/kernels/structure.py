"""The structure tensor, a row at a time: Mendrik, Eq. (3)."""

from ctdenoise.kernels.jit import inline, routine
from ctdenoise.kernels.layout import LANES, Floats, Table
from ctdenoise.kernels.simd import Row, or_zero


@routine
def gradient_row(
    centre: Row, up: Row, down: Row, below: Row, above: Row, scales: Floats, out: Row, pitch: int, width: int
) -> None:
    """Central differences as three rows: x, y, z. A closed face adds nothing."""
    by_z, by_y, by_x = scales[0], scales[1], scales[2]
    for x in range(0, width, LANES):
        own = centre[x]
        out[x] = (or_zero(centre[x + 1] - own) + or_zero(own - centre[x - 1])) * by_x
        out[pitch + x] = (or_zero(down[x] - own) + or_zero(own - up[x])) * by_y
        out[2 * pitch + x] = (or_zero(above[x] - own) + or_zero(own - below[x])) * by_z


@inline
def _products(rows: Row, offsets: Table, taps: Floats, radius: int, out: Row, pitch: int, width: int) -> None:
    for x in range(0, width, LANES):
        own = rows + (offsets[0] + x)
        gx, gy, gz = own[0], own[pitch], own[2 * pitch]
        wx, wy, wz = taps[0] * gx, taps[0] * gy, taps[0] * gz
        xx, xy, yy, xz, yz, zz = wx * gx, wx * gy, wy * gy, wx * gz, wy * gz, wz * gz
        for k in range(1, 2 * radius + 1):
            other, weight = rows + (offsets[k] + x), taps[(k + 1) >> 1]
            gx, gy, gz = other[0], other[pitch], other[2 * pitch]
            wx, wy, wz = weight * gx, weight * gy, weight * gz
            xx, xy, yy = xx + wx * gx, xy + wx * gy, yy + wy * gy
            xz, yz, zz = xz + wx * gz, yz + wy * gz, zz + wz * gz
        o = out + x
        o[0], o[pitch], o[2 * pitch], o[3 * pitch], o[4 * pitch], o[5 * pitch] = xx, xy, yy, xz, yz, zz


@routine
def products_along_z(rows: Row, offsets: Table, taps: Floats, out: Row, pitch: int, width: int) -> None:
    """The six products, blurred along z. Multiplying here halves what the ring of planes must hold."""
    # A constant radius lets the compiler unroll the taps.
    if len(taps) == 2:
        _products(rows, offsets, taps, 1, out, pitch, width)
    elif len(taps) == 3:
        _products(rows, offsets, taps, 2, out, pitch, width)
    else:
        _products(rows, offsets, taps, len(taps) - 1, out, pitch, width)


@routine
def blur_three(rows: Row, pitch: int, offsets: Table, taps: Floats, out: Row, out_pitch: int, width: int) -> None:
    """A symmetric convolution of three components. `offsets` are the centre, then each pair."""
    radius = len(taps) - 1
    if 1 <= radius <= 3:  # the usual radii, with the weights and rows held in registers
        second = min(2, radius)
        w0, w1, w2, w3 = taps[0], taps[1], taps[second], taps[radius]
        for k in range(3):
            row, result = rows + k * pitch, out + k * out_pitch
            own, a1, b1 = row + offsets[0], row + offsets[1], row + offsets[2]
            a2, b2 = row + offsets[2 * second - 1], row + offsets[2 * second]
            a3, b3 = row + offsets[2 * radius - 1], row + offsets[2 * radius]
            for x in range(0, width, LANES):
                total = w0 * own[x] + w1 * (a1[x] + b1[x])
                if radius > 1:
                    total += w2 * (a2[x] + b2[x])
                if radius > 2:
                    total += w3 * (a3[x] + b3[x])
                result[x] = total
        return
    for x in range(0, width, LANES):
        own = rows + (offsets[0] + x)
        a, b, c = taps[0] * own[0], taps[0] * own[pitch], taps[0] * own[2 * pitch]
        for k in range(1, len(taps)):
            before, after = rows + (offsets[2 * k - 1] + x), rows + (offsets[2 * k] + x)
            a += taps[k] * (before[0] + after[0])
            b += taps[k] * (before[pitch] + after[pitch])
            c += taps[k] * (before[2 * pitch] + after[2 * pitch])
        out[x], out[out_pitch + x], out[2 * out_pitch + x] = a, b, c
