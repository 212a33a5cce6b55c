"""CT with a known kernel, made without ctdenoise."""

import numpy as np

import ctdenoise

SPACING = (1.0, 0.7, 0.7)


def blurred(values, f50, spacing=SPACING):
    """By a Gaussian MTF."""
    down, across = np.fft.fftfreq(values.shape[1], spacing[1]), np.fft.rfftfreq(values.shape[2], spacing[2])
    gain = 0.5 ** ((down[:, None] ** 2 + across**2) / f50**2)
    return np.fft.irfft2(np.fft.rfft2(values) * gain, values.shape[1:]).astype("f4")


def body(f50, noise=0, depth=4, slope=0.0, blanket=0, seed=0):
    """An oval of fat with skin, drawn on a finer grid. Its noise has passed through the same kernel."""
    y, x = (np.indices((576, 576), "f4") - 287.5) * SPACING[1] / 3
    planes = []
    for z in range(depth if slope else 1):
        inside = (1 - np.hypot(y / 50, x / 58)) * 54 - slope * z
        cloth = blanket * ((inside > -3) & (y < 0))
        planes.append(np.select([inside > 1.6, inside > 0], [-100, 50], cloth - 1000))
    values = blurred(np.array(planes), f50, np.divide(SPACING, 3))[:, 1::3, 1::3]
    grain = blurred(np.random.default_rng(seed).normal(size=(depth, 192, 192)), f50)
    return values + grain * np.float32(noise / grain.std())


def as_volume(values):
    return ctdenoise.Volume.from_array(np.asarray(values, "f4"), SPACING)
