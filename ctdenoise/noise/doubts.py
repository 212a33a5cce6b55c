"""Where a noise model cannot be trusted, each with its cause and remedy."""

import numpy as np

from ctdenoise.image.volume import Header
from ctdenoise.noise.model import Doubt, NoiseModel

_GIVE_LEVEL = "Measure the SD in a uniform region, and give it with --noise."
_FEWEST_PIXELS = 2000  # of plain noise; with fewer, the level is often off by over a quarter
_SMALL_BODY, _COARSE_PIXEL = 150, 1.3  # pixels, mm
LEAST_WHITENESS = 0.08  # half that of the smoothest scans as they are reconstructed
_NARROW_WINDOW, _NARROW_CONTRAST = 25.0, 7.0  # noise SDs
_AIR = -900.0  # HU, at most

FINE_TEXTURE = Doubt(
    "The image's fine texture cannot be told from noise, as is common in MR. The level was taken from the finest "
    f"detail alone, which is right only for white noise. {_GIVE_LEVEL}"
)


def _body_width(model: NoiseModel) -> int | None:
    """In pixels, for an object with background on both sides; None for a crop."""
    plane, offset = list(model.probes.values())[len(model.probes) // 2], model.material.offset
    if np.isnan(plane).all():
        return None
    is_body = plane > (np.nanmin(plane) + 0.2 * model.contrast if offset is None else offset - 500)
    spans = [np.flatnonzero(is_body.mean(axis) > 0.03) for axis in (0, 1)]
    is_whole = any(
        len(at) and at[0] > 0 and at[-1] < size - 1 for at, size in zip(spans, plane.shape[::-1], strict=True)
    )
    return max(int(np.ptp(at)) + 1 for at in spans if len(at)) if is_whole else None


def _about_level(model: NoiseModel, header: Header) -> str | None:
    pixel, pure = min(np.delete(header.spacing, model.axis)), int(model.is_pure.sum())
    # A spacing of exactly 1 often stands for none.
    if (pixel > _COARSE_PIXEL or header.spacing == (1, 1, 1)) and (width := _body_width(model) or np.inf) < _SMALL_BODY:
        return (
            f"The body is only {width} pixels wide, so anatomy can pass for noise and the level may be far off. "
            "Denoise before downsampling."
        )
    if pure == 0:
        return (
            "No patch of plain noise was found: the image is too small, too busy or too narrowly clipped. The level "
            "was taken from the finest detail alone, which reads far too low in CT."
        )
    if pure * model.block**2 < _FEWEST_PIXELS:
        return f"Only {pure} small patches of plain noise were found, so the level is uncertain. Use a larger region."
    if model.is_in_air:
        return "Plain noise was found only in air, which has about half of the noise of tissue."
    return None


def _has_narrow_window(model: NoiseModel) -> bool:
    """From the values' own span, since a limit that few voxels reach goes unnoticed."""
    values, offset = np.array([plane[::2, ::2] for plane in model.probes.values()]), model.material.offset
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    keeps_air = offset is not None and low < offset + _AIR
    is_narrow = not keeps_air and high - low < _NARROW_WINDOW * model.level
    return bool(is_narrow or model.contrast < _NARROW_CONTRAST * model.level)


def doubts_about(model: NoiseModel, header: Header) -> tuple[Doubt, ...]:
    doubts = list(model.doubts)
    if not doubts and (cause := _about_level(model, header)):
        doubts.append(Doubt(f"{cause} {_GIVE_LEVEL}"))
    if model.material.alterations.is_clipped and _has_narrow_window(model):
        message = (
            "The values are clipped to a window that is narrow for a noise SD of "
            f"{model.level:.3g}. Edges are hidden from the filter, so denoise before clipping if you can."
        )
        doubts.append(Doubt(message, is_about_level=False))
    if model.lattice.repeats_pixels:
        message = (
            "Pixels are repeated, as after nearest-neighbour resampling. The filter will smooth their steps along "
            "edges too, so denoise before resampling if you can."
        )
        doubts.append(Doubt(message, is_about_level=False))
    elif model.whiteness < LEAST_WHITENESS:
        message = (
            "The noise is far smoother than a scanner leaves it, and the width of its grain could not be measured. "
            "Denoise before resampling or smoothing if you can; otherwise raise --strength."
        )
        doubts.append(Doubt(message, is_about_level=False))
    return tuple(doubts)
