"""What the noise network is told of each block: its spectrum, and how evenly its roughness is spread.

Noise is equally rough everywhere in a block, and anatomy is not. All sizes are logarithms, and are later taken
relative to one another, so neither the scale nor the offset of the values matters.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import single_thread_matmul

BLOCK = 16
_PIXELS = BLOCK * BLOCK
_BANDS, _WIDE_BANDS = (0, 1, 2, 4, 7, 11, 16), (0, 2, 5, 10, 16)
_RANKS = [0, 3, 8, 15]  # of a block's 16 cells, from the quietest
_FLOOR = 1e-6  # of the contrast: float32 holds nothing finer

# The columns of a description. The sizes come first.
_IN_PLANE = (len(_BANDS) - 1) ** 2 - 1 + 5 * len(_RANKS) + (len(_WIDE_BANDS) - 1) ** 2
_SIZES = _IN_PLANE + (len(_WIDE_BANDS) - 1) ** 2 + 2 * len(_RANKS)
_YARDSTICK = (len(_BANDS) - 1) ** 2 - 1 + len(_RANKS) + 1  # a quiet cell's Laplacian over two pixels
MEAN, _SKEW, _TAILS, OPEN, CLIPPED, _HAS_NEXT, _STEP, _IS_CT, _HOUNSFIELD, IS_SMALL, IS_TISSUE = range(
    _SIZES, _SIZES + 11
)
FEATURES = IS_TISSUE + 1


class ValueScale(NamedTuple):
    """What is known of all the values."""

    darkest: float
    contrast: float
    is_rounded: bool
    low: float  # the limits to which they were clipped
    high: float
    is_ct: bool  # so that `darkest` is air, and the contrast that of water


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
    """A row for each block. `following` holds the same blocks of the next plane. The last two are left at 0."""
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
    if scale.is_ct:
        result[:, _IS_CT], result[:, _HOUNSFIELD] = 1, np.clip(0.5 * np.arcsinh(10 * (result[:, MEAN] - 1)), -2, 2)
    return result


def is_flat(descriptions: Array) -> Array:
    """With no roughness at all in most of the block."""
    return np.asarray(descriptions[:, _YARDSTICK + 2] < np.log(4 * _FLOOR))


def normalised_features(groups: Array) -> tuple[Array, Array]:
    """The network's input for (groups, blocks, features), and the logarithm of each group's unit of size."""
    # From the tissue alone, since what lies around it may have far less noise.
    counts = (groups[..., IS_TISSUE] > 0) | ~groups[..., IS_TISSUE].any(1, keepdims=True)
    yardsticks = np.sort(np.where(counts, groups[..., _YARDSTICK + 1], np.inf), axis=1)
    unit = yardsticks[np.arange(len(groups)), 2 * counts.sum(1) // 5] - np.float32(1.2)
    inputs = groups.copy()
    inputs[..., :_SIZES] = 0.6 * np.clip(groups[..., :_SIZES] - unit[:, None, None] - 0.5, -5, 5)
    inputs[..., _IN_PLANE:_SIZES] *= groups[..., _HAS_NEXT, None]
    inputs[..., MEAN] = 0.5 * np.arcsinh(groups[..., MEAN] * np.exp(-unit)[:, None]) - 1
    inputs[..., _STEP] = np.arcsinh(groups[..., _STEP] * np.exp(-unit)[:, None])
    inputs[..., OPEN] = 3 * (1 - groups[..., OPEN])
    inputs[..., CLIPPED] *= 3
    return inputs, unit
