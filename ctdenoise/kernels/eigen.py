"""From the structure tensor J to the diffusion tensor D, with no eigenvectors.

Only the eigenvalue that lies apart from the other two comes from the cubic, because that root is well
conditioned. Its projector P is a polynomial in J. What remains of J gives the other pair to full precision,
even when they are equal or a million times smaller.
"""

from typing import NamedTuple

from ctdenoise.kernels.jit import inline, routine
from ctdenoise.kernels.layout import LANES
from ctdenoise.kernels.simd import Row, Vec, decay, greater, lesser, splat, sqrt, where

HDCS, EED, CED, HFH, HFL, WEICKERT, RPM = range(7)

# A block of columns goes through three short loops, so that the CPU can overlap their long chains.
BLOCK = 8 * LANES
XX, XY, YY, XZ, YZ, ZZ = (k * BLOCK for k in range(6))
_V1, _V2, _V3, _SIGN, EDGE, GAIN = (k * BLOCK for k in range(6, 12))
_PROJECTOR = 12 * BLOCK
BLOCK_FLOATS = 18 * BLOCK


class Contrast(NamedTuple):
    """The paper's parameters, with gradients in units of the edge threshold."""

    rule: int
    lambda_c2: float
    over_lambda_h2: float
    over_lambda_s2: float
    t_ec: float
    alpha: float
    mu_floor: float


@inline
def _squared_norm(xx: Vec, xy: Vec, yy: Vec, xz: Vec, yz: Vec, zz: Vec) -> Vec:
    return xx * xx + yy * yy + zz * zz + 2.0 * (xy * xy + xz * xz + yz * yz)


@routine
def decompose_3d(block: Row, count: int) -> None:
    """Leaves μ1 ≥ μ2 ≥ μ3, P, and in J's place the difference of the other two projectors."""
    for x in range(0, count, LANES):
        b = block + x
        trace = b[XX] + b[YY] + b[ZZ] + 1e-20
        over = 1.0 / trace
        xx, yy, zz = b[XX] * over, b[YY] * over, b[ZZ] * over
        mean = (xx + yy + zz) * (1 / 3)
        xx, yy, zz, xy, xz, yz = xx - mean, yy - mean, zz - mean, b[XY] * over, b[XZ] * over, b[YZ] * over
        spread = sqrt(_squared_norm(xx, xy, yy, xz, yz, zz) * (1 / 6) + 1e-12)
        over = 1.0 / spread
        b[XX], b[XY], b[YY] = xx * over, xy * over, yy * over
        b[XZ], b[YZ], b[ZZ] = xz * over, yz * over, zz * over
        b[_V1], b[_V2] = mean * trace, spread * trace
    for x in range(0, count, LANES):
        b = block + x
        xx, xy, yy, xz, yz, zz = b[XX], b[XY], b[YY], b[XZ], b[YZ], b[ZZ]
        determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        # The outer root of β³ − 3β − 2r is 2 cos(arccos(r) / 3).
        r = lesser(abs(determinant) * 0.5, 1.0)
        tail = 0.0475410973 + r * (-0.0250226111 + r * (0.0101093914 - r * 0.0020484098))
        root = 1.7320509624 + r * (0.3333171938 + r * (-0.0959477410 + r * tail))
        b[_SIGN] = where(determinant < 0.0, -root, root)
        b[_V3] = 1.0 / (3.0 * root * root - 3.0)
    for x in range(0, count, LANES):
        b = block + x
        xx, xy, yy, xz, yz, zz = b[XX], b[XY], b[YY], b[XZ], b[YZ], b[ZZ]
        root, over = b[_SIGN], b[_V3]
        shift = root * root - 3.0
        pxx = (xx * (xx + root) + xy * xy + xz * xz + shift) * over
        pyy = (yy * (yy + root) + xy * xy + yz * yz + shift) * over
        pzz = (zz * (zz + root) + xz * xz + yz * yz + shift) * over
        pxy = (xy * (root - zz) + xz * yz) * over
        pxz = (xz * (root - yy) + xy * yz) * over
        pyz = (yz * (root - xx) + xy * xz) * over
        p = b + _PROJECTOR
        p[XX], p[XY], p[YY], p[XZ], p[YZ], p[ZZ] = pxx, pxy, pyy, pxz, pyz, pzz
        half, weight = 0.5 * root, 1.5 * root
        b[XX], b[YY], b[ZZ] = xx + half - weight * pxx, yy + half - weight * pyy, zz + half - weight * pzz
        b[XY], b[XZ], b[YZ] = xy - weight * pxy, xz - weight * pxz, yz - weight * pyz
    for x in range(0, count, LANES):
        b = block + x
        xx, xy, yy, xz, yz, zz = b[XX], b[XY], b[YY], b[XZ], b[YZ], b[ZZ]
        # The floor outweighs rounding noise, so an equal pair gets the mean of its two diffusivities.
        gap = sqrt(0.5 * _squared_norm(xx, xy, yy, xz, yz, zz) + 1e-11)
        over = 1.0 / gap
        b[XX], b[XY], b[YY] = xx * over, xy * over, yy * over
        b[XZ], b[YZ], b[ZZ] = xz * over, yz * over, zz * over
        root, mean, spread = b[_SIGN], b[_V1] * b[GAIN], b[_V2] * b[GAIN]
        apart, pair = mean + spread * root, mean - 0.5 * spread * root
        upper, lower = pair + spread * gap, pair - spread * gap
        is_plate = root > 0.0
        b[_V1] = where(is_plate, apart, upper)
        b[_V2] = greater(where(is_plate, upper, lower), 0.0)
        b[_V3] = greater(where(is_plate, lower, apart), 0.0)


