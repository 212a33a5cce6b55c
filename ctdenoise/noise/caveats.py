"""Where a noise model cannot be trusted, each with its cause and remedy."""

import numpy as np

from ctdenoise.errors import Message, MessageOption
from ctdenoise.noise.model import Caveat, NoiseModel

_GIVE_LEVEL = Message("Measure the SD in a uniform region, and give it with ", MessageOption("noise"), ".")
_NARROW_WINDOW, _NARROW_CONTRAST = 25.0, 7.0  # noise SDs
_FEWEST_BLOCKS = 12
_AIR = -900.0  # HU, at most


def _has_narrow_window(model: NoiseModel) -> bool:
    """From the values' own span, since a limit that few voxels reach goes unnoticed."""
    values, offset = np.array([plane[::2, ::2] for plane in model.probes.values()]), model.value_properties.offset
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    keeps_air = offset is not None and low < offset + _AIR
    is_narrow = not keeps_air and high - low < _NARROW_WINDOW * model.level
    return bool(is_narrow or model.contrast < _NARROW_CONTRAST * model.level)


def caveats_about(model: NoiseModel, blocks: int) -> tuple[Caveat, ...]:
    caveats = []
    if not model.is_sure_of_level:
        low, high = np.multiply(model.level, model.bounds)
        cause = f"The noise is hard to tell from the anatomy: its SD may be from {low:.3g} to {high:.3g}. "
        outcome = f"A filter takes it as {model.safe_level:.3g}, which is gentle and may leave noise. "
        caveats.append(Caveat(Message(cause, outcome, _GIVE_LEVEL)))
    elif blocks < _FEWEST_BLOCKS:
        cause = f"The image is so small that only {blocks} blocks of it could be read, so the noise level is rough. "
        caveats.append(Caveat(Message(cause, _GIVE_LEVEL)))
    if model.value_properties.alterations.is_clipped and _has_narrow_window(model):
        message = (
            "The values are clipped to a window that is narrow for a noise SD of "
            f"{model.level:.3g}. Edges are hidden from the filter, so denoise before clipping if you can."
        )
        caveats.append(Caveat(message, is_about_level=False))
    if model.lattice.repeats_pixels:
        message = (
            "Pixels are repeated, as after nearest-neighbour resampling. The filter will smooth their steps along "
            "edges too, so denoise before resampling if you can."
        )
        caveats.append(Caveat(message, is_about_level=False))
    return tuple(caveats)
