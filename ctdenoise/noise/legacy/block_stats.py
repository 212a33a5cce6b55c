"""Statistics of small square blocks, and the thresholds that tell noise from anatomy by them."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import MAD_TO_SD, cut_into_blocks, detrended, mean_product

_NORMAL_TAILS, _RAYLEIGH_TAILS = 1.2533, 1.1284
_MOST_TREND = 4.0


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
    blocks = cut_into_blocks(plane, size)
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
