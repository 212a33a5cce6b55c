"""What a filter did, judged without a reference."""

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import mean_product
from ctdenoise.noise.model import NoiseModel

# Above this, a quarter more than the noise's own amplitude was removed at the edges.
ANATOMY_THRESHOLD = 0.75
_MOST_PIXELS = 512 * 512


def remaining_noise(model: NoiseModel, filtered: list[Array]) -> float | None:
    """The share of the noise SD that is left in the blocks that held only noise."""
    if not model.is_pure.any():
        return None
    before, after = (model.pure_blocks(planes) / model.contrast for planes in (model.probes.values(), filtered))
    return float(np.sqrt(np.nanmedian(mean_product(after, after) / mean_product(before, before))))


def residual_structure(model: NoiseModel, filtered: list[Array]) -> float | None:
    """RMS of what was removed at the strongest 5% of edges beyond what noise explains, in noise SDs."""
    if model.level == 0 or min(filtered[0].shape) < 3:
        return None
    stride = max(2, int(np.sqrt(filtered[0].size / _MOST_PIXELS)))
    inner = slice(1, -1, stride)
    slopes, removed = [], []
    for (z, before), after in zip(model.probes.items(), filtered, strict=True):
        rise = abs(after[2::stride, inner] - after[:-2:stride, inner])
        slopes.append(rise + abs(after[inner, 2::stride] - after[inner, :-2:stride]))
        local = model.level * model.field.planes(z, z + 1)[0, inner, inner]
        removed.append((before[inner, inner] - after[inner, inner]) / local)
    slope, residual = np.ravel(slopes), np.ravel(removed)
    is_known = np.isfinite(slope) & np.isfinite(residual)
    if not is_known.any():
        return None
    slope, residual = slope[is_known], residual[is_known].astype(float)
    return float(np.sqrt(max(0.0, np.mean(residual[slope >= np.percentile(slope, 95)] ** 2) - 1)))
