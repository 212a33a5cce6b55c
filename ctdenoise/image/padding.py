"""What the values alone tell of an image: whether it is CT, and which of them are padding."""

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


_BELOW_AIR = -1024.5  # scanners clip real air at −1024 or −1000
_ABOVE_BONE = 2000.0
_CLEARANCE = 50.0


def _is_usual(value: float) -> bool:
    """Scanners fill the corners with whole numbers far below air, such as −2000 and −3024."""
    return (-4096 <= value <= -1500 or value in (-8192, -32768)) and value == int(value)


def _from_the_sides(flags: Array) -> Array:
    """The flags that an unbroken run joins to the left or the right side."""
    from_left, from_right = (np.logical_and.accumulate(rows, axis=1) for rows in (flags, flags[:, ::-1]))
    return np.asarray(from_left | from_right[:, ::-1])


def _fill_of(plane: Array, value: float) -> Array | None:
    flags = plane == value
    if not any(flags[::down, ::across][:2, :2].all() for down in (1, -1) for across in (1, -1)):
        return None
    if not np.any((plane > value - _CLEARANCE) & (plane < value + _CLEARANCE) & ~flags):
        return np.asarray(flags)
    # Noise reaches this value too. Padding is one solid rim, while noise that was clipped there is scattered.
    rim = _from_the_sides(flags)
    return rim if np.count_nonzero(rim) > 0.9 * np.count_nonzero(flags) else None


def undeclared_padding(plane: Array, modality: str | None) -> Array | None:
    if min(plane.shape) < 4:
        return None
    corners = plane[:: plane.shape[0] - 1, :: plane.shape[1] - 1]
    lowest, highest = float(corners.min()), float(corners.max())
    if _is_usual(lowest) and np.sum(corners == lowest) >= 2 and not np.any(plane < lowest):
        flags = plane == lowest
        return flags if np.count_nonzero(flags) >= 4 else None
    if -np.inf < lowest < _BELOW_AIR:
        return _fill_of(plane, lowest)
    if not _ABOVE_BONE < highest < np.inf or modality not in (None, "OT", "CT"):
        return None
    # In other images, such as radiographs, bright corners are part of the picture.
    fill = _fill_of(plane, highest)
    is_ct = fill is not None and (modality == "CT" or hounsfield_offset(np.where(fill, np.nan, plane)) == 0)
    return fill if is_ct else None
