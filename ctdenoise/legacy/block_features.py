"""The blocks that the network of version 3 reads, and what it is told of each."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ctdenoise.legacy.planes import BODY, SOFT_TISSUE, Array, single_thread_matmul
from ctdenoise.legacy.probes import ValueProperties

BLOCK = 16
_PIXELS = BLOCK * BLOCK
_BANDS, _WIDE_BANDS = (0, 1, 2, 4, 7, 11, 16), (0, 2, 5, 10, 16)
_RANKS = [0, 3, 8, 15]  # of a block's 16 cells, from the quietest
_FLOOR = 1e-6  # of the contrast: float32 holds nothing finer
# The columns of a description. The sizes come first.
_IN_PLANE = (len(_BANDS) - 1) ** 2 - 1 + 5 * len(_RANKS) + (len(_WIDE_BANDS) - 1) ** 2
_SIZES = _IN_PLANE + (len(_WIDE_BANDS) - 1) ** 2 + 2 * len(_RANKS)
_YARDSTICK = (len(_BANDS) - 1) ** 2 - 1 + len(_RANKS) + 1  # a quiet cell's Laplacian over two pixels
MEAN, _SKEW, _TAILS, OPEN, CLIPPED, _HAS_NEXT, _STEP, IS_TISSUE = range(_SIZES, _SIZES + 8)
FEATURES = IS_TISSUE + 1
_ENOUGH_BLOCKS, _WIDEST_STRIDE = 2000, 3
_ALL_BLOCKS, _WIDEST_STRIDE_IN_BACKGROUND = 200, 8
_AT_ONCE = 320  # blocks, whose copies stay in the cache
_LEAST_OPEN, _FEW = 24 / BLOCK**2, 8


class ValueScale(NamedTuple):
    """What is known of all the values."""

    darkest: float
    contrast: float
    is_rounded: bool
    low: float  # the limits to which they were clipped
    high: float


@cache
def _cosines(is_tapered: bool) -> Array:
    angles = np.pi * (np.arange(BLOCK) + 0.5) / BLOCK
    basis = np.cos(np.outer(angles, np.arange(BLOCK))) * (np.sin(angles[:, None]) ** 2 if is_tapered else 1)
    return np.asarray(basis / np.linalg.norm(basis, axis=0), np.float32)


def _averaging(edges: Array | tuple[int, ...]) -> Array:
    """From a block's pixels to the means of the rectangles between these edges."""
    along = np.searchsorted(edges, np.arange(BLOCK), "right")[:, None] == np.arange(1, len(edges))
    return np.asarray(np.kron(along / along.sum(0), along / along.sum(0)), np.float32)


@cache
def _bands(edges: tuple[int, ...]) -> Array:
    return _averaging(edges)


@cache
def _cells(margin: int) -> Array:
    return _averaging(np.rint(np.linspace(margin, BLOCK - margin, 5)))


def _transformed(blocks: Array, is_tapered: bool) -> Array:
    across = single_thread_matmul(blocks.reshape(-1, BLOCK), _cosines(is_tapered)).reshape(-1, BLOCK, BLOCK)
    return single_thread_matmul(across.swapaxes(1, 2).reshape(-1, BLOCK), _cosines(is_tapered)).reshape(-1, _PIXELS)


def _spectrum(blocks: Array, edges: tuple[int, ...]) -> Array:
    """The RMS in each band of the cosine transform."""
    return np.sqrt(single_thread_matmul(np.square(_transformed(blocks, False)), _bands(edges)))


def _valleys(blocks: Array) -> Array:
    """A size for each band that its peaks hardly move. An ordered structure has peaks, and noise has none."""
    return single_thread_matmul(np.sqrt(np.sqrt(abs(_transformed(blocks, True)))), _bands(_WIDE_BANDS)) ** 4


def _ranked(rough: Array, margin: int) -> Array:
    """The mean size in some of the cells. Within `margin` of a block's border, `rough` means nothing."""
    return np.sort(single_thread_matmul(abs(rough), _cells(margin)))[:, _RANKS]


def _second(blocks: Array, step: int) -> Array:
    """The second difference between pixels that lie `step` apart in memory."""
    values, result = blocks.ravel(), np.zeros(blocks.size, np.float32)
    inner = result[step:-step]
    np.add(values[2 * step :], values[: -2 * step], out=inner)
    inner -= 2 * values[step:-step]
    return result.reshape(blocks.shape)


