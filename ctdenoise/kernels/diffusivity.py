"""How strongly each tensor filter diffuses along the structure's three axes."""

from typing import NamedTuple

from ctdenoise.kernels.eigen import EDGE, GAIN, IN_SHEET, SPARE, V1, V2, V3
from ctdenoise.kernels.flux import FluxRows
from ctdenoise.kernels.jit import cached_routine, inline
from ctdenoise.kernels.layout import LANES
from ctdenoise.kernels.simd import LOG2_E, Row, Vec, exp2_negative, greater, lesser, splat, where

HDCS, EED, CED, HFH, HFL, WEICKERT, RPM = range(7)
_SWITCH, _TUBE = GAIN, SPARE  # parts of the block that are free once the eigenvalues are known


class ContrastParameters(NamedTuple):
    """The paper's parameters, with gradients in units of the edge threshold."""

    rule: int
    lambda_c2: float
    over_lambda_h2: float
    over_lambda_s2: float
    over_lambda_t2: float
    t_ec: float
    alpha: float
    mu_floor: float


class GainRow(NamedTuple):
    """Where a row lies between two rows of knots of the noise map."""

    knots: Row
    next_y: int
    share: float
    of_tensor: float  # makes up for the weights of the structure tensor's Gaussian


@inline
def _fourth(ratio: Vec) -> Vec:
    bounded = greater(lesser(ratio, 1e8), 1e-8)
    square = bounded * bounded
    return square * square


@cached_routine
def edge_stop(gradient: Row, row: GainRow, x0: int, rule: int, block: Row, count: int) -> None:
    """Leaves the gain, and the diffusivity across an edge: Mendrik, Eq. (2)."""
    knots, next_y, share, of_tensor = row
    for x in range(0, count, LANES):
        b, k, g = block + x, knots + (x0 + x), gradient + 3 * (x0 + x)
        gain = k[0] + share * (k[next_y] - k[0])
        square = gain * (g[0] * g[0] + g[LANES] * g[LANES] + g[2 * LANES] * g[2 * LANES])
        b[GAIN] = gain * of_tensor
        b[EDGE] = 1.0 / (1.0 + square) if rule == WEICKERT else 1.0 - exp2_negative(3.31488 * LOG2_E / _fourth(square))


@inline
def _rise(halvings: Vec, alpha: float) -> Vec:
    return alpha + (1.0 - alpha) * exp2_negative(halvings)


@inline
def _stop(ratio: Vec, brake: Vec) -> Vec:
    """At a vessel's centre the gradient is 0, so only the tensor, which sees its flanks, can keep it from leaking."""
    return 1.0 / (brake * (1.0 + _fourth(lesser(ratio, 1e3))))


@inline
def _unless_between_closed(one: Vec, other: Vec, value: Vec) -> Vec:
    return where(one == one, value, where(other == other, value, 1.0))


@cached_routine
def enter_sheets(block: Row, rows: FluxRows, x0: int, count: int) -> None:
    """A part that is one voxel thick has μ3 = 0, like a tube that leads nowhere. Give it the eigenvalues of 2-D."""
    for x in range(x0, x0 + count, LANES):
        b, flag = block + (x - x0), _unless_between_closed(rows.below[x], rows.above[x], splat(0.0))
        flag = _unless_between_closed(rows.up[x], rows.down[x], flag)
        b[IN_SHEET] = flag = _unless_between_closed(rows.own[x - 1], rows.own[x + 1], flag)
        b[V2], b[V3] = where(flag > 0.0, b[V1], b[V2]), where(flag > 0.0, b[V2], b[V3])


@cached_routine
def leave_sheets(block: Row, count: int) -> None:
    for x in range(0, count, LANES):
        block[V2 + x] = where(block[IN_SHEET + x] > 0.0, block[V3 + x], block[V2 + x])


@cached_routine
def diffusivities(block: Row, count: int, contrast: ContrastParameters, planar: bool) -> None:
    """Replace the eigenvalues μ of J by the eigenvalues λ of D."""
    rule, lambda_c2, over_lambda_h2, over_lambda_s2, over_lambda_t2, t_ec, alpha, floor = contrast
    if rule in (EED, WEICKERT):
        for x in range(0, count, LANES):
            b = block + x
            b[V1], b[V2], b[V3] = b[EDGE], splat(1.0), splat(1.0)
    elif rule in (HDCS, CED):
        for x in range(0, count, LANES):
            b = block + x
            mu1, mu2, mu3 = b[V1], b[V2], b[V3]
            tube, switch = mu2 / (floor + mu3), mu3 * over_lambda_h2
            if planar:
                switch *= switch * LOG2_E
            else:
                switch = mu2 * (over_lambda_h2 * LOG2_E) * (switch - lesser(mu1 / (floor + mu2) - tube, 0.0))
            b[_SWITCH], b[_TUBE] = switch, lambda_c2 / _fourth(tube)
            # Along a very strong structure, the stencil blurs more than the noise is worth.
            brake = 1.0 + mu1 * over_lambda_s2
            b[V1], b[V2] = _stop(mu1 * over_lambda_t2, brake), _stop(mu2 * over_lambda_t2, brake)
            b[V3] = _stop(mu3 * over_lambda_t2, brake)
        for x in range(0, count, LANES):
            b = block + x
            eed = exp2_negative(b[_SWITCH]) if rule == HDCS else splat(0.0)
            ced, along = 1.0 - eed, _rise(b[_TUBE], alpha)
            b[V1], b[V2] = b[V1] * (ced * alpha + eed * b[EDGE]), b[V2] * (ced * alpha + eed)
            b[V3] = b[V3] * (ced * along + eed)
    else:
        for x in range(0, count, LANES):
            b = block + x
            mu1, mu2, mu3, across = b[V1], b[V2], b[V3], b[EDGE]
            span, gap, second = mu1 - mu3, mu1 - mu2, splat(alpha)
            if rule == HFL:
                in_plane = _rise(lambda_c2 * LOG2_E / (gap * gap), alpha)
                second = where(gap > greater(mu2 - mu3, mu3), in_plane, alpha)
            is_ced = span > t_ec
            b[V1], b[V2] = where(is_ced, alpha, across), where(is_ced, second, across)
            b[V3] = where(is_ced, _rise(lambda_c2 * LOG2_E / (span * span), alpha), 1.0)
