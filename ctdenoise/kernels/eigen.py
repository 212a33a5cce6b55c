"""From the structure tensor J to the diffusion tensor D, with no eigenvectors.

B is J without its trace, scaled so that its eigenvalues are the roots of β³ − 3β − det B. C holds its cofactors.
Only the root that lies apart from the other two comes from the cubic, because it is well conditioned. Its
projector is a sum of I, B and C. What remains of B gives the other pair, even when they are nearly equal or
very much smaller. D is then a sum of I, B and C too.
"""

from ctdenoise.kernels.jit import cached_routine, inline
from ctdenoise.kernels.layout import LANES, Table
from ctdenoise.kernels.simd import Row, Vec, greater, lesser, load_scalar, sqrt, where

# A block of columns goes through several short loops, so that the CPU can overlap their long chains.
BLOCK = 128
_XX, _XY, _YY, _XZ, _YZ, _ZZ = (k * BLOCK for k in range(6))
_COFACTORS = 6 * BLOCK
V1, V2, V3, EDGE, GAIN, _ROOT, _OVER_NORM, _OVER_GAP, SPARE, IN_SHEET = (k * BLOCK for k in range(12, 22))
BLOCK_FLOATS = 22 * BLOCK

Tensor = tuple[Vec, Vec, Vec, Vec, Vec, Vec]  # xx, xy, yy, xz, yz, zz


@inline
def _load(b: Row) -> Tensor:
    return b[_XX], b[_XY], b[_YY], b[_XZ], b[_YZ], b[_ZZ]


@cached_routine
def decompose_3d(rows: Row, offsets: Table, taps: Row, radius: int, block: Row, count: int) -> None:
    """Blur the six products along y, which makes J, and leave μ1 ≥ μ2 ≥ μ3 in V1 to V3.

    `offsets` lead to the centre row, then to each pair.
    """
    for x in range(0, count, LANES):
        b, r = block + x, rows + (offsets[0] + 6 * x)
        xx, xy, yy, xz, yz, zz = r[0], r[LANES], r[2 * LANES], r[3 * LANES], r[4 * LANES], r[5 * LANES]
        for k in range(1, radius + 1):
            r, s, weight = rows + (offsets[2 * k - 1] + 6 * x), rows + (offsets[2 * k] + 6 * x), load_scalar(taps, k)
            xx += weight * (r[0] + s[0])
            xy += weight * (r[LANES] + s[LANES])
            yy += weight * (r[2 * LANES] + s[2 * LANES])
            xz += weight * (r[3 * LANES] + s[3 * LANES])
            yz += weight * (r[4 * LANES] + s[4 * LANES])
            zz += weight * (r[5 * LANES] + s[5 * LANES])
        mean = (xx + yy + zz) * (1 / 3)
        xx, yy = xx - mean, yy - mean
        # The floors start the sum, so that no part of it is a slow subnormal number.
        diagonal = 1e-11 * mean * mean + 1e-30 + xx * (xx + yy) + yy * yy
        spread = sqrt((diagonal + xy * xy + xz * xz + yz * yz) * (1 / 3))
        b[_XX], b[_XY], b[_YY], b[_XZ], b[_YZ] = xx, xy, yy, xz, yz
        b[V1], b[V2], b[V3] = mean, spread, 1.0 / spread
    for x in range(0, count, LANES):
        b, c = block + x, block + (x + _COFACTORS)
        over = b[V3]
        xx, xy, yy, xz, yz = b[_XX] * over, b[_XY] * over, b[_YY] * over, b[_XZ] * over, b[_YZ] * over
        zz = -(xx + yy)
        b[_XX], b[_XY], b[_YY], b[_XZ], b[_YZ], b[_ZZ] = xx, xy, yy, xz, yz, zz
        cxx, cxy, cxz = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - yy * xz
        c[_XX], c[_XY], c[_XZ] = cxx, cxy, cxz
        c[_YY], c[_YZ], c[_ZZ] = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        determinant = xx * cxx + xy * cxy + xz * cxz
        # The outer root is 2 cos(arccos(det / 2) / 3).
        r = lesser(abs(determinant), 2.0)
        tail = 0.00594263716 + r * (-0.00156391319 + r * (0.000315918481 - r * 0.0000320064031))
        root = 1.7320509624 + r * (0.1666585969 + r * (-0.02398693525 + r * tail))
        b[_ROOT] = where(determinant < 0.0, -root, root)
        b[_OVER_NORM] = (1 / 3) / (root * root - 1.0)
    for x in range(0, count, LANES):
        b = block + x
        (xx, xy, yy, xz, yz, _), (cxx, cxy, cyy, cxz, cyz, _) = _load(b), _load(b + _COFACTORS)
        root = b[_ROOT]
        of_c = -1.5 * root * b[_OVER_NORM]
        of_b = 1.0 + of_c * root
        shift = root * (of_b - 0.5)
        xx, yy = shift + of_b * xx + of_c * cxx, shift + of_b * yy + of_c * cyy
        xy, xz, yz = of_b * xy + of_c * cxy, of_b * xz + of_c * cxz, of_b * yz + of_c * cyz
        # The floor outweighs rounding noise, so an equal pair gets the mean of its two diffusivities.
        b[V3] = (3e-11 + xy * xy + xz * xz + yz * yz) + (xx * (xx + yy) + yy * yy)
    for x in range(0, count, LANES):
        b = block + x
        gap = sqrt(b[V3])
        b[_OVER_GAP] = 1.0 / gap
        root, mean, spread = b[_ROOT], b[V1] * b[GAIN], b[V2] * b[GAIN]
        apart, pair = mean + spread * root, mean - 0.5 * spread * root
        upper, lower = pair + spread * gap, pair - spread * gap
        is_plate = root > 0.0
        b[V1] = where(is_plate, apart, upper)
        b[V2] = greater(where(is_plate, upper, lower), 0.0)
        b[V3] = greater(where(is_plate, lower, apart), 0.0)


