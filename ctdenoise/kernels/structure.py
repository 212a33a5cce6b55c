"""The structure tensor, a row at a time: Mendrik, Eq. (3).

Its Gaussians have a centre weight of 1, which saves a product in each pass. The gain makes up for it.
The rings hold a vector of each component in turn, so that a row is one stream for the CPU to prefetch.
"""

from ctdenoise.kernels.jit import inline, routine
from ctdenoise.kernels.layout import LANES, Floats, Table
from ctdenoise.kernels.simd import Row, or_zero, peek, slide


@routine
def gradient_row(centre: Row, up: Row, down: Row, below: Row, above: Row, scales: Floats, out: Row, width: int) -> None:
    """Central differences along x, y and z. A closed face adds nothing."""
    by_z, by_y, by_x = scales[0], scales[1], scales[2]
    for x in range(0, width, LANES):
        own, o = centre[x], out + 3 * x
        o[0] = (or_zero(centre[x + 1] - own) + or_zero(own - centre[x - 1])) * by_x
        o[LANES] = (or_zero(down[x] - own) + or_zero(own - up[x])) * by_y
        o[2 * LANES] = (or_zero(above[x] - own) + or_zero(own - below[x])) * by_z


@inline
def _products(rows: Row, offsets: Table, taps: Row, radius: int, out: Row, pitch: int, width: int) -> None:
    for x in range(0, width, LANES):
        own = rows + (offsets[0] + 3 * x)
        gx, gy, gz = own[0], own[LANES], own[2 * LANES]
        xx, xy, yy, xz, yz, zz = gx * gx, gx * gy, gy * gy, gx * gz, gy * gz, gz * gz
        for k in range(1, 2 * radius + 1):
            other, weight = rows + (offsets[k] + 3 * x), peek(taps, (k + 1) >> 1)
            gx, gy, gz = other[0], other[LANES], other[2 * LANES]
            wx, wy, wz = weight * gx, weight * gy, weight * gz
            xx, xy, yy = xx + wx * gx, xy + wx * gy, yy + wy * gy
            xz, yz, zz = xz + wx * gz, yz + wy * gz, zz + wz * gz
        o = out + x
        o[0], o[pitch], o[2 * pitch], o[3 * pitch], o[4 * pitch], o[5 * pitch] = xx, xy, yy, xz, yz, zz


@routine
def products_along_z(rows: Row, offsets: Table, taps: Row, radius: int, out: Row, pitch: int, width: int) -> None:
    """The six products, blurred along z. Multiplying here halves what the ring of planes must hold."""
    if radius == 1:  # a constant lets the compiler unroll the taps
        _products(rows, offsets, taps, 1, out, pitch, width)
    else:
        _products(rows, offsets, taps, radius, out, pitch, width)


@routine
def blur_along_x(row: Row, taps: Row, radius: int, out: Row, width: int) -> None:
    """Into every sixth vector of `out`."""
    if not 1 <= radius <= 4:
        for x in range(0, width, LANES):
            total = row[x]
            for k in range(1, radius + 1):
                total += peek(taps, k) * (row[x - k] + row[x + k])
            out[6 * x] = total
        return
    # Sliding between registers is cheaper than loads that straddle two cache lines.
    w1, w2, w3, w4 = peek(taps, 1), peek(taps, min(2, radius)), peek(taps, min(3, radius)), peek(taps, radius)
    before, own = row[-LANES], row[0]
    if radius <= 2:
        w2 *= radius == 2
        for x in range(0, width, LANES):
            after = row[x + LANES]
            total = own + w1 * (slide(before, own, 15) + slide(own, after, 1))
            out[6 * x] = total + w2 * (slide(before, own, 14) + slide(own, after, 2))
            before, own = own, after
        return
    for x in range(0, width, LANES):
        after = row[x + LANES]
        total = own + w1 * (slide(before, own, 15) + slide(own, after, 1))
        total += w2 * (slide(before, own, 14) + slide(own, after, 2))
        total += w3 * (slide(before, own, 13) + slide(own, after, 3))
        if radius > 3:
            total += w4 * (slide(before, own, 12) + slide(own, after, 4))
        out[6 * x] = total
        before, own = own, after
