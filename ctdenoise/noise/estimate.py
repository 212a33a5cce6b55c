"""Cut the probes into blocks, and let the network read a sample of those."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.features import (
    BLOCK,
    CLIPPED,
    FEATURES,
    IS_SMALL,
    IS_TISSUE,
    MEAN,
    OPEN,
    ValueScale,
    block_features,
    is_flat,
    normalised_features,
)
from ctdenoise.noise.model import SOFT_TISSUE, ValueProperties
from ctdenoise.noise.network import GROUP, GroupOutputs, predict
from ctdenoise.system.resources import Workers

_ENOUGH_BLOCKS, _WIDEST_STRIDE = 2000, 3
_ALL_BLOCKS, _WIDEST_STRIDE_IN_BACKGROUND = 200, 8
_EVEN = 0.2
_AT_ONCE = 320  # blocks, whose copies stay in the cache
_LEAST_OPEN, _FEW = 24 / BLOCK**2, 8


class BlockSample(NamedTuple):
    descriptions: Array
    places: Array  # of each block: its probe, row and column
    shape: tuple[int, int, int]  # how many of those there are
    scale: ValueScale

    @property
    def means(self) -> Array:
        return np.asarray(self.descriptions[:, MEAN] * self.scale.contrast + self.scale.darkest)

    @property
    def is_tissue(self) -> Array:
        return np.asarray(self.descriptions[:, IS_TISSUE] > 0)


def blocks_at(plane: Array, rows: Array, columns: Array) -> Array:
    """A plane that is smaller than a block is filled up with NaN."""
    if min(plane.shape) < BLOCK:
        plane = np.pad(plane, [(0, max(0, BLOCK - size)) for size in plane.shape], constant_values=np.nan)
    height, width = (size // BLOCK for size in plane.shape)
    return np.asarray(plane[: height * BLOCK, : width * BLOCK].reshape(height, BLOCK, width, BLOCK)[rows, :, columns])


def _scale(planes: list[Array], value_properties: ValueProperties) -> ValueScale:
    values = np.concatenate([plane[::3, ::3].ravel() for plane in planes[:: -(-len(planes) // 4)]])
    values = values[~np.isnan(values)]
    is_ct = value_properties.offset is not None
    darkest = value_properties.darkest if is_ct or not values.size else float(values.min())
    is_rounded = value_properties.contrast > 1 and bool(np.all(abs(values - np.rint(values)) < 1e-3))
    return ValueScale(
        darkest,
        value_properties.contrast,
        is_rounded,
        value_properties.alterations.low,
        value_properties.alterations.high,
        is_ct,
    )


def _first_with_enough(choices: list[Array], enough: float) -> Array:
    return next((choice for choice in choices if np.count_nonzero(choice) >= enough), choices[-1])


def _tissue(means: Array, value_properties: ValueProperties) -> Array:
    """The object, since a background has less noise. In CT, its soft tissue where there is enough."""
    # Bright specks in one tissue raise the contrast, but make no background of the blocks that lack them.
    has_background = value_properties.offset is not None or np.ptp(means) > _EVEN * value_properties.contrast
    choices = [value_properties.is_object(means) if has_background else np.ones(len(means), bool)]
    if (offset := value_properties.offset) is not None:
        is_no_bone = choices[0] & (means < offset + SOFT_TISSUE[1])
        choices = [is_no_bone & (means > offset + SOFT_TISSUE[0]), is_no_bone, *choices]
    return _first_with_enough(choices, max(2, 0.02 * len(means)))


def block_pixels(planes: list[Array]) -> Array:
    """Sixteen of each block's pixels, as (probe, row, column, pixel)."""
    rows, columns = (size // BLOCK for size in planes[0].shape)
    pixels = np.array([plane[2 : rows * BLOCK : 4, 2 : columns * BLOCK : 4] for plane in planes])
    return pixels.reshape(len(planes), rows, 4, columns, 4).swapaxes(2, 3).reshape(len(planes), rows, columns, -1)


def known_mean(pixels: Array) -> Array:
    """Along the last axis. NaN where none is known."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.nansum(pixels, axis=-1) / np.count_nonzero(~np.isnan(pixels), axis=-1))


def _places(planes: list[Array], shape: tuple[int, int, int], value_properties: ValueProperties) -> Array:
    """Of many blocks every second or third is read, and fewer in the background. The map is filled in between."""
    probe, y, x = np.indices(shape)
    if probe.size <= _ALL_BLOCKS or min(planes[0].shape) < BLOCK:
        return np.argwhere(probe >= 0)
    means = known_mean(block_pixels(planes))
    if not (is_known := ~np.isnan(means)).any():
        return np.argwhere(probe >= 0)
    is_object = is_known & value_properties.is_within_object(means)
    stride = np.clip(round(is_object.sum() / _ENOUGH_BLOCKS), 1, _WIDEST_STRIDE)
    wider = round(3 * stride * np.sum(is_known & ~is_object) / is_object.sum())
    strides = np.where(is_object, stride, np.clip(wider, stride, _WIDEST_STRIDE_IN_BACKGROUND))
    return np.argwhere(is_known & ((probe + x + y * np.rint(np.sqrt(strides))) % strides == 0))


def sample_blocks(
    planes: list[Array], following: list[Array] | None, value_properties: ValueProperties, workers: Workers
) -> BlockSample:
    shape = (len(planes), max(1, planes[0].shape[0] // BLOCK), max(1, planes[0].shape[1] // BLOCK))
    places, scale = _places(planes, shape, value_properties), _scale(planes, value_properties)

    def read(some: Array) -> Array:
        each = [(k, *some[some[:, 0] == k, 1:].T) for k in np.unique(some[:, 0])]
        own = np.concatenate([blocks_at(planes[k], y, x) for k, y, x in each])
        after = np.concatenate([blocks_at(following[k], y, x) for k, y, x in each]) if following else None
        with np.errstate(all="ignore"):
            return block_features(own, after, scale)

    found = np.concatenate(workers.map(read, np.array_split(places, -(-len(places) // _AT_ONCE))))
    visible = found[:, OPEN] - found[:, CLIPPED]
    is_live = ~is_flat(found) & (visible >= _LEAST_OPEN) & np.isfinite(found).all(1)
    kept = _first_with_enough([is_live & (found[:, OPEN] > 0.6) & (visible > 0.25), is_live], _FEW)
    sample = BlockSample(found[kept].reshape(-1, FEATURES), places[kept], shape, scale)
    sample.descriptions[:, IS_SMALL] = min(shape[1:]) < 2
    if kept.any():
        sample.descriptions[:, IS_TISSUE] = _tissue(sample.means, value_properties)
    return sample


_GROUPS_AT_ONCE = 8


class NetworkEstimate(NamedTuple):
    level: float
    bounds: tuple[float, float]  # over the level
    grain: float
    correlation: tuple[float, float, float]
    whiteness: float
    detail: float  # the share of the SD that is as wide as fine anatomy
    local: Array  # for each block: its noise over the level
    anatomy: Array  # for each block: the SD of its anatomy over that of its noise


def _groups(is_tissue: Array) -> Array:
    """Indices of the blocks. Each group gets its share of the tissue, from all over the scan."""
    shuffled = np.argsort(np.arange(len(is_tissue)) * (5**0.5 - 1) / 2 % 1)
    order = shuffled[np.argsort(~is_tissue[shuffled], kind="stable")]
    count = -(-len(order) // GROUP)
    return np.resize(order, (-(-len(order) // count), count)).T


def _four_digits(value: float) -> float:
    return round(float(value), 4)


def estimate(sample: BlockSample, workers: Workers) -> NetworkEstimate:
    """The sample has at least one block."""

    def ask(groups: Array) -> tuple[Array, Array]:
        inputs, unit = normalised_features(sample.descriptions[groups])
        of_groups, of_blocks = predict(inputs)
        of_groups[:, :3] += unit[:, None]
        return of_groups, of_blocks

    groups = _groups(sample.is_tissue)
    answers = workers.map(ask, np.array_split(groups, -(-len(groups) // _GROUPS_AT_ONCE)))
    of_groups, in_groups = map(np.concatenate, zip(*answers, strict=True))
    of_blocks = np.empty((len(sample.places), 2), np.float32)
    of_blocks[groups] = np.exp(in_groups)
    found = GroupOutputs(*np.median(of_groups, axis=0).astype(float))
    along_z, down, across = map(_four_digits, np.clip([found.along_z, found.down, found.across], -0.9, 0.99))
    return NetworkEstimate(
        float(np.exp(found.level) * sample.scale.contrast),
        (_four_digits(np.exp(min(0, found.low - found.level))), _four_digits(np.exp(max(0, found.high - found.level)))),
        float(np.exp(found.grain)),
        (along_z, down, across),
        _four_digits(np.exp(found.whiteness)),
        float(np.exp(found.detail)),
        *of_blocks.T,
    )
