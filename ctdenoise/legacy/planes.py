"""What versions 1 to 3 did to a plane: find alterations, sample it, cut it into blocks, and smooth a map."""

import math
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
SOFT_TISSUE, BODY = (-30.0, 400.0), -300.0  # HU
MAD_TO_SD = 1.4826
_ONE_THREAD = 2**18  # multiplications
_PATCH = 5  # pixels on the side of a square that noise never leaves flat
_LEAST_FILL, _LEAST_CLIPPED = 0.01, 0.001  # shares of the voxels
_MOST_CLIPPED = 0.7  # of a block that is still measured
NARROWEST_GRAIN = 1.15  # pixels. Anything finer counts as 1
_SIGNALS = np.linspace(0, 12, 241)  # in noise SDs; beyond them the mean is √(signal² + 1)


def cut_into_blocks(plane: Array, size: int) -> Array:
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
    values -= single_thread_matmul(single_thread_matmul(values, trends.T), trends)
    values *= (1 - len(trends) / size**2) ** -0.5
    return values.reshape(blocks.shape)


def single_thread_matmul(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, in pieces so small that BLAS starts no threads, which would fight ours."""
    flat, count = rows.reshape(-1, len(matrix)), max(1, _ONE_THREAD // matrix.size)
    result, whole = np.empty((len(flat), matrix.shape[1]), np.result_type(rows, matrix)), len(flat) // count * count
    pieces = flat[:whole].reshape(-1, count, len(matrix))
    np.matmul(pieces, matrix, out=result[:whole].reshape(-1, count, matrix.shape[1]))
    np.matmul(flat[whole:], matrix, out=result[whole:])
    return result.reshape(*rows.shape[:-1], matrix.shape[1])


def mean_product(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...yx,...yx->...", a, b) / (a.shape[-1] * a.shape[-2]))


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

    def completed(self, plane: Array, size: int) -> Array:
        """For measuring. In each block, the clipped voxels continue the normal distribution of the others."""
        if not self.is_clipped:
            return plane
        blocks = cut_into_blocks(plane, size)
        values = blocks.reshape(-1, size * size)
        around = cut_into_blocks(_window_sum(np.pad(np.nan_to_num(plane), 1, mode="edge"), 3), size).reshape(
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


def _window_sum(plane: Array, size: int) -> Array:
    """Over each whole square."""
    for _ in range(2):
        plane = sum(plane[k : len(plane) - size + 1 + k] for k in range(size)).T  # type: ignore[union-attr]
    return plane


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
    return bool(is_beside and scattered > 2 * np.count_nonzero(others == following))


def find_alterations(planes: list[Array], air: float | None) -> Alterations:
    """`air` is its value in CT. Scanners clip there themselves, far from any tissue, so that does not count."""
    sample = np.concatenate([plane[:: max(1, plane.size * len(planes) // 200_000)] for plane in planes])
    if np.isnan(sample).all():
        return Alterations()
    low, high = float(np.nanmin(sample)), float(np.nanmax(sample))
    has_low = (air is None or low > air + 50) and _is_limit(sample, low, 1)
    return Alterations(_fills(planes), low if has_low else -math.inf, high if _is_limit(sample, high, -1) else math.inf)


class SamplingLattice(NamedTuple):
    """The rows and columns, whole or fractional, at which a plane is measured."""

    y: Array
    x: Array
    grain: float = 1.0  # in pixels
    repeats_pixels: bool = False

    @staticmethod
    def whole(shape: tuple[int, ...]) -> "SamplingLattice":
        return SamplingLattice(np.arange(shape[0]), np.arange(shape[1]))

    @staticmethod
    def at_grain(shape: tuple[int, ...], grain: float) -> "SamplingLattice":
        if grain == 1:
            return SamplingLattice.whole(shape)
        # Half a step apart, since interpolation leaves more noise at some pixels than between them.
        return SamplingLattice(
            np.arange(0, shape[0] - 0.999, grain), np.arange(grain / 2, shape[1] - 0.999, grain), grain
        )

    def sample(self, plane: Array) -> Array:
        if self.grain == 1:
            return plane[self.y[0] : self.y[-1] + 1, self.x[0] : self.x[-1] + 1]
        return _cubic(_cubic(plane, self.y).T, self.x).T

    def within(self, is_open: Array, block: int) -> "SamplingLattice":
        """Only the box around the open pixels, with whole blocks in its middle."""

        def inner(places: Array, flags: Array) -> Array:
            kept = np.flatnonzero(flags[np.rint(places).astype(int)])
            if len(kept) < block:
                return places
            spare = (kept[-1] + 1 - kept[0]) % block
            return places[kept[0] + spare // 2 : kept[-1] + 1]

        return self._replace(y=inner(self.y, np.any(is_open, axis=1)), x=inner(self.x, np.any(is_open, axis=0)))


def _cubic(plane: Array, places: Array) -> Array:
    """Catmull-Rom interpolation between rows. Unlike a linear one, it keeps the variance of smooth noise."""
    first = places.astype(int)
    t = (places - first).astype(np.float32)[:, None]
    a, b, c, d = (plane[np.clip(first + k, 0, len(plane) - 1)] for k in (-1, 0, 1, 2))
    a, c, d = a - b, c - b, d - b
    return np.asarray(b + 0.5 * t * (c - a + t * (2 * a + 4 * c - d + t * (d - a - 3 * c))))


def _distinct(planes: list[Array]) -> Array:
    """The rows that are no copy of the one before, as nearest-neighbour resampling makes."""
    differs = np.zeros(len(planes[0]) - 1, bool)
    varies = differs.copy()
    for plane in planes:
        differs |= (abs(plane[1:] - plane[:-1]) > 0).any(1)
        varies |= np.count_nonzero(abs(plane[1:, 1:] - plane[1:, :-1]) > 0, axis=1) >= 12
    return np.flatnonzero(np.append(True, differs | ~varies))


def plain_lattice(planes: list[Array]) -> SamplingLattice:
    """Every pixel, or one of each that is repeated."""
    shape, planes = planes[0].shape, planes[:: -(-len(planes) // 3)]
    y = _distinct(planes) if min(shape) >= 16 else np.arange(shape[0])
    if (
        len(y) < shape[0] / NARROWEST_GRAIN
        and len(x := _distinct([plane.T for plane in planes])) < shape[1] / NARROWEST_GRAIN
    ):
        return SamplingLattice(
            y, x, round(float(np.sqrt(shape[0] * shape[1] / (len(y) * len(x)))), 2), repeats_pixels=True
        )
    return SamplingLattice.whole(shape)


def _neighbourhood(grid: Array) -> Array:
    padded = np.pad(grid, ((0, 0), (1, 1), (1, 1)), mode="edge")
    _, rows, columns = grid.shape
    return np.stack([padded[:, y : y + rows, x : x + columns] for y in range(3) for x in range(3)], axis=-1)


def blurred(grid: Array, axes: tuple[int, ...], step: int = 1) -> Array:
    for axis in axes:
        index = np.arange(grid.shape[axis])
        before, after = (grid.take(index + shift, axis, mode="clip") for shift in (-step, step))
        grid = 0.5 * grid + 0.25 * (before + after)
    return grid


def smooth_grid(ratios: Array) -> Array:
    """From each block's noise over the level, NaN where unknown, to a full and smooth grid."""
    around = np.sort(_neighbourhood(np.log(ratios)))
    known = np.count_nonzero(~np.isnan(around), axis=-1)
    medians = np.take_along_axis(around, (np.maximum(known - 1, 0) // 2)[..., None], -1)[..., 0]
    total, weight = np.nan_to_num(medians) * known, known.astype(float)
    for axes in ((0, 1, 2), (1, 2)):
        total, weight = blurred(total, axes), blurred(weight, axes)
    # Far from any measurement the map fades to the level.
    return np.exp(total / (weight + 0.05)).astype(np.float32)


@cache
def _means() -> Array:
    """Of the Rice distribution, for each of the signals."""
    from scipy.special import i0e, i1e

    quarter = _SIGNALS**2 / 4
    return np.asarray(np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter)))


def sd_share(mean: Array, level: float) -> Array:
    """The magnitude's SD over that of the complex noise: from 0.655 in the background to 1."""
    return np.asarray(np.interp(mean / level, _means(), np.sqrt(_SIGNALS**2 + 2 - _means() ** 2)))
