"""The structure tensor, a row at a time: Mendrik, Eq. (3).

Its Gaussians have a centre weight of 1, which saves a product in each pass. The gain makes up for it.
The rings hold a vector of each component in turn, so that a row is one stream for the CPU to prefetch.
"""

import numpy as np

from ctdenoise.kernels.eigen import Tensor
from ctdenoise.kernels.jit import cached_routine, inline, routine
from ctdenoise.kernels.layout import LANES, Floats, Table
from ctdenoise.kernels.rows import mirror_ends, mirrored
from ctdenoise.kernels.simd import (
    BACK_1,
    BACK_2,
    BACK_3,
    BACK_4,
    Row,
    Vec,
    load_scalar,
    nan_to_zero,
    slide,
    start_of,
    store_scalar,
)

# AVX-512 slides in one instruction, and has the 32 registers that it takes. Elsewhere, loading again is faster.
SLIDES = LANES == 16


@routine
def gradient_row(centre: Row, up: Row, down: Row, below: Row, above: Row, scales: Floats, out: Row, width: int) -> None:
    """Central differences along x, y and z. A closed face adds nothing."""
    by_z, by_y, by_x = scales[0], scales[1], scales[2]
    for x in range(0, width, LANES):
        own, o = centre[x], out + 3 * x
        o[0] = (nan_to_zero(centre[x + 1] - own) + nan_to_zero(own - centre[x - 1])) * by_x
        o[LANES] = (nan_to_zero(down[x] - own) + nan_to_zero(own - up[x])) * by_y
        o[2 * LANES] = (nan_to_zero(above[x] - own) + nan_to_zero(own - below[x])) * by_z


@inline
def _place(x: int) -> int:
    """Of a voxel's first component in a row of gradients."""
    return 3 * x - 2 * (x & (LANES - 1))


@routine
def mirror_gradients(row: Row, width: int, radius: int) -> None:
    for k in range(radius):
        for x in (-1 - k, width + k):
            to, source = row + _place(x), row + _place(mirrored(x, width))
            for component in range(0, 3 * LANES, LANES):
                store_scalar(to, component, load_scalar(source, component))


@inline
def _products(rows: Row, offsets: Table, taps: Row, radius: int, x: int) -> Tensor:
    """Blurred along z. Multiplying only here halves what the ring of planes must hold."""
    own = rows + (offsets[0] + 3 * x)
    gx, gy, gz = own[0], own[LANES], own[2 * LANES]
    xx, xy, yy, xz, yz, zz = gx * gx, gx * gy, gy * gy, gx * gz, gy * gz, gz * gz
    for k in range(1, radius + 1):
        a, b, weight = rows + (offsets[2 * k - 1] + 3 * x), rows + (offsets[2 * k] + 3 * x), load_scalar(taps, k)
        ax, ay, az, bx, by, bz = a[0], a[LANES], a[2 * LANES], b[0], b[LANES], b[2 * LANES]
        xx += weight * (ax * ax + bx * bx)
        xy += weight * (ax * ay + bx * by)
        yy += weight * (ay * ay + by * by)
        xz += weight * (ax * az + bx * bz)
        yz += weight * (ay * az + by * bz)
        zz += weight * (az * az + bz * bz)
    return xx, xy, yy, xz, yz, zz


@inline
def _five_taps(before: Vec, own: Vec, after: Vec, w1: float, w2: float) -> Vec:
    """Sliding between registers is cheaper than loads that straddle two cache lines."""
    near, far = slide(before, own, BACK_1) + slide(own, after, 1), slide(before, own, BACK_2) + slide(own, after, 2)
    return own + w1 * near + w2 * far


@routine
def narrow_products(rows: Row, offsets: Table, z_taps: Floats, x_taps: Floats, out: Row, width: int) -> None:
    """The six products blurred along z and x, with no trip through memory: for up to five taps along x."""
    taps, radius = start_of(z_taps), len(z_taps) - 1
    w1, w2 = x_taps[1] if len(x_taps) > 1 else np.float32(0), x_taps[2] if len(x_taps) > 2 else np.float32(0)
    a, b = _products(rows, offsets, taps, radius, -LANES), _products(rows, offsets, taps, radius, 0)
    for x in range(0, width, LANES):
        c, o = _products(rows, offsets, taps, radius, x + LANES), out + 6 * x
        o[0], o[LANES] = _five_taps(a[0], b[0], c[0], w1, w2), _five_taps(a[1], b[1], c[1], w1, w2)
        o[2 * LANES], o[3 * LANES] = _five_taps(a[2], b[2], c[2], w1, w2), _five_taps(a[3], b[3], c[3], w1, w2)
        o[4 * LANES], o[5 * LANES] = _five_taps(a[4], b[4], c[4], w1, w2), _five_taps(a[5], b[5], c[5], w1, w2)
        a, b = b, c


@routine
def _blur_by_loads(row: Row, taps: Floats, out: Row, width: int) -> None:
    """Into every sixth vector of `out`."""
    w1, w2 = taps[1] if len(taps) > 1 else np.float32(0), taps[2] if len(taps) > 2 else np.float32(0)
    for x in range(0, width, LANES):
        total = row[x] + w1 * (row[x - 1] + row[x + 1]) + w2 * (row[x - 2] + row[x + 2])
        for k in range(3, len(taps)):
            total += taps[k] * (row[x - k] + row[x + k])
        out[6 * x] = total


@routine
def _blur_by_slides(row: Row, taps: Floats, out: Row, width: int) -> None:
    """For seven taps or more, into every sixth vector of `out`."""
    w1, w2, w3 = taps[1], taps[2], taps[3]
    before, own = row[-LANES], row[0]
    for x in range(0, width, LANES):
        after = row[x + LANES]
        total = _five_taps(before, own, after, w1, w2) + w3 * (slide(before, own, BACK_3) + slide(own, after, 3))
        if len(taps) > 4:
            total += taps[4] * (slide(before, own, BACK_4) + slide(own, after, 4))
            for k in range(5, len(taps)):
                total += taps[k] * (row[x - k] + row[x + k])
        out[6 * x] = total
        before, own = own, after


_blur_along_x = _blur_by_slides if SLIDES else _blur_by_loads


@cached_routine
def wide_products(
    rows: Row, offsets: Table, z_taps: Floats, x_taps: Floats, out: Row, width: int, lines: Row, pitch: int, count: int
) -> None:
    """As `narrow_products`, by way of six `lines`. Only the first `count` are needed."""
    for x in range(0, width, LANES):
        o = lines + x
        products = _products(rows, offsets, start_of(z_taps), len(z_taps) - 1, x)
        o[0], o[pitch], o[2 * pitch], o[3 * pitch], o[4 * pitch], o[5 * pitch] = products
    for k in range(count):
        mirror_ends(lines + k * pitch, width, max(2, len(x_taps) - 1))
    for k in range(count):
        _blur_along_x(lines + k * pitch, x_taps, out + k * LANES, width)