def _slope(blocks: Array) -> Array:
    values, result = blocks.ravel(), np.zeros(blocks.size, np.float32)
    result[:-BLOCK] = abs(values[BLOCK:] - values[:-BLOCK]) + abs(values[1 : 1 - BLOCK] - values[:-BLOCK])
    return result.reshape(blocks.shape)


def _centred(blocks: Array) -> tuple[Array, Array, Array]:
    """Less their means, with 0 for NaN; the means; and the shares that are not NaN."""
    means, shares = blocks.mean(1), np.ones(len(blocks), np.float32)
    centred = blocks - means[:, None]
    if (partial := np.flatnonzero(np.isnan(means))).size:
        is_open = ~np.isnan(blocks[partial])
        values, counts = np.where(is_open, blocks[partial], 0), is_open.sum(1)
        means[partial], shares[partial] = values.sum(1) / np.maximum(counts, 1), counts / _PIXELS
        centred[partial] = is_open * (values - means[partial, None])
    return centred, means, shares


def block_features(blocks: Array, following: Array | None, scale: ValueScale) -> Array:
    """A row for each block. `following` holds the same blocks of the next plane. `IS_TISSUE` is left at 0."""
    unit, result = np.float32(1 / scale.contrast), np.zeros((len(blocks), FEATURES), np.float32)
    blocks = blocks.reshape(-1, _PIXELS)
    if np.isfinite([scale.low, scale.high]).any():
        result[:, CLIPPED] = np.mean((blocks == scale.low) | (blocks == scale.high), axis=1)
    own, result[:, MEAN], result[:, OPEN] = _centred((blocks - np.float32(scale.darkest)) * unit)
    across = _second(own, 1)
    sizes = [
        _spectrum(own, _BANDS)[:, 1:],
        _ranked(across + _second(own, BLOCK), 1),
        _ranked(_second(own, 2) + _second(own, 2 * BLOCK), 2),
        _ranked(_second(across, BLOCK), 1),
        _ranked(_slope(own), 1),
        np.sort(np.sqrt(abs(single_thread_matmul(own * own, _cells(0)) - single_thread_matmul(own, _cells(0)) ** 2)))[
            :, _RANKS
        ],
        _valleys(own),
    ]
    if following is not None:
        change, _, shared = _centred((following.reshape(-1, _PIXELS) - blocks) * unit)
        rough = _second(change, 1) + _second(change, BLOCK)
        sizes += [_spectrum(change, _WIDE_BANDS), _ranked(change, 0), _ranked(rough, 1)]
        result[:, _HAS_NEXT] = (shared > 0.8 * result[:, OPEN]) & (sizes[-2][:, -1] > 0)
    found = np.log(np.concatenate(sizes, axis=1) + np.float32(_FLOOR))
    result[:, : found.shape[1]] = found
    squares = own * own
    variance = squares.mean(1) + np.float32(_FLOOR**2)
    result[:, _SKEW] = np.arcsinh(np.einsum("bv,bv->b", squares, own) / (_PIXELS * variance**1.5))
    result[:, _TAILS] = np.log(np.einsum("bv,bv->b", squares, squares) / (3 * _PIXELS * variance**2) + 0.1)
    result[:, _STEP] = unit if scale.is_rounded else 0.0
    return result


def is_flat(descriptions: Array) -> Array:
    """With no roughness at all in most of the block."""
    return np.asarray(descriptions[:, _YARDSTICK + 2] < np.log(4 * _FLOOR))


