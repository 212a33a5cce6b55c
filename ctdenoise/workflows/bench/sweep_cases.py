"""Seeded images like MR and micro-CT, with their truth. The noise network was trained on none of this code's output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, special

from ctdenoise.image.volume import Array

_SHAPE = (12, 112, 112)


class SweepCase(NamedTuple):
    noisy: Array
    truth: Array
    structure: str
    size: float  # of its parts, in voxels
    noise: str
    alteration: str


def _waves(size: float, random: Generator) -> list[Array]:
    """Three phases, along axes that are turned at random and gently bent."""
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
    phases = np.einsum("ij,j...->i...", turn * np.pi / size, np.indices(_SHAPE))
    return [phases[k] + 1.5 * np.sin(phases[k - 1] / 4.3 + random.uniform(0, 6)) for k in range(3)]


def _gyroid(size: float, random: Generator) -> Array:
    a, b, c = _waves(1.5 * size, random)
    return np.asarray(abs(np.sin(a) * np.cos(b) + np.sin(b) * np.cos(c) + np.sin(c) * np.cos(a)) < 0.6)


def _balls(size: float, random: Generator) -> Array:
    is_centre = random.random(_SHAPE) < random.uniform(0.4, 1.5) / (4.2 * size**2 * min(size, 9))
    return np.asarray(ndimage.distance_transform_edt(~is_centre) <= size)


def _rods(size: float, random: Generator) -> Array:
    a, b, c = map(np.cos, _waves(1.5 * size, random))
    return np.asarray(np.maximum(a + b > 1.2, 0.6 * (b - c > 1.3)))


def _folds(size: float, random: Generator) -> Array:
    """A head: white matter, a folded cortex, fluid and a bright scalp."""
    a, b, c = _waves(1.5 * size, random)
    radius = np.hypot(*(np.indices(_SHAPE)[1:] - 55.5)) / 52
    depth = np.sin(a + 1.7 * np.sin(b)) + 0.7 * np.sin(c + a / 2) + 3 * (0.6 - radius)
    brain = np.array([0.12, 0.5, 0.8])[np.digitize(depth, [-0.9, 0.2])]
    return np.select([radius < 0.85, radius < 0.92, radius < 1], [brain, 0.05, 1.0], 0.0)


def _bricks(size: float, random: Generator) -> Array:
    a, b, c = (np.floor(each / np.pi).astype(int) % 11 for each in _waves(2 * size, random))
    return np.asarray(random.random((11, 11, 11))[a, b, c])


def _weave(size: float, random: Generator) -> Array:
    """With no edge and no flat place."""
    a, b, c = _waves(size, random)
    return np.asarray(0.5 + 0.3 * np.sin(a) * np.sin(b) + 0.2 * np.sin(c / 1.7))


_STRUCTURES = {"gyroid": _gyroid, "balls": _balls, "rods": _rods, "folds": _folds, "bricks": _bricks, "weave": _weave}


def _part_of(scan: Array, random: Generator) -> Array:
    """Smoothed, to leave little of its own noise, and scaled to about 0..1."""
    starts = [int(random.beta(3, 3) * max(0, have - want)) for have, want in zip(scan.shape, _SHAPE, strict=True)]
    part = np.nan_to_num(scan[tuple(slice(at, at + size) for at, size in zip(starts, _SHAPE, strict=True))])
    return np.asarray(ndimage.gaussian_filter((part - part.min()) / (np.ptp(part) or 1), 0.7))


def _with_noise(truth: Array, kind: str, sd: float, random: Generator) -> Array:
    noise = random.standard_normal(truth.shape)
    if kind == "rician":
        return np.asarray(np.hypot(truth + sd * noise, sd * random.standard_normal(truth.shape)))
    if kind == "counts":
        return np.asarray(random.poisson((truth + 0.3) / sd**2) * sd**2 - 0.3)
    if kind == "blurred":
        noise = ndimage.gaussian_filter(noise, random.uniform(0.4, 0.8))
    elif kind == "back-projected":
        fine, coarse = (ndimage.gaussian_filter(noise, (0, width, width)) for width in (random.uniform(0.4, 0.8), 2.5))
        noise = fine - 0.7 * coarse
    elif kind == "uneven":
        noise *= np.linspace(0.6, 1.4, truth.shape[1])[:, None]
    return np.asarray(truth + sd * noise / noise.std())


def _zero_filled(image: Array, amount: float) -> Array:
    spectrum, sides = fft.fftshift(fft.fft2(image[:, 20:-20, 20:-20]), (1, 2)), round(10 + 30 * amount)
    padded = np.pad(spectrum, ((0, 0), (sides, sides), (sides, sides)))
    return np.asarray(abs(fft.ifft2(fft.ifftshift(padded, (1, 2)))) * padded.size / spectrum.size)


def _enlarged(image: Array, amount: float, order: int) -> Array:
    return np.array([ndimage.zoom(plane, 1.3 + 1.5 * amount, order=order) for plane in image[:, 24:-24, 24:-24]])


def _binned(image: Array) -> Array:
    depth, rows, width = (size // 2 for size in image.shape)
    return np.asarray(image[: 2 * depth, : 2 * rows, : 2 * width].reshape(depth, 2, rows, 2, width, 2).mean((1, 3, 5)))


def _stripped(image: Array, amount: float) -> Array:
    y, x = np.indices(image.shape[1:]) / np.array(image.shape[1:])[:, None, None] - 0.5
    return np.asarray(image * (np.hypot(y, x) < 0.2 + 0.2 * amount))


# Each is done to the noisy image and to its truth alike. The amount is from 0 to 1.
_ALTERATIONS: dict[str, Callable[[Array, float], Array]] = {
    "none": lambda image, amount: image,
    "moved": lambda image, amount: ndimage.shift(image, 0.3 + 0.2 * amount, order=1, mode="nearest"),
    "turned": lambda image, amount: ndimage.rotate(image, 3 + 30 * amount, (1, 2), False, order=1),
    "zero-filled": _zero_filled,
    "enlarged": lambda image, amount: _enlarged(image, amount, 1 if int(100 * amount) % 2 else 3),
    "repeated": lambda image, amount: _enlarged(image, amount, 0),
    "binned": lambda image, amount: _binned(image),
    "stripped": _stripped,
    "clipped": lambda image, amount: np.clip(image, 0.15 + 0.2 * amount, 1.0),
    "small": lambda image, amount: image[:, 20 : 44 + int(30 * amount), 20 : 44 + int(30 * amount)],
    "one plane": lambda image, amount: image[len(image) // 2 :][:1],
}


def sweep_case(seed: int, scan: Array | None = None) -> SweepCase:
    """With a `scan`, the structure is a part of it."""
    random = np.random.default_rng([seed, 2026])
    structure, alteration = str(random.choice(list(_STRUCTURES))), str(random.choice(list(_ALTERATIONS)))
    noise = str(random.choice(["white", "rician", "counts", "blurred", "back-projected", "uneven"]))
    size, sd = np.exp(random.uniform(np.log([1.5, 0.004]), np.log([10, 0.25])))
    if scan is None:
        truth = ndimage.gaussian_filter(_STRUCTURES[structure](size, random).astype(float), random.uniform(0.5, 1.2))
    else:
        structure, size, truth = "scan", np.nan, _part_of(scan, random)
        sd = max(sd, 0.02)  # well above what is left of its own noise
    floor = random.choice([0.0, 0.25])
    truth = truth + (floor if noise == "rician" else np.float64(0.25))
    amount, noisy = random.random(), _with_noise(truth, noise, sd, random)
    noisy, truth = (170 * _ALTERATIONS[alteration](each, amount) for each in (noisy, truth))
    if random.random() < 0.4:  # as 8 bits store it
        noisy, alteration = np.rint(noisy), f"{alteration}, rounded"
    return SweepCase(noisy.astype(np.float32), truth.astype(np.float32), structure, float(size), noise, alteration)


def edge_case(degrees: float, sd: float, blur: float, pixel: float, step: float) -> SweepCase:
    """CT of a sharp, straight wall in little noise, as deep-learning reconstruction gives. Its normal leaves the plane
    for angles above 90°."""
    random, shape = np.random.default_rng([round(10 * degrees), 2026]), (10, 128, 128)
    z, y, x = (np.indices(shape) - np.array(shape)[:, None, None, None] / 2) * np.array([step / pixel, 1, 1])[
        :, None, None, None
    ]
    turn, tilt = np.radians(degrees), np.radians(max(0.0, degrees - 90))
    depth = (x * np.cos(turn) + y * np.sin(turn)) * np.cos(tilt / 2) + z * np.sin(tilt / 2)
    truth = -1000 + 1100 * special.ndtr((24 - abs(depth % 80 - 40)) / blur)
    noisy = np.rint(_with_noise(truth, "back-projected", sd, random))
    return SweepCase(noisy.astype(np.float32), truth.astype(np.float32), "edge", blur, "back-projected", "none")
