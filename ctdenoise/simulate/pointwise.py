"""Noise that each voxel gets by itself: Gaussian, Poisson, Rician, or salt and pepper."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ctdenoise.image.volume import Array
from ctdenoise.noise.brightness import NoiseCurve


class ValueStatistics(NamedTuple):
    """Of the voxels of an image that are not NaN."""

    low: float
    high: float
    mean: float
    mean_square: float

    @staticmethod
    def of(planes: Iterable[Array]) -> "ValueStatistics":
        low, high, count, total, squares = np.inf, -np.inf, 0, 0.0, 0.0
        for plane in planes:
            known = plane[~np.isnan(plane)].astype(float)
            low, high = min(low, known.min(initial=np.inf)), max(high, known.max(initial=-np.inf))
            count, total, squares = count + known.size, total + known.sum(), squares + np.square(known).sum()
        return ValueStatistics(float(low), float(high), total / count, squares / count)

    def density_for(self, variance: float) -> float:
        """The share of salt and pepper that adds this variance."""
        own = max(0.0, self.mean_square - self.mean**2)
        spread = own + ((self.mean - self.low) ** 2 + (self.mean - self.high) ** 2) / 2
        return min(1.0, variance / spread) if self.high > self.low else 0.0


@dataclass(frozen=True)
class PointwiseNoise:
    model: str
    values: ValueStatistics
    density: float = 0.0
    curve: NoiseCurve | None = None  # that Gaussian noise follows

    def gain(self, plane: Array) -> Array:
        """The curve at the local mean, so that a voxel's own noise does not decide how much more it gets."""
        assert self.curve
        is_known = ~np.isnan(plane)
        total, count = (ndimage.uniform_filter(each, 3) for each in (np.nan_to_num(plane), is_known.astype("f4")))
        return np.exp(self.curve.log_at(total / np.maximum(count, 0.1)))

    def _salt_and_pepper(self, shape: tuple[int, ...], random: np.random.Generator) -> Array:
        """−1 for pepper, 1 for salt, and 0 elsewhere."""
        chance = random.random(shape)
        return np.where(chance < self.density, np.where(chance < self.density / 2, -1.0, 1.0), 0.0)

    def noise(self, plane: Array, sd: float, seed: list[int]) -> Array:
        """What to add to the plane."""
        gain = self.gain(plane) if self.curve else 1.0
        random, plane, (low, high, mean, _) = np.random.default_rng(seed), np.nan_to_num(plane), self.values
        if self.model == "salt-pepper":
            flecks = self._salt_and_pepper(plane.shape, random)
            return np.where(flecks, np.where(flecks < 0, low, high) - plane, 0)
        if self.model == "poisson" and sd > 0 and mean > (dark := min(low, 0.0)):
            # Values stand for counts, and a pixel of the mean value gets the asked SD.
            per_count = max(sd**2 / (mean - dark), (high - dark) * 1e-15)
            counts = np.maximum(plane.astype(float) - dark, 0) / per_count
            return np.asarray((random.poisson(counts) - counts) * per_count)
        real = sd * random.standard_normal(plane.shape)
        if self.model == "rician":
            return np.asarray(np.hypot(plane + real, sd * random.standard_normal(plane.shape)) - plane)
        return np.asarray(gain * real)
