"""Measure the noise along each ray of a CT slice, and even it out.

A ray through the shoulders or the hips keeps few photons, and its noise lies along its whole length. A filter that sees
twenty pixels takes such a streak for an edge, but the whole ray tells them apart. So the residual of a rough filter is
split by direction into wedges of its spectrum. Where a wedge varies more along a ray than is usual in the slice, the
excess is taken off the image.
"""

import math
import threading
from functools import cache
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import LANES, aligned_floats, as_input, whole_vectors
from ctdenoise.noise.blocks import single_thread_matmul
from ctdenoise.noise.model import NoiseModel, ValueProperties
from ctdenoise.system.resources import Workers

# Stored reports repeat their runs with these numbers, so another design needs another value of `destreak`.
WEDGES, REACH = 6, 4
KAPPA, TIME_STEP, STEPS = 2.6, 0.2, 8  # of the rough filter. The first is in median differences between neighbours
EDGE = 6.0  # times κ: a larger step is anatomy, and its surroundings say nothing of the rays
RAY, RAY_BLUR = 4.0, 2.0  # a ray's width in pixels, and the Gaussian between rays in rays
FEWEST = 8.0  # voxels, at which a ray's own variance counts for half beside the usual one
POWER = 0.7  # of the variances. At 0.5 every ray would be left with the usual noise, and at 1 the error is least
PEAK = 12.0  # usual SDs of one wedge. A voxel that stands this far above its surroundings loses half as much
STRONG_STREAKS = 1.8  # the ratio from which evening them out pays
PLANES_IN_USE = 4  # by each thread

_ANGLES = (np.arange(WEDGES) + 0.5) * np.pi / WEDGES
_SMALLEST_SIDE, _MEASURED_PLANES = 16, 3


@cache
def wedge_filters() -> Array:
    """One for each direction. Their spectra overlap as cos², and together they change nothing."""
    y, x = np.meshgrid(*[np.fft.fftfreq(63)] * 2, indexing="ij")
    apart = (np.arctan2(y, x) - _ANGLES[:, None, None] + np.pi / 2) % np.pi - np.pi / 2
    wedges = np.where(abs(apart) < np.pi / WEDGES, np.cos(apart * WEDGES / 2) ** 2, 0)
    wedges[:, 0, 0] = 1 / WEDGES
    offsets = np.arange(-REACH, REACH + 1)
    window = np.sqrt(np.cos(np.pi * offsets / (2 * REACH + 3)))
    return np.asarray(np.fft.ifft2(wedges).real[:, offsets[:, None], offsets] * np.outer(window, window))


