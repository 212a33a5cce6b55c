"""The papers' automatic threshold: 1.4826 times the median absolute deviation of the gradient magnitude."""

import numpy as np

from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import MAD_TO_SD
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.probes import open_planes, spread_probes

_SAMPLES = 12_000  # in a plane: the MAD is then within about 2%
_AIR = -900.0


def _magnitudes(planes: Array, steps: tuple[float, ...], offset: float | None) -> Array:
    """Forward differences at a lattice of the first plane, without air, closed voxels and flat background."""
    _, rows, width = planes.shape
    stride = max(1, int(np.sqrt(rows * width / _SAMPLES)))
    y, x = slice(0, max(1, rows - 1), stride), slice(0, max(1, width - 1), stride)
    own = planes[0, y, x].astype(float)
    ahead = [planes[-1, y, x], planes[0, min(1, rows - 1) :: stride, x], planes[0, y, min(1, width - 1) :: stride]]
    size = np.sqrt(sum(((other - own) / step) ** 2 for other, step in zip(ahead, steps, strict=True)))
    is_body = (size > 0) & (own > _AIR + (offset or 0))
    return np.asarray(size[is_body if offset is not None and np.mean(is_body) > 0.05 else size > 0])


def _mad(sizes: Array) -> float:
    return float(MAD_TO_SD * np.median(abs(sizes - np.median(sizes)))) if sizes.size >= 8 else 0.0


def gradient_mad(
    source: Source, mask: Source | None, model: NoiseModel, steps: tuple[float, ...], planar: bool
) -> Array:
    """One value for each plane; the same for all of them in 3-D. 0 for an image with no noise."""
    (depth, rows, width), offset = source.header.shape, model.value_properties.offset
    if model.level == 0:
        return np.zeros(depth)  # the only gradients are edges
    if planar:
        each = np.array([_mad(_magnitudes(open_planes(source, mask, z, z + 1), steps, offset)) for z in range(depth)])
        return np.where(each > 0, each, np.median(each[each > 0]) if each.any() else 0.0)
    places = spread_probes(np.arange(depth - 1), rows * width) if model.axis else model.probes
    sizes = [_magnitudes(open_planes(source, mask, z, z + 2), steps, offset) for z in places]
    return np.full(depth, _mad(np.concatenate(sizes)))
