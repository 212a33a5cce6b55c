"""The level and the map of versions 1 and 2, from the blocks that hold nothing but noise."""

from typing import NamedTuple

import numpy as np

from ctdenoise.legacy.planes import (
    BODY,
    MAD_TO_SD,
    SOFT_TISSUE,
    Array,
    blurred,
    cut_into_blocks,
    detrended,
    mean_product,
    sd_share,
    smooth_grid,
)
from ctdenoise.legacy.probes import ValueProperties

_NORMAL_TAILS, _RAYLEIGH_TAILS = 1.2533, 1.1284
_MOST_TREND = 4.0
BLOCKS = (16, 8)
FEW, _PLENTY = 20, 100  # blocks
_LEAST_SHARE, _CLEARLY_LOWER = 0.06, 0.75
_MOST_OVER_AIR = 3.5  # tissue has 2 to 3 times the noise of the air around it
_NORMAL_QUARTILE = 0.3186  # of |x|
_BAND_PIXELS = 256 * 512
_MOST_COARSE = 0.6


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


def _tissue(means: Array, is_live: Array, is_noise: Array, is_ct: bool) -> Array:
    """The blocks whose noise counts as the level."""
    if is_ct:
        choices = [(means > low) & (means < SOFT_TISSUE[1]) for low in (SOFT_TISSUE[0], BODY)]
    else:
        # An MR background has less noise than the object, so leave out the darkest blocks.
        low, high = np.percentile(means[is_live], [2, 95])
        choices = [means > low + 0.2 * (high - low)]
    enough = min(30, max(4, 0.02 * np.count_nonzero(is_noise)))
    return next((c & is_live for c in choices if np.count_nonzero(c & is_noise) >= enough), is_live)


def least_level(probes: list[Array], offset: float | None) -> float:
    """For an image with no plain block. Exact for white noise; low, which is the safe side, for any other."""
    middle = tuple(slice(max(0, n // 2 - 256), n // 2 + 256) for n in probes[0].shape)
    planes = np.array([plane[middle] for plane in probes], float) - (offset or 0)
    # Air is far quieter than tissue, and may fill most of the image.
    has_body = offset is not None and np.mean(planes > BODY) > _LEAST_SHARE
    for axes in ((1, 2), (2,), (1,)):  # one axis, where a narrow image or scattered NaN leaves no room for two
        rises, is_object = planes, planes > (BODY if has_body else np.nanmin(planes, initial=np.inf))
        for axis in axes:
            rises, is_object = (
                np.diff(rises, 2, axis) / np.sqrt(6),
                is_object.take(range(1, planes.shape[axis] - 1), axis),
            )
        sizes = abs(rises[is_object & ~np.isnan(rises)])
        if sizes.size >= 8:
            # Rounding can make the quartile 0.
            return float(np.percentile(sizes, 25) / _NORMAL_QUARTILE or MAD_TO_SD * np.median(sizes))
    return 0.0


class PlainBlocks(NamedTuple):
    size: int
    level: float
    is_pure: Array
    grid: Array
    is_in_air: bool


def _typical_nearby(ratios: Array, block: int) -> Array:
    """Their geometric mean over some 25 pixels each way, leaving out NaN. Far from any it fades to 1."""
    total, weight = np.nan_to_num(np.log(ratios)), 1.0 - np.isnan(ratios)
    for step in (1, 2, 4) if block < 16 else (1, 2):
        total, weight = blurred(total, (0, 1, 2), step), blurred(weight, (0, 1, 2), step)
    return np.asarray(np.exp(total / (weight + 0.002)))


def _measure_blocks(
    planes: list[Array], size: int, value_properties: ValueProperties, version: int
) -> PlainBlocks | None:
    """None when too few blocks look like noise."""
    (rows, width), unit, is_ct = planes[0].shape, value_properties.contrast, value_properties.offset is not None
    height = size * max(1, _BAND_PIXELS // (size * width))
    bands = [plane[y : y + height] for plane in planes for y in range(0, rows - size + 1, height)]
    each = [block_stats(value_properties.alterations.completed(band, size) / np.float32(unit), size) for band in bands]
    stats = BlockStats(
        *(np.concatenate(part).reshape(len(planes), rows // size, -1) for part in zip(*each, strict=True))
    )
    is_noise = stats.is_live & stats.is_gaussian & (stats.coarse < _MOST_COARSE)
    if np.count_nonzero(is_noise) <= _LEAST_SHARE * np.count_nonzero(stats.sd > 0):
        return None
    means = stats.mean * unit - (value_properties.offset or 0)
    tissue = _tissue(means, stats.is_live, is_noise, is_ct)
    # At full dose, only a tenth of the soft tissue may be free of anatomy.
    coarse = np.sort(stats.coarse[tissue & is_noise])
    plainest = coarse[max(len(coarse) // 12, min(len(coarse) // 3, 6))]
    is_pure = tissue & is_noise & (stats.coarse <= 1.4 * plainest)
    # Picking the plainest blocks also picks quiet ones, which the 60th percentile offsets.
    level = float(np.percentile(stats.sd[is_pure], 60))
    if value_properties.is_magnitude:
        for _ in range(8):
            share = sd_share(stats.mean, level)
            level = float(np.percentile((stats.sd / share)[is_pure], 60))
        stats = stats._replace(sd=stats.sd / share, fine=stats.fine / share)
    local = np.minimum(np.median(stats.sd[is_pure] / stats.fine[is_pure]) * stats.fine, 1.1 * stats.sd)
    # Lung vessels, bowel and spongy bone look like strong noise, so only a plain block may claim more than others.
    is_plain = is_noise & (stats.coarse <= 2.5 * plainest)
    most: Array | float = 1.2
    if version > 1:
        most = 1.05 * _typical_nearby(np.where(is_plain, local / level, np.nan), size)
    local = np.where(is_plain, local, np.minimum(local, most * level))
    grid = smooth_grid(np.where(stats.is_live, local / level, np.nan))
    if size == BLOCKS[0]:  # the trend takes a part of coarse noise with it; the factor is measured on blurred noise
        level /= 1 - 0.8 * float(np.clip(np.median(stats.coarse[is_pure]) - 0.05, 0, 0.25))
    is_air = is_ct and bool(np.median(means[is_pure]) < BODY)
    return PlainBlocks(size, level * unit, is_pure, np.clip(grid, 0.25, 4), is_air)


def _is_better(small: PlainBlocks, large: PlainBlocks) -> bool:
    if large.is_in_air and not small.is_in_air and np.count_nonzero(small.is_pure) >= 2 * FEW:
        return small.level < _MOST_OVER_AIR * large.level
    return small.level < _CLEARLY_LOWER * large.level


def plainest_blocks(planes: list[Array], value_properties: ValueProperties, version: int) -> PlainBlocks | None:
    """Large blocks measure correlated noise best, but may not fit between the edges of a small or busy image."""
    best = None
    for size in BLOCKS:
        found = _measure_blocks(planes, size, value_properties, version) if size <= min(planes[0].shape) else None
        if found and (best is None or _is_better(found, best)):
            best = found
        if best and not best.is_in_air and np.count_nonzero(best.is_pure) >= _PLENTY:
            break
    return best
