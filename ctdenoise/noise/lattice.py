"""The places at which a plane is measured: one for each grain of its noise."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array

NARROWEST_GRAIN = 1.15  # pixels. Anything finer counts as 1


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
