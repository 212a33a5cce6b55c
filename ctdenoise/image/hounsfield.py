"""Tell CT by its values, in formats that do not name the modality. NaN marks a voxel to ignore."""

import numpy as np

from ctdenoise.image.volume import Array

# What pipelines add to HU to store them unsigned.
_OFFSETS = (1024.0, 32768.0)
_POOL = 4


def has_air(plane: Array) -> bool:
    """Air near −1000, and little below it."""
    values = plane[~np.isnan(plane)]
    return bool(values.size and np.mean((values > -1100) & (values < -700)) > 0.01 and np.mean(values < -1500) < 0.01)


def _has_tissues(means: Array) -> bool:
    """Fat and soft tissue at their HU make up most of what is not air or lung."""

    def share(low: float, high: float) -> float:
        return float(np.mean((means > low) & (means < high)))

    dense = share(-600, np.inf)
    fat, soft = share(-135, -60), share(15, 250)
    is_spread = share(-235, -160) > 0.5 * fat  # as in any histogram with no peak at fat
    return min(fat, soft) > 0.02 * dense and share(-150, 250) > 0.6 * dense and not is_spread


def hounsfield_offset(plane: Array) -> float | None:
    """What was added to HU, or None where the values do not show CT."""
    if has_air(plane):
        return 0.0
    rows, width = (size // _POOL * _POOL for size in plane.shape)
    means = plane[:rows, :width].reshape(rows // _POOL, _POOL, width // _POOL, _POOL).mean(axis=(1, 3))
    means = means[~np.isnan(means)]
    if means.size < 16:
        return None
    if _has_tissues(means):
        return 0.0
    # Far from 0 the tissues alone could be chance, so air must agree.
    return next((offset for offset in _OFFSETS if has_air(plane - offset) and _has_tissues(means - offset)), None)