@cached_routine
def compose_3d(block: Row, count: int) -> None:
    """From the eigenvalues of D to its shares of I, B and C."""
    for x in range(0, count, LANES):
        b = block + x
        root = b[_ROOT]
        is_plate = root > 0.0
        upper, lower = where(is_plate, b[V2], b[V1]), where(is_plate, b[V3], b[V2])
        pair, split = 0.5 * (upper + lower), 0.5 * (upper - lower) * b[_OVER_GAP]
        of_c = (where(is_plate, b[V1], b[V3]) - pair - 1.5 * root * split) * b[_OVER_NORM]
        of_b = split + of_c * root
        b[V1], b[V2], b[V3] = pair + root * (of_b - 0.5 * split), of_b, of_c


@inline
def tensor_3d(b: Row) -> Tensor:
    (xx, xy, yy, xz, yz, zz), (cxx, cxy, cyy, cxz, cyz, czz) = _load(b), _load(b + _COFACTORS)
    of_i, of_b, of_c = b[V1], b[V2], b[V3]
    xx, yy, zz = of_i + of_b * xx + of_c * cxx, of_i + of_b * yy + of_c * cyy, of_i + of_b * zz + of_c * czz
    return xx, of_b * xy + of_c * cxy, yy, of_b * xz + of_c * cxz, of_b * yz + of_c * cyz, zz


@cached_routine
def decompose_2d(rows: Row, offsets: Table, taps: Row, radius: int, block: Row, count: int) -> None:
    """The 2 × 2 tensor's eigenvalues go where a tube's would: μ1, μ1, μ2."""
    for x in range(0, count, LANES):
        b, r = block + x, rows + (offsets[0] + 6 * x)
        xx, xy, yy = r[0], r[LANES], r[2 * LANES]
        for k in range(1, radius + 1):
            r, s, weight = rows + (offsets[2 * k - 1] + 6 * x), rows + (offsets[2 * k] + 6 * x), load_scalar(taps, k)
            xx += weight * (r[0] + s[0])
            xy += weight * (r[LANES] + s[LANES])
            yy += weight * (r[2 * LANES] + s[2 * LANES])
        mean, along = 0.5 * (xx + yy), 0.5 * (xx - yy)
        gap = sqrt(1e-12 * mean * mean + 1e-30 + along * along + xy * xy)
        b[_XX], b[_XY], b[_OVER_GAP] = along, xy, 0.5 / gap
        b[V1] = b[V2] = (mean + gap) * b[GAIN]
        b[V3] = greater(mean - gap, 0.0) * b[GAIN]


@inline
def tensor_2d(b: Row) -> tuple[Vec, Vec, Vec]:
    pair, split = 0.5 * (b[V1] + b[V3]), (b[V1] - b[V3]) * b[_OVER_GAP]
    return pair + split * b[_XX], split * b[_XY], pair - split * b[_XX]
