"""A smooth map of the noise, kept as a coarse grid."""

from dataclasses import dataclass

import numpy as np

from ctdenoise.image.volume import Array


def _neighbourhood(grid: Array) -> Array:
    padded = np.pad(grid, ((0, 0), (1, 1), (1, 1)), mode="edge")
    _, rows, columns = grid.shape
    return np.stack([padded[:, y : y + rows, x : x + columns] for y in range(3) for x in range(3)], axis=-1)


def _blurred(grid: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        index = np.arange(grid.shape[axis])
        before, after = (grid.take(np.maximum(index - 1, 0), axis), grid.take(np.minimum(index + 1, index[-1]), axis))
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


@dataclass(frozen=True)
class Field:
    grid: Array
    positions: tuple[Array, ...]  # of each plane, row and column in the grid

    @staticmethod
    def over(grid: Array, shape: tuple[int, ...], planes: list[int], block: int) -> "Field":
        z = np.interp(np.arange(shape[0]), planes, np.arange(len(planes)))
        in_plane = [np.clip((np.arange(shape[a]) + 0.5) / block - 0.5, 0, grid.shape[a] - 1) for a in (1, 2)]
        return Field(grid, tuple(axis.astype(np.float32) for axis in (z, *in_plane)))

    @staticmethod
    def uniform(shape: tuple[int, ...]) -> "Field":
        return Field.over(np.ones((1, 1, 1), np.float32), shape, [0], 1)

    def along_x(self, power: float) -> Array:
        """The grid to a power, with a value for every column."""
        return _interpolate(self.grid**power, self.positions[2], 2).astype(np.float32)

    def planes(self, z0: int, z1: int) -> Array:
        grid = _interpolate(self.grid, self.positions[0][z0:z1], 0)
        return _interpolate(_interpolate(grid, self.positions[2], 2), self.positions[1], 1)
