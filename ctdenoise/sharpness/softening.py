"""Give a slice a softer kernel: estimate what the scanner clipped, and multiply its spectrum by a ratio of MTFs.

Stored reports repeat their runs with these steps.
"""

from collections.abc import Iterable

import numpy as np
from scipy import fft, ndimage, special

from ctdenoise.image.volume import Array
from ctdenoise.noise.alterations import window_sum
from ctdenoise.noise.model import AIR
from ctdenoise.sharpness.curve import SharpnessCurve

PLANES_IN_USE = 4  # by each thread
_MOST_GAIN = 1.3  # a soft kernel may lift coarse detail a little more than a sharp one does
_WINDOW, _BLOCK, _BAND = 7, 8, 20.0  # pixels, pixels and HU
_FINEST = 64  # steps in one HU. Rounding to them leaves flat regions exactly flat

# By the count of clipped pixels in a window: the normal density at the floor, and how many SDs they lay below it.
_SHARES = np.arange(1, _WINDOW**2 - 1) / _WINDOW**2
_DENSITY = np.exp(-(special.ndtri(_SHARES) ** 2) / 2) / np.sqrt(2 * np.pi)
_DEPTH = special.ndtri(_SHARES) + _DENSITY / _SHARES
_DENSITY, _DEPTH = (np.pad(each, (1, 2)).astype(np.float32) for each in (_DENSITY, _DEPTH))


def clipping_floor(planes: Iterable[Array], offset: float) -> float:
    """The lowest value that the scanner stores, or −∞ if the air does not reach it."""
    values = np.concatenate([plane[::3].ravel() for plane in planes])
    lowest = float(np.fmin.reduce(values))
    return lowest if abs(lowest - offset - AIR) < 60 and np.mean(values == lowest) > 2e-4 else -np.inf


def _block_sums(plane: Array) -> Array:
    rows, width = (-(-size // _BLOCK) for size in plane.shape)
    if plane.shape != (rows * _BLOCK, width * _BLOCK):
        plane = np.pad(plane, ((0, -len(plane) % _BLOCK), (0, -plane.shape[1] % _BLOCK)))
    strips = plane.reshape(rows, _BLOCK, -1).sum(1, dtype=np.float32)
    return np.asarray(strips.reshape(rows, width, _BLOCK).sum(2))


def _on_pixels(blocks: Array, shape: tuple[int, ...]) -> Array:
    return blocks.repeat(_BLOCK, 1).repeat(_BLOCK, 0)[: shape[0], : shape[1]]


def unclip(plane: Array, floor: float, out: Array) -> None:
    """Clipped pixels get the value that they had on average. The count just above the floor tells the noise's SD."""
    is_clipped = plane == floor
    counts = window_sum(np.pad(is_clipped, _WINDOW // 2, mode="edge").view(np.uint8), _WINDOW)
    densities, in_band = (
        ndimage.uniform_filter(_block_sums(each), 5)
        for each in (_DENSITY.take(counts), (plane <= floor + _BAND) & ~is_clipped)
    )
    sds = _on_pixels(_BAND * densities / (in_band + 0.1), plane.shape)
    np.subtract(plane, sds * _DEPTH.take(counts * is_clipped), out=out)


def gains(own: SharpnessCurve, target: SharpnessCurve, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Array:
    """For a plane's cosine transform. The curves' tails are unsure, so the gain only falls there."""
    down, across = (np.arange(count) / (2 * count * size) for count, size in zip(shape, spacing, strict=True))
    radii = np.hypot(down[:, None], across)
    frequencies = np.linspace(0, radii.max(), 500)
    logs = np.minimum(target.log_at(frequencies) - own.log_at(frequencies), np.log(_MOST_GAIN))
    logs[frequencies > target.f50] = np.minimum.accumulate(logs[frequencies > target.f50])
    return np.asarray(np.exp(np.maximum(np.interp(radii, frequencies, logs), -20)), np.float32)


def _without_gaps(plane: Array, is_closed: Array) -> Array:
    """Closed pixels get the mean of the nearest block that has open ones."""
    sums, counts = _block_sums(np.where(is_closed, 0, plane)), _block_sums(~is_closed)
    nearest = tuple(ndimage.distance_transform_edt(counts == 0, return_distances=False, return_indices=True))
    return np.where(is_closed, _on_pixels(sums[nearest] / np.maximum(counts[nearest], 1), plane.shape), plane)


def soften(plane: Array, gain: Array, out: Array) -> None:
    """Closed pixels stay so."""
    is_closed = np.isnan(plane)
    spectrum = fft.dctn(_without_gaps(plane, is_closed) if is_closed.any() else plane)
    spectrum *= (gain - 1) * _FINEST
    np.add(plane, np.rint(fft.idctn(spectrum, overwrite_x=True)) / _FINEST, out=out)
