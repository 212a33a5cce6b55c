"""From values to grey levels: windows and slabs."""

from typing import Any

import numpy as np

from ctdenoise.image.volume import Array

CT_WINDOWS = {"mediastinum": (40, 400), "lung": (-600, 1400), "bone": (400, 1800)}
# Mendrik's Fig. 8.
SLAB_SETTINGS: dict[str, dict[str, Any]] = {
    "lung": {"view": "axial", "projection": "maximum", "thickness": 6.3, "window": (-600, 1400)},
    "trachea": {"view": "coronal", "projection": "minimum", "thickness": 6.3, "window": (-870, 300)},
    "mediastinal": {"view": "axial", "projection": "average", "thickness": 4.9, "window": (-50, 400)},
}


def project(planes: Array, centre: int, count: int, projection: str) -> Array:
    """A slab of `count` planes, cut short at the volume's ends."""
    slab = planes[max(0, centre - count // 2) : centre - count // 2 + count]
    return np.asarray(getattr(slab, {"maximum": "max", "minimum": "min", "average": "mean"}[projection])(axis=0))


def window_for(values: Array, is_ct: bool) -> tuple[float, float]:
    """(level, width)."""
    known = values[np.isfinite(values)]
    if is_ct or not known.size:
        return CT_WINDOWS["mediastinum"]
    low, high = np.percentile(known, [0.5, 99.5])
    return float(low + high) / 2, float(high - low) or 1.0


def to_grey(values: Array, level: float, width: float, is_inverted: bool = False) -> Array:
    grey = np.rint(np.clip(np.nan_to_num((values - level) / width + 0.5), 0, 1) * 255).astype(np.uint8)
    return 255 - grey if is_inverted else grey
