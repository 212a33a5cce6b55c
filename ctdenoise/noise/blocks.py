"""Statistics of small square blocks, which tell noise from anatomy. NaN marks a voxel to ignore."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array

MAD_TO_SD = 1.4826
_NORMAL_TAILS, _RAYLEIGH_TAILS = 1.2533, 1.1284
_MOST_TREND = 4.0


def cut(plane: Array, size: int) -> Array:
    """(rows, columns, size, size); what is left at the far borders is dropped."""
    rows, columns = plane.shape[0] // size, plane.shape[1] // size
    whole = plane[: rows * size, : columns * size].reshape(rows, size, columns, size)
    return np.ascontiguousarray(whole.transpose(0, 2, 1, 3))


@cache
def _trends(size: int) -> Array:
    """An orthonormal basis of the quadratic surfaces, or of the planes in a tiny block."""
    y, x = (np.indices((size, size)).reshape(2, -1) - (size - 1) / 2) / size
    terms = [x**0, x, y, x * x, x * y, y * y][: 6 if size >= 8 else 3]
    return np.linalg.qr(np.array(terms).T)[0].T.astype(np.float32)


def detrended(blocks: Array) -> Array:
    """Less a smooth trend, and scaled so that white noise keeps its variance."""
    size = blocks.shape[-1]
    trends = _trends(size)
    values = blocks.reshape(-1, size * size)
    values = values - values[:, :1]
    # einsum, not BLAS: its threads would fight ours, and its sums can depend on their number.
    values -= np.einsum("bk,kv->bv", np.einsum("bv,kv->bk", values, trends), trends)
    values *= (1 - len(trends) / size**2) ** -0.5
    return values.reshape(blocks.shape)


def mean_product(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...yx,...yx->...", a, b) / (a.shape[-1] * a.shape[-2]))


def _tails(blocks: Array, rms: Array) -> Array:
    """RMS over mean size: 1.25 for a normal distribution, less for two levels, more with outliers."""
    return np.asarray(rms / abs(blocks).mean(axis=(-2, -1)))


def _median(blocks: Array) -> Array:
    values = blocks.reshape(*blocks.shape[:-2], -1)
    return np.sort(values)[..., values.shape[-1] // 2]


class BlockStats(NamedTuple):
    mean: Array
    sd: Array  # about the trend
    fine: Array  # a robust size of the Laplacian, which few edges do not move
    coarse: Array  # the share of the variance that survives 4 × 4 averaging: high for anatomy
    is_live: Array  # whole, and neither flat nor clipped
    is_gaussian: Array  # no outliers, such as an edge or a vessel


def block_stats(plane: Array, size: int) -> BlockStats:
    """`size` is a multiple of 4."""
    blocks = cut(plane, size)
    residual = detrended(blocks)
    variance = mean_product(residual, residual)
    inner = blocks[..., 1:-1, 1:-1]
    laplacian = blocks[..., 2:, 1:-1] + blocks[..., :-2, 1:-1] + blocks[..., 1:-1, 2:] + blocks[..., 1:-1, :-2]
    laplacian -= 4 * inner
    fine = MAD_TO_SD * _median(abs(laplacian)) / np.sqrt(20)
    corner = blocks[..., :-1, :-1]
    slope = np.sqrt((blocks[..., 1:, :-1] - corner) ** 2 + (blocks[..., :-1, 1:] - corner) ** 2)
    pool = size // 4
    pooled = np.einsum("rcyaxb->rcyx", residual.reshape(*blocks.shape[:2], 4, pool, 4, pool)) / pool**2
    values = blocks.reshape(*blocks.shape[:2], -1)
    at_floor = np.count_nonzero(values == values.min(-1, keepdims=True), axis=-1)
    sd = np.sqrt(variance)
    with np.errstate(invalid="ignore", divide="ignore"):
        coarse = mean_product(pooled, pooled) / variance
        slope_tails = _tails(slope, np.sqrt(mean_product(slope, slope)))
        tails, fine_tails = _tails(residual, sd), _tails(laplacian, np.sqrt(mean_product(laplacian, laplacian)))
    is_live = (fine > 1e-6 * abs(values[..., 0])) & (sd > 0) & (at_floor <= max(3, 0.12 * size**2))
    is_gaussian = (abs(tails - _NORMAL_TAILS) < 1.2 / size) & (fine_tails < _NORMAL_TAILS + 1.1 / size)
    is_gaussian &= (slope_tails < _RAYLEIGH_TAILS + 0.05 + 0.8 / size) & (values.var(-1) < _MOST_TREND * variance)
    return BlockStats(values.mean(-1), sd, fine, coarse, is_live, is_gaussian)
