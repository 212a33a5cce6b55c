"""A few small parts of a scan, on which settings are tried before the whole of it is filtered."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Scan
from ctdenoise.noise.features import BLOCK
from ctdenoise.noise.probes import open_planes, read_probes

_SLABS, _BOXES_IN_SLAB = 3, 4
_DEPTH, _SIDE = 8, 56  # the side in grains
_WIDEST = 2.0  # grain that the boxes follow


class TrialBox(NamedTuple):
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


def trial_boxes(scan: Scan) -> list[TrialBox]:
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
        if (filled := model.value_properties.alterations.filled(planes)) is not None:
            planes[filled] = np.nan
        for y, x in _corners(planes, tuple(size), model.contrast):
            sides = np.s_[z : z + depth, y : y + size[0], x : x + size[1]]
            image = planes[:, *sides[1:]].copy()
            boxes.append(TrialBox(scan.cropped(image, sides), image))
    return boxes


def _around_object(plane: Array, contrast: float) -> tuple[slice, ...]:
    is_object = plane > np.min(plane, initial=np.inf, where=~np.isnan(plane)) + 0.3 * contrast
    spans = [np.flatnonzero(np.count_nonzero(is_object, axis) > 0.1 * plane.shape[axis]) for axis in (1, 0)]
    # In whole blocks, so that the noise is measured in the very blocks that the uncut plane has.
    return tuple(
        slice(max(0, at[0] // BLOCK - 1) * BLOCK, (at[-1] // BLOCK + 2) * BLOCK) if len(at) > 64 else slice(None)
        for at in spans
    )


def trial_slabs(scan: Scan) -> list[TrialBox]:
    """Acquired planes, less the empty space around the object. A long scan gives at most a fifth of its planes."""
    model, total = scan.measured, scan.shape[scan.measured.axis]
    depth, places = min(total, 2 if scan.planar else _DEPTH), list(model.probes)
    count = min(len(places), -(-total // depth), int(np.clip(total // (5 * depth), 2, 4)))
    middles = [places[int((k + 0.5) * len(places) / count)] for k in range(count)]
    starts = [int(np.clip(middle + 1 - depth // 2, 0, total - depth)) for middle in middles]
    planes = read_probes(scan.source, scan.mask, model.axis, [z for at in starts for z in range(at, at + depth, 2)])
    in_plane, slabs = _around_object(np.fmax.reduce([planes[z] for z in starts]), model.contrast), []
    for start in starts:
        image = np.stack([planes[z][in_plane] for z in range(start, start + depth)], model.axis)
        sides = (*in_plane[: model.axis], slice(start, start + depth), *in_plane[model.axis :])
        slabs.append(TrialBox(scan.cropped(image, sides), image))
    return slabs
