"""Agatston's calcium score."""

import numpy as np
from scipy import ndimage

from ctdenoise.image.volume import Array
from ctdenoise.metrics.distribution import Distribution

THRESHOLD = 130.0  # HU
STANDARD_STEP = 3.0  # mm
_LEAST_AREA = 1.0  # mm²
_HEAVIER_FROM = (200.0, 300.0, 400.0)  # HU
_DENSEST_TISSUE = 80.0  # HU. Without a contrast agent, blood and organs stay below it
_CLEAR_SDS = 3.0
_LARGEST_CALCIFICATION = 5.0  # ml


def is_near_threshold(values: Distribution, volume_ml: float) -> bool:
    """Whether the label's own tissue, or its noise, would be scored as calcium."""
    low, median, high = map(values.percentile, (16, 50, 84))
    if median >= THRESHOLD and volume_ml <= _LARGEST_CALCIFICATION:  # the label outlines the calcium itself
        return False
    # Fat widens only the lower side, and calcium only the upper. Noise widens both.
    return median > _DENSEST_TISSUE or median + _CLEAR_SDS * min(median - low, high - median) >= THRESHOLD


def slice_score(places: Array, values: Array, width: int, pixel_area: float) -> float:
    """Each lesion's area times the weight of its peak. `places` are flat indices in a plane of that `width`."""
    is_dense = values >= THRESHOLD
    if not is_dense.any():
        return 0.0
    y, x = (along - along.min() for along in np.divmod(places[is_dense], width))
    flags = np.zeros((y.max() + 1, x.max() + 1), bool)
    flags[y, x] = True
    numbered, count = ndimage.label(flags, np.ones((3, 3)))
    lesions, peaks = numbered[y, x] - 1, np.zeros(count, values.dtype)
    np.maximum.at(peaks, lesions, values[is_dense])
    areas, weights = np.bincount(lesions) * pixel_area, 1 + np.searchsorted(_HEAVIER_FROM, peaks, "right")
    return float(np.sum(areas * weights, where=areas >= _LEAST_AREA - 1e-4))  # pixel sizes are rounded
