"""What a pipeline may have done to a scan's values: filled a region with a constant, or clipped them to a window."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import cut_into_blocks

_PATCH = 5  # pixels on the side of a square that noise never leaves flat
_LEAST_FILL, _LEAST_CLIPPED = 0.01, 0.001  # shares of the voxels
_MOST_CLIPPED = 0.7  # of a block that is still measured
_SCORES = np.linspace(-2.5, 2.5, 51)
_SHARES = np.array([NormalDist().cdf(score) for score in _SCORES])
# How far the clipped values lie beyond the limit on average, in SDs, when that share of them is clipped.
_BEYOND = _SCORES + np.array([NormalDist().pdf(score) for score in _SCORES]) / _SHARES


class Alterations(NamedTuple):
    fills: tuple[float, ...] = ()
    low: float = -math.inf  # the limits that cut into the noise
    high: float = math.inf

    @property
    def is_clipped(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def filled(self, planes: Array) -> Array | None:
        """The voxels in flat patches of a fill. Each plane is judged by itself."""
        if not self.fills or min(planes.shape[1:]) < _PATCH:
            return None
        flags = np.zeros(planes.shape, bool)
        for plane, own in zip(planes, flags, strict=True):
            for fill in self.fills:
                own |= _patches(plane == fill)
        return flags

    def unclipped(self, planes: Array, sd: float) -> Array:
        """Clipped voxels at the value that they had on average, judged by how many around them are clipped too."""
        result = planes.astype(np.float32)
        for plane in result:
            for limit, side in ((self.low, -1), (self.high, 1)):
                if (flags := plane == limit).any():
                    plane[flags] = limit + side * sd * np.interp(_local_share(flags)[flags], _SHARES, _BEYOND)
        return result

    def completed(self, plane: Array, size: int) -> Array:
        """For measuring. In each block, the clipped voxels continue the normal distribution of the others."""
        if not self.is_clipped:
            return plane
        blocks = cut_into_blocks(plane, size)
        values = blocks.reshape(-1, size * size)
        around = cut_into_blocks(window_sum(np.pad(np.nan_to_num(plane), 1, mode="edge"), 3), size).reshape(
            values.shape
        )
        scores = np.array([NormalDist().inv_cdf((rank + 0.5) / size**2) for rank in range(size**2)], np.float32)
        scores = scores[np.argsort(np.lexsort((around, values)))]
        is_free = (values != self.low) & (values != self.high)
        count = np.maximum(is_free.sum(1, keepdims=True), 1)
        score_gaps, value_gaps = (each - np.sum(each * is_free, 1, keepdims=True) / count for each in (scores, values))
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = np.sum(is_free * score_gaps * value_gaps, 1) / np.sum(is_free * score_gaps**2, 1)
        values = np.where(is_free, values, values - value_gaps + slope[:, None] * score_gaps)
        values[count[:, 0] < (1 - _MOST_CLIPPED) * size**2] = np.nan
        rows, columns = blocks.shape[:2]
        return values.reshape(blocks.shape).swapaxes(1, 2).reshape(rows * size, columns * size).astype(np.float32)


def window_sum(plane: Array, size: int) -> Array:
    """Over each whole square."""
    for _ in range(2):
        plane = sum(plane[k : len(plane) - size + 1 + k] for k in range(size)).T  # type: ignore[union-attr]
    return plane


def _local_share(flags: Array) -> Array:
    return window_sum(np.pad(flags, 3, mode="edge").view(np.uint8), 7) / np.float32(49)


def _whole_squares(flags: Array) -> Array:
    """At the first corner of each square of `_PATCH` that is all set."""
    for step in (1, 1, 2):
        flags = flags[step:] & flags[:-step]
        flags = flags[:, step:] & flags[:, :-step]
    return flags


def _patches(flags: Array) -> Array:
    """Those of the flags that lie in a whole square, or up to two pixels from one, as a ragged outline does."""
    near = ~np.pad(_whole_squares(flags), _PATCH + 1)
    for step in (1, 1, 2, 4):
        near = near[step:] & near[:-step]
        near = near[:, step:] & near[:, :-step]
    return np.asarray(flags & ~near)


def _fills(planes: list[Array]) -> tuple[float, ...]:
    if min(planes[0].shape) < _PATCH:
        return ()
    found, samples = [], 0
    for plane in planes:
        rows, columns = (size // _PATCH for size in plane.shape)
        squares = plane[: rows * _PATCH, : columns * _PATCH].reshape(rows, _PATCH, columns, _PATCH)
        y, x = np.nonzero(squares[:, 0, :, 0] == squares[:, -1, :, -1])
        likely = squares[y, :, x].reshape(len(y), _PATCH**2)
        found.append(likely[np.all(likely == likely[:, :1], axis=1), 0])
        samples += rows * columns
    values, counts = np.unique(np.concatenate(found), return_counts=True)
    return tuple(float(values[k]) for k in np.argsort(-counts)[:3] if counts[k] > max(1, _LEAST_FILL * samples))


def _is_limit(sample: Array, limit: float, inward: int) -> bool:
    """Short runs at the extreme value, which a fill does not have, far outnumber the voxels at the next value."""
    at = sample == limit
    is_free = ~at & ~np.isnan(sample)
    scattered = np.count_nonzero(is_free[:, :-4] & at[:, 1:-3] & (is_free[:, 2:-2] | is_free[:, 3:-1] | is_free[:, 4:]))
    others = sample[is_free]
    if scattered < max(8, _LEAST_CLIPPED * others.size):
        return False
    following = others.min() if inward > 0 else others.max()
    # Clipping leaves values right beside the limit. Salt and pepper lie apart.
    is_beside = np.mean(abs(others - limit) < 0.05 * np.ptp(others)) > 0.002
    # Where much is clipped, most of it lies in long runs, and the next value is common too.
    margin = 1 if at.mean() > 0.2 else 2
    return bool(is_beside and scattered > margin * np.count_nonzero(others == following))


def find_alterations(planes: list[Array], air: float | None) -> Alterations:
    """`air` is its value in CT. Scanners clip there themselves, far from any tissue, so that does not count."""
    sample = np.concatenate([plane[:: max(1, plane.size * len(planes) // 200_000)] for plane in planes])
    if np.isnan(sample).all():
        return Alterations()
    low, high = float(np.nanmin(sample)), float(np.nanmax(sample))
    has_low = (air is None or low > air + 50) and _is_limit(sample, low, 1)
    return Alterations(_fills(planes), low if has_low else -math.inf, high if _is_limit(sample, high, -1) else math.inf)