@cache
def _taps() -> Array:
    """Of one quadrant. The kernel adds each voxel on an axis to itself, so those count half."""
    own, mirrored = (each[: WEDGES // 2, REACH:, REACH:] for each in (wedge_filters(), wedge_filters()[::-1]))
    halves = np.array([0.5, *[1] * REACH])
    parts = np.concatenate([own + mirrored, own - mirrored]) / 2 * np.outer(halves, halves)
    return np.ascontiguousarray(np.moveaxis(parts, 0, -1), np.float32)


class _Rays(NamedTuple):
    """Each wedge has a table of its diagonals, one pixel apart along x, and the tables follow one another."""

    shifts: Array  # for each row and wedge, where the row's first voxel falls
    places: Array  # for each entry, its distance across the rays, in rays that are numbered through all wedges
    blur: Array

    @staticmethod
    def across(rows: int, width: int) -> "_Rays":
        steps = np.rint(np.outer(np.arange(rows), np.tan(_ANGLES))).astype(np.int64)
        steps -= steps.min(0)
        lengths, count = steps.max(0) + whole_vectors(width), int(math.hypot(rows, width + LANES) / RAY) + 3
        places = [k * count + np.arange(n) * abs(np.cos(_ANGLES[k])) / RAY for k, n in enumerate(lengths)]
        blur = np.exp(-0.5 * (np.subtract.outer(np.arange(count), np.arange(count)) / RAY_BLUR) ** 2)
        return _Rays(steps + np.cumsum(lengths) - lengths, np.concatenate(places), np.where(blur > 1e-4, blur, 0))

    def variances(self, tables: Array) -> tuple[Array, Array]:
        """Of each ray, and how many voxels went into it."""
        rays, count = np.rint(self.places).astype(int), len(self.blur)
        sums = np.array([np.bincount(rays, each, WEDGES * count) for each in tables.reshape(2, -1)])
        squares, counts = single_thread_matmul(sums.reshape(-1, count), self.blur).reshape(2, -1)
        return squares / np.maximum(counts, 1e-9), counts


def _quantiles(values: Array, weights: Array, shares: list[float]) -> Array:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return np.asarray(values[order][np.searchsorted(below, np.multiply(shares, below[-1]))])


class StreakFilter:
    """For planes of one shape, in which NaN marks what is closed. Any number of threads may use it."""

    def __init__(self, shape: tuple[int, ...], value_properties: ValueProperties) -> None:
        rows, width = shape
        self._grid, self._rays = (rows, width, whole_vectors(width) + 2 * LANES), _Rays.across(rows, width)
        self._floor, self._fills = np.float32(value_properties.object_floor), value_properties.alterations.fills
        self._area = (rows + 2 * REACH + 1) * self._grid[2]
        self._at = np.array([*(k * self._area + REACH * self._grid[2] for k in range(3)), 3 * self._area]) + LANES
        self._local = threading.local()

    def _inside(self, place: int) -> Array:
        rows, width, pitch = self._grid
        return np.asarray(self._local.memory[self._at[place] :][: rows * pitch].reshape(rows, pitch)[:, :width])

    def _kappa(self, image: Array) -> float:
        """From the plane itself, since the noise of the shoulders can be several times that of the scan."""
        step = max(1, len(image) // 64)
        own = image[:-1:step, :-1]
        is_object = own > self._floor
        rises = abs(np.concatenate([(each - own)[is_object] for each in (image[1::step, :-1], image[:-1:step, 1:])]))
        rises = rises[~np.isnan(rises)]
        return KAPPA * float(np.partition(rises, len(rises) // 2)[len(rises) // 2]) if len(rises) else 0.0

    def _measure(self, plane: Array) -> tuple[Array, Array] | None:
        """The rays' variances and counts. It leaves the plane and its residual in this thread's memory."""
        from ctdenoise.kernels.streaks import rough_residual, sum_along_rays

        if not hasattr(self._local, "memory"):
            self._local.memory = aligned_floats(3 * self._area + (2 * REACH + 2) * self._grid[2])
            self._local.memory[: 2 * self._area] = np.nan
        memory, image = self._local.memory, self._inside(0)
        image[:] = plane
        for fill in self._fills:
            image[plane == fill] = np.nan
        if min(plane.shape) < _SMALLEST_SIDE or not 0 < (kappa := self._kappa(image)) < 1e15:
            return None
        tables = np.zeros(2 * len(self._rays.places), np.float32)
        numbers = np.float32(1 / kappa), np.float32(TIME_STEP), STEPS // 2, np.float32(1 / (EDGE * kappa)), self._floor
        rough_residual(memory, self._at, self._grid, *numbers)
        sum_along_rays(memory, self._at, self._grid, _taps(), self._rays.shifts, tables)
        variances, counts = self._rays.variances(tables)
        return (variances, counts) if counts.any() and np.isfinite(variances).all() else None

    def ratio(self, plane: Array) -> float:
        """The 90th percentile of the rays' variances over their median. NaN where there is nothing to measure."""
        usual, high = _quantiles(*found, [0.5, 0.9]) if (found := self._measure(plane)) else (0, 0)
        return float(high / usual) if usual else math.nan

    def apply(self, plane: Array, out: Array) -> None:
        """Keeps the plane's mean. Fills stay, and so do its extremes, which is where a scanner clips."""
        from ctdenoise.kernels.streaks import add_change, remove_wedges

        if not (found := self._measure(plane)) or not (usual := _quantiles(*found, [0.5])[0]):
            out[:] = plane
            return
        variances, counts = found
        variances = (counts * variances + FEWEST * usual) / (counts + FEWEST)
        shares = np.interp(self._rays.places, np.arange(len(counts)), 1 - np.minimum(1, usual / variances) ** POWER)
        limits, sums = (np.fmin.reduce(plane, None), np.fmax.reduce(plane, None)), np.zeros((2, self._grid[2]), "f4")
        over_peak = np.float32(1 / (PEAK * np.sqrt(usual)))
        where = self._local.memory, self._at, self._grid
        remove_wedges(*where, _taps(), self._rays.shifts, shares.astype("f4"), *limits, over_peak, sums.ravel())
        change, count = sums[:, : self._grid[1]].sum(1, dtype=float)
        add_change(*where, np.float32(change / max(1, count)), as_input(plane), out)


def streak_ratio(model: NoiseModel, workers: Workers) -> float | None:
    """The median over a few of the probes. None but for CT with noise."""
    if model.value_properties.offset is None or not model.level:
        return None
    probes = list(model.probes.values())
    count, streaks = min(_MEASURED_PLANES, len(probes)), StreakFilter(probes[0].shape, model.value_properties)
    ratios = workers.map(streaks.ratio, [probes[int((k + 0.5) * len(probes) / count)] for k in range(count)])
    return None if np.isnan(ratios).all() else round(float(np.nanmedian(ratios)), 3)
