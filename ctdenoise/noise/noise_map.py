"""A smooth map of the noise, kept as a coarse grid."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array

_STEPS_IN_OCTAVE = 24


def _neighbourhood(grid: Array) -> Array:
    padded = np.pad(grid, ((0, 0), (1, 1), (1, 1)), mode="edge")
    _, rows, columns = grid.shape
    return np.stack([padded[:, y : y + rows, x : x + columns] for y in range(3) for x in range(3)], axis=-1)


def _blurred(grid: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        index = np.arange(grid.shape[axis])
        before, after = (grid.take(index + shift, axis, mode="clip") for shift in (-1, 1))
        grid = 0.5 * grid + 0.25 * (before + after)
    return grid


def smooth_grid(ratios: Array) -> Array:
    """From each block's noise over the level, NaN where unknown, to a full and smooth grid."""
    around = np.sort(_neighbourhood(np.log(ratios)))
    known = np.count_nonzero(~np.isnan(around), axis=-1)
    medians = np.take_along_axis(around, (np.maximum(known - 1, 0) // 2)[..., None], -1)[..., 0]
    total, weight = np.nan_to_num(medians) * known, known.astype(float)
    for axes in ((0, 1, 2), (1, 2)):
        total, weight = _blurred(total, axes), _blurred(weight, axes)
    # Far from any measurement the map fades to the level.
    return np.exp(total / (weight + 0.05)).astype(np.float32)


def _interpolate(grid: Array, positions: Array, axis: int) -> Array:
    first = positions.astype(int)
    near, far = grid.take(first, axis), grid.take(np.minimum(first + 1, grid.shape[axis] - 1), axis)
    return np.asarray(near + (positions - first).astype(np.float32).reshape(-1, *[1] * (2 - axis)) * (far - near))


class Knots(NamedTuple):
    """A map in few enough bytes for a report. Stored reports rely on what these numbers mean."""

    steps: Array  # int8: the logarithm of the SD over the level
    # For each axis, the voxel at which each knot lies. Evenly spaced knots give only the first and the last.
    centres: tuple[tuple[float, ...], ...]

    @staticmethod
    def of(grid: Array, axis: int, probes: list[int], rows: Array, columns: Array, block: int) -> "Knots":
        """`grid` has a plane for each probe along `axis`, and a value for each block of these rows and columns."""
        centres = [
            tuple(np.interp(np.array([0.5, count - 0.5]) * block - 0.5, np.arange(len(at)), at).round(2).tolist())
            for at, count in zip((rows, columns), grid.shape[1:], strict=True)
        ]
        centres.insert(axis, tuple(probes))
        steps = np.clip(np.rint(_STEPS_IN_OCTAVE * np.log2(grid)), -127, 127).astype(np.int8)
        return Knots(np.ascontiguousarray(np.moveaxis(steps, 0, axis)), tuple(centres))

    def places(self, axis: int) -> Array:
        given, count = self.centres[axis], self.steps.shape[axis]
        return np.array(given) if len(given) == count else np.linspace(given[0], given[-1], count)

    def coarser(self) -> "Knots":
        """With a third fewer knots along the axis that has the most."""
        axis = int(np.argmax(self.steps.shape))
        old = self.places(axis)
        new = np.linspace(old[0], old[-1], 2 * len(old) // 3)
        steps = np.rint(_interpolate(self.steps.astype(np.float32), np.interp(new, old, np.arange(len(old))), axis))
        centres = (*self.centres[:axis], (float(old[0]), float(old[-1])), *self.centres[axis + 1 :])
        return Knots(steps.astype(np.int8), centres)


@dataclass(frozen=True)
class NoiseMap:
    grid: Array
    positions: tuple[Array, ...]  # of each plane, row and column in the grid
    knots: Knots | None = None  # that it was made from

    @staticmethod
    def through(knots: Knots, shape: tuple[int, ...]) -> "NoiseMap":
        positions = tuple(
            np.interp(np.arange(size), knots.places(axis), np.arange(knots.steps.shape[axis])).astype(np.float32)
            for axis, size in enumerate(shape)
        )
        return NoiseMap(np.exp2(knots.steps / _STEPS_IN_OCTAVE).astype(np.float32), positions, knots)

    @staticmethod
    def uniform(shape: tuple[int, ...]) -> "NoiseMap":
        return NoiseMap.through(Knots(np.zeros((1, 1, 1), np.int8), ((0,),) * 3), shape)

    def along_x(self, power: float) -> Array:
        """The grid to a power, with a value for every column."""
        return _interpolate(self.grid**power, self.positions[2], 2).astype(np.float32)

    def cropped(self, box: tuple[slice, ...]) -> "NoiseMap":
        """Only the knots that the box needs."""
        inner = [places[side] for places, side in zip(self.positions, box, strict=True)]
        knots = tuple(slice(int(places[0]), int(places[-1]) + 2) for places in inner)
        return NoiseMap(self.grid[knots], tuple(places - side.start for places, side in zip(inner, knots, strict=True)))

    def planes(self, z0: int, z1: int) -> Array:
        return self.box(np.s_[z0:z1, :, :])

    def across(self, axis: int, place: int, stride: int = 1) -> Array:
        """One plane, along any axis."""
        sides = tuple(slice(place, place + 1) if k == axis else slice(None, None, stride) for k in range(3))
        return self.box(sides).squeeze(axis)

    def box(self, sides: tuple[slice, ...]) -> Array:
        z, y, x = (places[side] for places, side in zip(self.positions, sides, strict=True))
        return _interpolate(_interpolate(_interpolate(self.grid, z, 0), x, 2), y, 1)
