"""A few small boxes of a scan, on which settings are tried before the whole of it is filtered."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Scan
from ctdenoise.noise.probes import open_planes

_SLABS, _BOXES_IN_SLAB = 3, 4
_DEPTH, _SIDE = 8, 56  # the side in grains
_WIDEST = 2.0  # grain that the boxes follow


class Box(NamedTuple):
    scan: Scan  # of the box alone, with NaN for what is closed
    image: Array


def _corners(image: Array, size: tuple[int, ...], contrast: float) -> list[tuple[int, int]]:
    """Spread over the object, and over the background only where it is all there is."""
    middle = image[len(image) // 2]
    is_known = ~np.isnan(middle)
    is_object = middle > np.min(middle, initial=np.inf, where=is_known) + 0.15 * contrast
    places = np.argwhere(is_object if is_object.any() else is_known)
    turns = (np.arange(_BOXES_IN_SLAB) + 0.5) / _BOXES_IN_SLAB
    chosen = places[(turns * len(places)).astype(int)] if len(places) else places
    for k, (y, _) in enumerate(chosen):
        row = places[places[:, 0] == y]
        chosen[k] = row[int((0.3 + 0.618 * k) % 1 * len(row))]
    corners = np.clip(chosen - np.array(size) // 2, 0, np.subtract(middle.shape, size))
    return list(dict.fromkeys((int(y), int(x)) for y, x in corners))


def trial_boxes(scan: Scan) -> list[Box]:
    model, boxes = scan.measured, []
    side = round(_SIDE * min(model.grain, _WIDEST))
    wanted = (1, 2 * side, 2 * side) if scan.planar else [_DEPTH if axis == model.axis else side for axis in range(3)]
    depth, *size = map(int, np.minimum(wanted, scan.shape))
    # The probes lie where there is something to filter.
    middles = list(model.probes) if model.axis == 0 else list(range(scan.shape[0]))
    count = min(_SLABS, len(middles), -(-scan.shape[0] // depth))
    for k in range(count):
        z = int(np.clip(middles[int((k + 0.5) * len(middles) / count)] - depth // 2, 0, scan.shape[0] - depth))
        planes = open_planes(scan.source, scan.mask, z, z + depth)
        if (filled := model.material.alterations.filled(planes)) is not None:
            planes[filled] = np.nan
        for y, x in _corners(planes, tuple(size), model.contrast):
            sides = np.s_[z : z + depth, y : y + size[0], x : x + size[1]]
            image = planes[:, *sides[1:]].copy()
            boxes.append(Box(scan.cropped(image, sides), image))
    return boxes
