"""How thick a scan's slices are, and the average along z that makes them thicker."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ctdenoise.image.volume import Array, Header
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.probes import acquired_axis

Origin = Literal["given", "stated", "step", "noise"]
_LEAST_OVERLAP, _MOST_CORRELATION = 0.45, 0.95  # a helical scan correlates even slices that do not overlap


def slice_thickness(header: Header, noise: NoiseModel) -> tuple[float, Origin]:
    """In mm. Slices that overlap share their noise, by as much as their Gaussian profiles do."""
    axis = acquired_axis(header, is_ct=True)
    if stated := header.acquisition.thickness:
        return stated, "stated"
    if noise.axis != axis or noise.correlation[0] < _LEAST_OVERLAP:
        return round(header.spacing[axis], 3), "step"
    steps = math.sqrt(2 * math.log(2) / -math.log(min(noise.correlation[0], _MOST_CORRELATION)))
    return round(header.spacing[axis] * steps, 2), "noise"


def thickening_weights(own: float, target: float, step: float) -> Array:
    """A box over the slices, so wide that their profile gets the variance of the target's. Reports rely on it."""
    offsets = np.arange(-(reach := math.ceil(target / step / 2) + 1), reach + 1)
    boxes = np.clip(np.linspace(1, 2 * reach + 1, 400 * reach + 1)[:, None] / 2 + 0.5 - abs(offsets), 0, 1)
    boxes /= boxes.sum(1, keepdims=True)
    weights = boxes[np.argmin(abs(boxes @ offsets**2.0 - (target**2 - own**2) / 12 / step**2))]
    return np.asarray(weights[weights > 1e-6], np.float32)


def thicken(weights: Array, planes: Sequence[Array], out: Array) -> None:
    """A closed voxel stays closed, and a voxel takes its own value for a closed neighbour."""
    out[:] = middle = planes[len(planes) // 2]
    for weight, plane in zip(weights, planes, strict=True):
        if plane is not middle:
            change = plane - middle
            change[np.isnan(change)] = 0
            out += weight * change
