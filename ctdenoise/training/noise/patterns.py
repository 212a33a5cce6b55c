"""Random outlines, slow changes and textures of noise, from which scenes are made."""

import numpy as np
from scipy import fft

from ctdenoise.image.volume import Array
from ctdenoise.training.noise.structures import log_uniform


def slow_field(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """One plane that changes over tens of pixels, with an SD of about 1."""
    y, x = (np.cos(np.outer(np.arange(size), random.uniform(0, 0.07, 4)) + 7 * random.random(4)) for size in shape)
    return np.asarray(y @ random.normal(0, 0.5, (4, 4)) @ x.T, np.float32)


def outline(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """The distance inward from the rim of a blob, in pixels."""
    y, x = np.indices(shape, np.float32) - (np.array(shape) * random.uniform(0.35, 0.65, 2))[:, None, None]
    radius = min(shape) * random.uniform(0.2, 0.6)
    return np.asarray(radius * (1 + 0.1 * slow_field(shape, random)) - np.hypot(y * random.uniform(0.8, 1.25), x))


def noise_spectrum(shape: tuple[int, ...], is_tomography: bool, random: np.random.Generator) -> Array:
    """Amplitudes, in the order of a real FFT."""
    y, x = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    radius = np.hypot(y, x)
    if is_tomography:
        ramp = np.sqrt(radius + random.uniform(0.002, 0.06))
        window = np.exp(-((radius / log_uniform(random, 0.2, 0.8)) ** random.uniform(1.5, 4)))
        angle = np.arctan2(y, x) - random.choice([0, np.pi / 2, random.uniform(0, np.pi)]) + random.normal(0, 0.15)
        streaks = np.exp(random.choice([0.2, 0.7, 1.6]) * random.random() * np.cos(2 * angle))
        if random.random() < 0.2:  # an iterative reconstruction or a filter took most of the fine noise
            kept = random.uniform(0.08, 0.7)
            ramp *= kept + (1 - kept) * np.exp(-((radius / random.uniform(0.07, 0.22)) ** 2))
        return np.asarray(ramp * (window + random.uniform(0, 0.04)) * streaks)
    if random.random() < 0.5:
        return np.ones_like(radius)
    if random.random() < 0.5:
        return np.asarray(
            np.exp(-2 * (np.pi * random.uniform(0.2, 1.1) * np.hypot(y * random.uniform(0.5, 1), x)) ** 2)
        )
    return np.asarray(1 / (1 + np.exp((radius - random.uniform(0.35, 0.55)) / random.uniform(0.02, 0.15))))


def coloured_noise(shape: tuple[int, ...], gain: Array, along_z: float, random: np.random.Generator) -> Array:
    noise = random.standard_normal(shape, np.float32)
    for z in range(1, len(noise)):
        noise[z] = along_z * noise[z - 1] + np.sqrt(1 - along_z**2) * noise[z]
    if np.ptp(gain) > 0:
        noise = fft.irfft2(fft.rfft2(noise) * gain.astype(np.float32), shape[1:])
    return np.asarray(noise / noise.std())
