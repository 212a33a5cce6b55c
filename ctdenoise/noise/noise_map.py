"""A smooth map of the noise, kept as a coarse grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctdenoise.image.volume import Array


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


def _interpolate(grid: Array, positions: Array, axis: int) -> Array:
    first = positions.astype(int)
    near, far = grid.take(first, axis), grid.take(np.minimum(first + 1, grid.shape[axis] - 1), axis)
    return np.asarray(near + (positions - first).astype(np.float32).reshape(-1, *[1] * (2 - axis)) * (far - near))


@dataclass(frozen=True)
class NoiseMap:
    grid: Array
    positions: tuple[Array, ...]  # of each plane, row and column in the grid

    @staticmethod
    def over(grid: Array, shape: tuple[int, ...], axis: int, places: tuple[Any, ...], block: int) -> "NoiseMap":
        """`grid` has a plane for each probe along `axis`. `places` are those of the probes, rows and columns."""
        sizes = (shape[axis], *np.delete(shape, axis))
        through, *in_plane = (
            np.interp(np.arange(size), at, np.arange(len(at))) for size, at in zip(sizes, places, strict=True)
        )
        positions = [
            np.clip((at + 0.5) / block - 0.5, 0, n - 1) for at, n in zip(in_plane, grid.shape[1:], strict=True)
        ]
        positions.insert(axis, through)
        return NoiseMap(np.moveaxis(grid, 0, axis), tuple(each.astype(np.float32) for each in positions))

    @staticmethod
    def uniform(shape: tuple[int, ...]) -> "NoiseMap":
        return NoiseMap(np.ones((1, 1, 1), np.float32), tuple(np.zeros(size, np.float32) for size in shape))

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
