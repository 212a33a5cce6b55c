"""Scenes whose noise differs manyfold from place to place: radiographs, mammograms, emission scans and maps."""

import numpy as np
from scipy import ndimage

from ctdenoise.image.volume import Array
from ctdenoise.noise.features import BLOCK
from ctdenoise.training.noise.patterns import coloured_noise, noise_spectrum, outline, slow_field
from ctdenoise.training.noise.structures import Structure, log_uniform, smooth_field


def brightness_gain(clean: Array, random: np.random.Generator) -> Array:
    """The SD as some function of the value, which is 1 in the middle of the brighter part."""
    low, high = np.percentile(clean[:, ::3, ::3], [0.5, 99.5])
    share = np.clip((clean - low) / (high - low + 1e-6), 0, 1.5)
    if random.random() < 0.3:  # as after a logarithm, or a display's curve
        gain = np.exp(random.uniform(-2.5, 1.5) * share + random.normal(0, 1.2) * (share - 0.5) ** 2)
    else:
        gain = (share + log_uniform(random, 0.003, 0.5)) ** random.choice([0.5, 0.5, random.uniform(0.2, 1)])
    return np.asarray(gain / np.median(gain[share >= min(0.2, share.max())]), np.float32)


def _detector_noise(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    return coloured_noise(shape, noise_spectrum(shape[1:], random.random() < 0.1, random), 0, random)


def _depth_and_ramp(plane: tuple[int, ...], random: np.random.Generator) -> tuple[Array, float]:
    """The distance inward from the skin, and that over which the object reaches its thickness, in pixels."""
    if random.random() < 0.25:
        return outline(plane, random) + random.choice([0, 15, 30, 80]), log_uniform(random, 6, 45)
    # Blocks from all over a large image.
    (y, x), ramp = np.indices(plane), log_uniform(random, 40, 400)
    counts = (-(-plane[0] // BLOCK), -(-plane[1] // BLOCK))
    starts = ramp * random.uniform(-random.uniform(0, 1), log_uniform(random, 1.2, 5), counts)
    start, turn = (each[y // BLOCK, x // BLOCK] for each in (starts, random.uniform(0, 2 * np.pi, counts)))
    return start + (y % BLOCK) * np.sin(turn) + (x % BLOCK) * np.cos(turn), ramp


def radiograph(material: Array, random: np.random.Generator) -> Array:
    """The noisy planes and the clean ones, of a limb or a breast with `material` in it."""
    plane = material.shape[1:]
    depth, ramp = _depth_and_ramp(plane, random)
    inward = np.clip(depth / ramp, 0, 1)
    parts = material.mean(0) - material.mean()
    tissue = smooth_field(plane, log_uniform(random, 3, 40), random, random.uniform(1.1, 2))
    bones = np.tanh(smooth_field(plane, random.uniform(8, 20), random) * log_uniform(random, 0.5, 12))
    anatomy = (
        tissue + random.choice([0, 0, 0.5, 2]) * parts / (parts.std() + 1e-6) + random.choice([0, 0, 2, 8]) * bones
    )
    anatomy = ndimage.gaussian_filter(anatomy, random.uniform(0.5, 1.5))
    anatomy = np.broadcast_to(anatomy / anatomy.std(), (3, *plane))
    noise, contrast = _detector_noise(anatomy.shape, random), log_uniform(random, 0.01, 0.3)
    sd = contrast * log_uniform(random, 0.05, 2)
    if random.random() < 0.5:  # processed: its contrast and noise fade together towards the skin
        least = log_uniform(random, 0.03, 0.6)
        gain = (least + (1 - least) * inward ** random.uniform(1, 3)) * (depth > 0)
        clean = (depth > 0) * (random.uniform(0.05, 0.9) + np.sqrt(inward)) + contrast * gain * anatomy
        return np.array([clean + sd * gain * noise, clean], np.float32)
    counts = np.exp(-random.uniform(0.5, 4) * np.sqrt(inward) * (1 + contrast * anatomy))
    local = sd * np.sqrt(counts * np.median(counts) + random.choice([0, 0.01]) * np.median(counts) ** 2)
    if random.random() < 0.5:
        return np.array([counts + local * noise, counts], np.float32)
    # Stored as a logarithm, or as the power that a display wants.
    power, sign = random.choice([0.01, 0.01, random.uniform(0.01, 0.7)]), random.choice([-1, 1])
    clean = sign * counts**power / power
    return np.array([clean + noise * local * counts ** (power - 1), clean] - clean.min(), np.float32)


def emission(anatomy: Structure, random: np.random.Generator) -> Array:
    """As PET, SPECT or a map of perfusion: strong, smooth noise that grows with the value, and little around it."""
    plane, blur = anatomy.data.shape[1:], random.uniform(0.5, 1.5)
    clean = np.maximum(anatomy.data - np.percentile(anatomy.data, random.uniform(0, 20)), 0)
    clean = clean / (clean.max() + 1e-6) + random.choice([0, random.uniform(0.1, 0.6)])
    if random.random() < 0.7:
        clean = clean * (outline(plane, random) > 0)
    clean = ndimage.gaussian_filter(clean, (0.4, *[blur * random.uniform(1, 1.8)] * 2))
    gain = noise_spectrum(plane, random.random() < 0.7, random)
    noise = coloured_noise(clean.shape, gain, random.choice([0, random.uniform(0, 0.6)]), random)
    noise = ndimage.gaussian_filter(noise, (0, blur, blur))
    local = brightness_gain(clean, random) * np.exp(0.1 * slow_field(plane, random))
    noisy = clean + log_uniform(random, 0.03, 0.4) * np.percentile(clean, 85) * local * noise / noise.std()
    return np.array([abs(noisy) if random.random() < 0.5 else noisy, clean], np.float32)


def with_quiet_region(layers: Array, is_ct: bool, random: np.random.Generator) -> Array:
    """A part of the noisy and the clean planes is a constant that hardly ripples, as resampled padding is."""
    noisy, clean = layers[:2]
    depth, low, high = outline(noisy.shape[1:], random), clean.min(), clean.max()
    below = (
        random.choice([-1000, -1024, -2000, -2048, -3024]) if is_ct else low - random.choice([0, 0.3]) * (high - low)
    )
    value, most = (below, 70) if random.random() < 0.8 else (random.uniform(low, high), 30)
    is_quiet = depth < np.percentile(depth, random.uniform(4, most))
    ripple = np.std(noisy - clean) * log_uniform(random, 0.002, 0.25) * _detector_noise(noisy.shape, random)
    layers = np.where(is_quiet, np.float32(value), layers)
    layers[0] += is_quiet * ripple
    return layers
