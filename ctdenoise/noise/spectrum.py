"""The noise power spectrum of detrended square regions."""

import numpy as np

from ctdenoise.image.volume import Array


def power_spectrum(regions: Array, spacing: tuple[float, ...]) -> Array:
    """In value² mm², in the FFT's order. Its integral over frequency is the variance."""
    power = np.mean(abs(np.fft.fft2(regions.astype(float))) ** 2, axis=0)
    return np.asarray(power * spacing[0] * spacing[1] / power.size)


def radial_spectrum(regions: Array, spacing: tuple[float, ...]) -> tuple[Array, Array]:
    """Frequencies in 1/mm up to Nyquist, and the mean power in each ring."""
    size = regions.shape[-1]
    radius = np.hypot(np.fft.fftfreq(size, spacing[0])[:, None], np.fft.fftfreq(size, spacing[1]))
    step = 1 / (size * max(spacing))
    rings, count = np.rint(radius / step).astype(int).ravel(), size // 2 + 1
    power = np.bincount(rings, power_spectrum(regions, spacing).ravel())[:count] / np.bincount(rings)[:count]
    return np.arange(count) * step, power


def mean_frequency(frequency: Array, power: Array) -> float:
    return float(frequency @ power / power.sum()) if power.sum() > 0 else float("nan")
