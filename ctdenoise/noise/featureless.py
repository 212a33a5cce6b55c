"""Find an image that shows nothing but a grain. A material as fine as the voxels cannot be told from such noise."""

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import cut_into_blocks
from ctdenoise.noise.model import NoiseModel

_MOSTLY_NOISE = 0.75  # the level, over the SD of all the values
_COARSE_BLOCK, _MOST_COARSE = 8, 0.1  # the share of the variance that lies between blocks of that side
_SMALLEST_SIDE = 32  # a smaller crop of CT is often not known as CT
_FARTHEST_LAG, _BY_CHANCE = 3, 6.0  # the second in standard errors of a correlation


def _is_white(centred: Array) -> bool:
    power = np.mean(abs(np.fft.rfft2(np.nan_to_num(centred))) ** 2, axis=0)
    products = np.fft.irfft2(power, centred.shape[1:])
    nearby = products[: _FARTHEST_LAG + 1, np.r_[: _FARTHEST_LAG + 1, -_FARTHEST_LAG:0]].ravel()
    return bool(abs(nearby[1:]).max() * np.sqrt(np.count_nonzero(~np.isnan(centred))) < _BY_CHANCE * nearby[0])


def may_be_fine_material(model: NoiseModel) -> bool:
    """Never in CT, where such an image is a water phantom, nor where clipping has hidden the contrast.

    Nor if the grain is white, which no material is.
    """
    if model.value_properties.offset is not None or model.value_properties.alterations.is_clipped:
        return False
    values = np.array([model.lattice.sample(plane) for plane in model.probes.values()], float)
    if min(values.shape[1:]) < _SMALLEST_SIDE or np.isnan(values).all():
        return False
    centred = values - np.nanmean(values)
    variance = np.nanmean(centred**2)
    if model.level < _MOSTLY_NOISE * np.sqrt(variance):
        return False
    means = np.array([cut_into_blocks(plane, _COARSE_BLOCK).mean((-2, -1)) for plane in centred])
    known = means[~np.isnan(means)]
    return bool(known.size and known.var() < _MOST_COARSE * variance and not _is_white(centred))
