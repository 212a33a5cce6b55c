"""A channelised Hotelling observer, which tells how well a known structure can be detected."""

import numpy as np
from numpy.polynomial import laguerre

from ctdenoise.image.volume import Array

CHANNELS = 5
_RESAMPLES = 200


def channels(halves: tuple[int, int], steps: tuple[float, ...], width: float) -> Array:
    """(pixels, 6): an orthonormal basis of five Laguerre-Gauss channels and a constant."""
    y, x = (np.arange(-half, half + 1) * step for half, step in zip(halves, steps, strict=True))
    argument = (2 * np.pi * (y[:, None] ** 2 + x**2) / width**2).ravel()
    shapes = np.exp(-argument / 2)[:, None] * laguerre.lagvander(argument, CHANNELS - 1)
    return np.asarray(np.linalg.qr(np.column_stack([shapes, np.ones_like(argument)]))[0])


def d_prime(absent: Array, present: Array) -> Array:
    """From the channels' responses, as (..., site, channel), without and with the structure: d′² = Δᵀ C⁻¹ Δ."""
    means = [responses.mean(-2, keepdims=True) for responses in (absent, present)]
    change, spread = means[1] - means[0], np.concatenate([absent - means[0], present - means[1]], -2)
    covariance = spread.mT @ spread / (spread.shape[-2] - 2)
    squared = change @ np.linalg.pinv(covariance, hermitian=True) @ change.mT
    return np.asarray(np.sqrt(np.maximum(0.0, squared[..., 0, 0])))


def resamples(count: int) -> Array:
    """Sites drawn with replacement, for bootstrap intervals. The first row is all of them."""
    return np.vstack([np.arange(count), np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))])


def interval(estimates: list[float] | Array) -> tuple[float, float, float]:
    """The estimate, and its 95% interval, from one value for each row of `resamples`."""
    low, high = np.percentile(estimates[1:], [2.5, 97.5])
    return float(estimates[0]), float(low), float(high)
