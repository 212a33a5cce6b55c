"""How wide the noise's grain is, and a lattice that samples a plane once for each grain."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
# A Laplacian over twice the distance is 4 times as large on a smooth image, and as large in white noise. On CT as
# it is reconstructed it is 1.3 to 2.1 times as large. So the grain is the distance at which that growth falls to:
_GROWTH = 2.2
_GROWTH_IN_BLOCKS = {16: 2.1, 8: 1.75}  # by their size: they hold no anatomy, and have lost their trend
_LEVELLED = 1.95  # at twice that distance. Growth that goes on is anatomy's
_SURELY_RESAMPLED = 2.6  # at one pixel
_NARROWEST = 1.15
_SAMPLES, _FEWEST_SAMPLES = 4000, 150


class Lattice(NamedTuple):
    """The rows and columns, whole or fractional, at which a plane is measured."""

    y: Array
    x: Array
    grain: float = 1.0  # in pixels
    repeats_pixels: bool = False
    is_smooth: bool = False  # more so than any scan as it is reconstructed

    @staticmethod
    def whole(shape: tuple[int, ...]) -> "Lattice":
        return Lattice(np.arange(shape[0]), np.arange(shape[1]))

    def sample(self, plane: Array) -> Array:
        if self.grain == 1:
            return plane[self.y[0] : self.y[-1] + 1, self.x[0] : self.x[-1] + 1]
        return _cubic(_cubic(plane, self.y).T, self.x).T

    def within(self, is_open: Array, block: int) -> "Lattice":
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


def _laplacian_size(planes: list[Array], points: list[Array], lag: int) -> float:
    sizes = []
    for plane, (y, x) in zip(planes, points, strict=True):
        fits = (y >= lag) & (y < plane.shape[0] - lag) & (x >= lag) & (x < plane.shape[1] - lag)
        y, x = y[fits], x[fits]
        sizes.append(
            abs(plane[y - lag, x] + plane[y + lag, x] + plane[y, x - lag] + plane[y, x + lag] - 4 * plane[y, x])
        )
    known = np.sort(np.concatenate(sizes))
    known = known[~np.isnan(known)]
    # The mean of the smaller ones: edges do not move it, and rounded values do not make it jump.
    return float(known[: int(0.7 * len(known))].mean(dtype=float)) if len(known) >= _FEWEST_SAMPLES else np.nan


def _width(planes: list[Array], floor: float) -> tuple[float, bool]:
    """And whether the image is smooth from pixel to pixel."""
    random, points = np.random.default_rng(0), []
    for plane in planes:
        places = np.flatnonzero(plane > floor)
        places = random.choice(places, min(len(places), _SAMPLES)) if len(places) > _SAMPLES else places
        points.append(np.array(np.unravel_index(np.sort(places), plane.shape)))

    def growth(lag: int) -> float:
        with np.errstate(invalid="ignore", divide="ignore"):
            return float(np.divide(_laplacian_size(planes, points, 2 * lag), _laplacian_size(planes, points, lag)))

    first = before = growth(1)
    # Rounding to whole numbers adds white noise, which hides a wide grain at the shortest distances.
    is_rounded = all(np.array_equal(plane[*at], np.rint(plane[*at])) for plane, at in zip(planes, points, strict=True))
    if is_rounded and _laplacian_size(planes, points, 1) < 1.3 and growth(3) > _GROWTH:
        before = np.inf
    for last, lag in pairwise(_LAGS):
        if not before > _GROWTH:
            break
        now = growth(lag) if lag > 2 or np.isfinite(before) else np.inf
        if now <= _GROWTH:
            width = float(np.interp(_GROWTH, [now, min(before, 4.0)], [lag, last]))
            is_noise = first > _SURELY_RESAMPLED or not growth(round(2 * width)) > _LEVELLED
            return width if width >= _NARROWEST and is_noise else 1.0, first > _SURELY_RESAMPLED
        before = now
    return 1.0, first > _SURELY_RESAMPLED


def _distinct(planes: list[Array]) -> Array:
    """The rows that are no copy of the one before, as nearest-neighbour resampling makes."""
    differs = np.zeros(len(planes[0]) - 1, bool)
    varies = differs.copy()
    for plane in planes:
        differs |= (abs(plane[1:] - plane[:-1]) > 0).any(1)
        varies |= np.count_nonzero(abs(plane[1:, 1:] - plane[1:, :-1]) > 0, axis=1) >= 12
    return np.flatnonzero(np.append(True, differs | ~varies))


def plain_lattice(planes: list[Array]) -> Lattice:
    """Every pixel, or one of each that is repeated."""
    shape, planes = planes[0].shape, planes[:: -(-len(planes) // 3)]
    y = _distinct(planes) if min(shape) >= 16 else np.arange(shape[0])
    if len(y) < shape[0] / _NARROWEST and len(x := _distinct([plane.T for plane in planes])) < shape[1] / _NARROWEST:
        return Lattice(y, x, round(float(np.sqrt(shape[0] * shape[1] / (len(y) * len(x)))), 2), repeats_pixels=True)
    return Lattice.whole(shape)


def has_fine_grain(blocks: Array) -> bool:
    """Whether these blocks of plain noise need no coarser lattice."""

    def size(lag: int) -> float:
        inner = slice(lag, -lag)
        around = blocks[:, 2 * lag :, inner] + blocks[:, : -2 * lag, inner]
        around += blocks[:, inner, 2 * lag :] + blocks[:, inner, : -2 * lag]
        return float(np.mean(abs(around - 4 * blocks[:, inner, inner])))

    return size(2) < _GROWTH_IN_BLOCKS[blocks.shape[-1]] * size(1)


def wide_lattice(planes: list[Array], floor: float) -> Lattice:
    """One sample for each grain. Only values above `floor` count."""
    shape, planes = planes[0].shape, planes[:: -(-len(planes) // 4)]
    width, is_smooth = _width(planes, floor)
    if (grain := round(width, 2)) == 1:
        return Lattice.whole(shape)._replace(is_smooth=is_smooth)
    # Half a step apart, since interpolation leaves more noise at some pixels than between them.
    return Lattice(
        np.arange(0, shape[0] - 0.999, grain), np.arange(grain / 2, shape[1] - 0.999, grain), grain, False, is_smooth
    )