def normalised_features(groups: Array) -> tuple[Array, Array]:
    """The network's input for (groups, blocks, features), and the logarithm of each group's unit of size."""
    yardsticks = np.sort(groups[..., _YARDSTICK + 1], axis=1)
    unit = yardsticks[:, groups.shape[1] // 3] - np.float32(1.2)
    inputs = groups.copy()
    inputs[..., :_SIZES] = 0.6 * np.clip(groups[..., :_SIZES] - unit[:, None, None] - 0.5, -5, 6)
    inputs[..., _IN_PLANE:_SIZES] *= groups[..., _HAS_NEXT, None]
    inputs[..., MEAN] = 0.5 * np.arcsinh(groups[..., MEAN] * np.exp(-unit)[:, None]) - 1
    inputs[..., _STEP] = np.arcsinh(groups[..., _STEP] * np.exp(-unit)[:, None])
    inputs[..., OPEN] = 3 * (1 - groups[..., OPEN])
    inputs[..., CLIPPED] *= 3
    return inputs, unit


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
    darkest = float(values.min()) if values.size else 0.0
    is_rounded = value_properties.contrast > 1 and bool(np.all(abs(values - np.rint(values)) < 1e-3))
    return ValueScale(
        darkest,
        value_properties.contrast,
        is_rounded,
        value_properties.alterations.low,
        value_properties.alterations.high,
    )


def _first_with_enough(choices: list[Array], enough: float) -> Array:
    return next((choice for choice in choices if np.count_nonzero(choice) >= enough), choices[-1])


def _tissue(sample: BlockSample, offset: float | None) -> Array:
    """Soft tissue in CT. Elsewhere all but the darkest blocks, since a background has less noise than the object."""
    means, everything = sample.means - (offset or 0), np.ones(len(sample.places), bool)
    if offset is None:
        low, high = np.percentile(means, [2, 95])
        has_background = high - low > 0.1 * sample.scale.contrast
        choices = [means > low + 0.2 * (high - low)] if has_background else []
    else:
        choices = [(means > low) & (means < SOFT_TISSUE[1]) for low in (SOFT_TISSUE[0], BODY)]
    return _first_with_enough([*choices, everything], max(2, 0.02 * len(means)))


def _places(planes: list[Array], shape: tuple[int, int, int], contrast: float) -> Array:
    """Of many blocks every second or third is read, and fewer in the background. The map is filled in between."""
    probe, y, x = np.indices(shape)
    if probe.size <= _ALL_BLOCKS or min(planes[0].shape) < BLOCK:
        return np.argwhere(probe >= 0)
    pixels = np.array([plane[2 : shape[1] * BLOCK : 4, 2 : shape[2] * BLOCK : 4] for plane in planes])
    pixels = pixels.reshape(shape[0], shape[1], 4, shape[2], 4).swapaxes(2, 3).reshape(*shape, -1)
    counts = np.count_nonzero(~np.isnan(pixels), axis=-1)
    means, is_known = np.nansum(pixels, axis=-1) / np.maximum(counts, 1), counts > 0
    if not is_known.any():
        return np.argwhere(probe >= 0)
    is_object = is_known & (means > np.percentile(means[is_known], 2) + 0.08 * contrast)
    is_object = is_object if is_object.sum() > 0.02 * is_known.sum() else is_known
    stride = np.clip(round(is_object.sum() / _ENOUGH_BLOCKS), 1, _WIDEST_STRIDE)
    wider = round(3 * stride * np.sum(is_known & ~is_object) / is_object.sum())
    strides = np.where(is_object, stride, np.clip(wider, stride, _WIDEST_STRIDE_IN_BACKGROUND))
    return np.argwhere(is_known & ((probe + x + y * np.rint(np.sqrt(strides))) % strides == 0))


def sample_blocks(planes: list[Array], following: list[Array] | None, value_properties: ValueProperties) -> BlockSample:
    shape = (len(planes), max(1, planes[0].shape[0] // BLOCK), max(1, planes[0].shape[1] // BLOCK))
    places, scale = _places(planes, shape, value_properties.contrast), _scale(planes, value_properties)

    def read(some: Array) -> Array:
        each = [(k, *some[some[:, 0] == k, 1:].T) for k in np.unique(some[:, 0])]
        own = np.concatenate([blocks_at(planes[k], y, x) for k, y, x in each])
        after = np.concatenate([blocks_at(following[k], y, x) for k, y, x in each]) if following else None
        with np.errstate(all="ignore"):
            return block_features(own, after, scale)

    found = np.concatenate([read(some) for some in np.array_split(places, -(-len(places) // _AT_ONCE))])
    visible = found[:, OPEN] - found[:, CLIPPED]
    is_live = ~is_flat(found) & (visible >= _LEAST_OPEN) & np.isfinite(found).all(1)
    kept = _first_with_enough([is_live & (found[:, OPEN] > 0.6) & (visible > 0.25), is_live], _FEW)
    sample = BlockSample(found[kept].reshape(-1, FEATURES), places[kept], shape, scale)
    if kept.any():
        sample.descriptions[:, IS_TISSUE] = _tissue(sample, value_properties.offset)
    return sample
