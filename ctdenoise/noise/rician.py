"""Magnitude MR: its noise is weaker in dark tissue, and raises the mean there."""

from functools import cache

import numpy as np

from ctdenoise.image.volume import Array

_SIGNALS = np.linspace(0, 12, 241)  # in noise SDs; beyond them the mean is √(signal² + 1)


@cache
def _means() -> Array:
    """Of the Rice distribution, for each of the signals."""
    from scipy.special import i0e, i1e

    quarter = _SIGNALS**2 / 4
    return np.asarray(np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter)))


def sd_share(mean: Array, level: float) -> Array:
    """The magnitude's SD over that of the complex noise: from 0.655 in the background to 1."""
    return np.asarray(np.interp(mean / level, _means(), np.sqrt(_SIGNALS**2 + 2 - _means() ** 2)))


def with_bias(signal: Array, level: Array) -> Array:
    """The mean of the magnitude."""
    ratio = signal / level
    return np.asarray(level * np.where(ratio < _SIGNALS[-1], np.interp(ratio, _SIGNALS, _means()), np.hypot(ratio, 1)))


def without_bias(smooth: Array, level: float) -> Array:
    """The signal whose magnitude has this mean."""
    mean = smooth / np.float32(level)
    with np.errstate(invalid="ignore"):
        signal = np.where(mean < _means()[-1], np.interp(mean, _means(), _SIGNALS), np.sqrt(mean**2 - 1))
    return np.asarray(level * signal, np.float32)