@routine
def compose_3d(block: Row, count: int) -> None:
    for x in range(0, count, LANES):
        b = block + x
        is_plate = b[_SIGN] > 0.0
        upper, lower = where(is_plate, b[_V2], b[_V1]), where(is_plate, b[_V3], b[_V2])
        pair, split = 0.5 * (upper + lower), 0.5 * (upper - lower)
        apart = where(is_plate, b[_V1], b[_V3]) - pair
        p = b + _PROJECTOR
        for k in (XX, YY, ZZ):
            b[k] = pair + apart * p[k] + split * b[k]
        for k in (XY, XZ, YZ):
            b[k] = apart * p[k] + split * b[k]


@routine
def decompose_2d(block: Row, count: int) -> None:
    """The 2 × 2 tensor's eigenvalues go where a tube's would: μ1, μ1, μ2."""
    for x in range(0, count, LANES):
        b = block + x
        mean = 0.5 * (b[XX] + b[YY]) + 1e-20
        over = 1.0 / mean
        along, cross = 0.5 * (b[XX] - b[YY]) * over, b[XY] * over
        gap = sqrt(along * along + cross * cross + 1e-12)
        over = 1.0 / gap
        b[XX], b[XY] = along * over, cross * over
        mean = mean * b[GAIN]
        b[_V1] = b[_V2] = mean + mean * gap
        b[_V3] = greater(mean - mean * gap, 0.0)


@routine
def compose_2d(block: Row, count: int) -> None:
    for x in range(0, count, LANES):
        b = block + x
        pair, split = 0.5 * (b[_V1] + b[_V3]), 0.5 * (b[_V1] - b[_V3])
        b[XX], b[YY], b[XY] = pair + split * b[XX], pair - split * b[XX], split * b[XY]
        b[XZ] = b[YZ] = b[ZZ] = 0.0


@inline
def _fourth(ratio: Vec) -> Vec:
    bounded = greater(lesser(ratio, 1e8), 1e-8)
    square = bounded * bounded
    return square * square


@inline
def _edge_stop(gradient2: Vec) -> Vec:
    """Mendrik, Eq. (2)."""
    return 1.0 - decay(3.31488 * _fourth(1.0 / gradient2))


@inline
def _rise(exponent: Vec, contrast: Contrast) -> Vec:
    return contrast.alpha + (1.0 - contrast.alpha) * decay(exponent)


@routine
def isotropic(block: Row, count: int) -> None:
    for x in range(0, count, LANES):
        b = block + x
        b[XX] = b[YY] = b[ZZ] = _edge_stop(b[EDGE])
        b[XY] = b[XZ] = b[YZ] = 0.0


@routine
def diffusivities(block: Row, count: int, contrast: Contrast, planar: bool) -> None:
    """Replace the eigenvalues μ of J by the eigenvalues λ of D."""
    rule, alpha = contrast.rule, contrast.alpha
    for x in range(0, count, LANES):
        b = block + x
        if rule == WEICKERT:
            b[EDGE] = 1.0 / (1.0 + b[EDGE])
        else:
            b[EDGE] = _edge_stop(b[EDGE])
    for x in range(0, count, LANES):
        b = block + x
        mu1, mu2, mu3, across = b[_V1], b[_V2], b[_V3], b[EDGE]
        if rule in (EED, WEICKERT):
            b[_V1], b[_V2], b[_V3] = across, splat(1.0), splat(1.0)
        elif rule in (HDCS, CED):
            tube = mu2 / (contrast.mu_floor + mu3)
            along = _rise(0.6931471806 * contrast.lambda_c2 / _fourth(tube), contrast)
            if rule == CED:
                eed_share = splat(0.0)
            elif planar:
                eed_share = decay((mu3 * contrast.over_lambda_h2) * (mu3 * contrast.over_lambda_h2))
            else:
                xi = mu1 / (contrast.mu_floor + mu2) - tube
                eed_share = decay(mu2 * contrast.over_lambda_h2 * (mu3 * contrast.over_lambda_h2 - lesser(xi, 0.0)))
            # Along a very strong structure, the stencil blurs more than the noise is worth.
            brake = 1.0 / (1.0 + mu1 * contrast.over_lambda_s2)
            b[_V1] = brake * (alpha + eed_share * (across - alpha))
            b[_V2] = brake * (alpha + eed_share * (1.0 - alpha))
            b[_V3] = brake * (along + eed_share * (1.0 - along))
        else:
            span, gap = mu1 - mu3, mu1 - mu2
            second = splat(alpha)
            if rule == HFL:
                in_plane = _rise(contrast.lambda_c2 / (gap * gap), contrast)
                second = where(gap > greater(mu2 - mu3, mu3), in_plane, alpha)
            is_ced = span > contrast.t_ec
            b[_V1], b[_V2] = where(is_ced, alpha, across), where(is_ced, second, across)
            b[_V3] = where(is_ced, _rise(contrast.lambda_c2 / (span * span), contrast), 1.0)
