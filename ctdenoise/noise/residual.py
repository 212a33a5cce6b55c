"""What a filter did, judged without a reference. `filtered` holds a plane for each of the model's probes."""

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import cut, mean_product
from ctdenoise.noise.detail import detail, some_probes
from ctdenoise.noise.model import NoiseModel

ANATOMY_THRESHOLD = 0.125
_CLEAR = 4.0  # SDs of the noise, which noise alone passes in one voxel of 16,000


def remaining_noise(model: NoiseModel, filtered: list[Array]) -> float | None:
    """The share of the noise SD that is left in the blocks that held only noise."""
    if not model.is_pure.any():
        return None
    before, after = (model.pure_blocks(planes) / model.contrast for planes in (model.probes.values(), filtered))
    shares = mean_product(after, after) / mean_product(before, before)
    return float(np.sqrt(np.nanmedian(shares))) if not np.isnan(shares).all() else None


def residual_structure(model: NoiseModel, filtered: list[Array]) -> float | None:
    """The share of its contrast that fine anatomy lost, from 0 to 1, where it stands clear of the noise."""
    sample = model.lattice.sample
    if model.level == 0 or min(len(model.lattice.y), len(model.lattice.x)) < 3:
        return None
    chosen = list(zip(model.probes, filtered, model.is_pure, strict=True))
    found, noises = [], []
    for place, after, is_pure in (chosen[k] for k in some_probes(model)):
        unit = sample(model.local_sd(place))
        found.append([detail(sample(plane), 2) / unit for plane in (model.probes[place], after)])
        noises.append(cut(found[-1][0], model.block)[is_pure].ravel())
    (before, after), noise = np.swapaxes(found, 0, 1), np.concatenate(noises)
    is_known, noise = ~np.isnan(before + after), noise[~np.isnan(noise)]
    if not is_known.any():
        return None
    # With no plain block, take the share of CT noise that is as wide as that detail.
    is_clear = is_known & (abs(before) > _CLEAR * (noise.std() if noise.size else 0.45))
    if np.count_nonzero(is_clear) < max(10, 0.004 * np.count_nonzero(is_known)):
        return 0.0  # there is no such anatomy to lose
    return float(np.clip(1 - np.mean(after[is_clear] / before[is_clear], dtype=float), 0, 1))
