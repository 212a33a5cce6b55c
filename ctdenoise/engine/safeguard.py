"""Try the filter on a few small boxes, and find how much of what it removes is noise. The rest is put back.

If r is what is removed and n the noise, the error is least when the share <n, r> / <r, r> of r stays removed, and it
is below the input's up to twice that share. n is not known, but by Stein's lemma <n, r> is how strongly r follows a
little more noise of the same kind.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Scan
from ctdenoise.noise.noise_map import NoiseMap
from ctdenoise.noise.probes import closed_voxels

_NUDGE = 0.25  # noise SDs
# How many times the best share may stay removed. Near its least the error hardly changes, and a trial is rough.
NEAR_BEST, NO_WORSE = 1.1, 1.5
_SLABS, _BOXES_IN_SLAB = 3, 4
_DEPTH, _SIDE = 8, 48  # the side in grains
_WIDEST = 2.0  # grain that the boxes follow
_GAP = 4  # closed columns between two boxes, and the voxels between two knots of their map

Filter = Callable[[Scan], Callable[[Array], Array]]  # with nothing put back, for values in the place of that scan


def _corners(scan: Scan, middle: Array, size: list[int]) -> list[tuple[int, int]]:
    """Spread over the object."""
    step = 1 if middle.size < 2**14 else 4
    places = step * np.argwhere(scan.measured.value_properties.is_within_object(middle[::step, ::step]))
    turns = (np.arange(_BOXES_IN_SLAB) + 0.5) / _BOXES_IN_SLAB
    chosen = places[(turns * len(places)).astype(int)] if len(places) else places
    for k, (y, _) in enumerate(chosen):
        row = places[places[:, 0] == y]
        chosen[k] = row[int((0.3 + 0.618 * k) % 1 * len(row))]
    corners = np.clip(chosen - np.array(size) // 2, 0, np.subtract(middle.shape, size))
    return list(dict.fromkeys((int(y), int(x)) for y, x in corners))


def _boxes(scan: Scan) -> Iterator[tuple[Array, tuple[slice, ...]]]:
    """Each with NaN for what is closed, and with its place."""
    model = scan.measured
    side = round(_SIDE * min(model.grain, _WIDEST))
    wanted = (1, 2 * side, 2 * side) if scan.planar else [_DEPTH if axis == model.axis else side for axis in range(3)]
    depth, *size = map(int, np.minimum(wanted, scan.shape))
    # The probes lie where there is something to filter.
    middles = list(model.probes) if model.axis == 0 else list(range(scan.shape[0]))
    count = min(_SLABS, len(middles), -(-scan.shape[0] // depth))
    for middle in (middles[int((k + 0.5) * len(middles) / count)] for k in range(count)):
        z = int(np.clip(middle - depth // 2, 0, scan.shape[0] - depth))
        planes = scan.source.read(z, z + depth)
        closed = closed_voxels(scan.source, scan.mask, planes, z)
        plane = planes[middle - z] if closed is None else np.where(closed[middle - z], np.nan, planes[middle - z])
        for y, x in _corners(scan, plane, size):
            sides = np.s_[:, y : y + size[0], x : x + size[1]]
            with np.errstate(over="ignore", invalid="ignore"):
                image = planes[sides].astype(np.float32)
                image += image * 0
            for flags in (None if closed is None else closed[sides], model.value_properties.alterations.filled(image)):
                if flags is not None:
                    image[flags] = np.nan
            yield image, (slice(z, z + depth), *sides[1:])


def _unit_noise(scan: Scan, shape: tuple[int, ...]) -> Array:
    """With the measured correlation along each axis."""
    model = scan.measured
    noise: Array = np.random.default_rng(0).standard_normal(shape, np.float32)
    along_z, *in_plane = model.correlation
    correlations = [each if model.grain == 1 else max(each, 0.05) ** (model.grain**-2) for each in in_plane]
    correlations.insert(model.axis, along_z)
    for axis, (size, correlation) in enumerate(zip(shape, np.clip(correlations, -0.5, 0.98), strict=True)):
        # A spectrum of exp(width × cos ω) has this correlation between neighbours.
        width = correlation * (2 - correlation**2) / (1 - correlation**2)
        gain = np.exp(width / 2 * (np.cos(2 * np.pi * np.fft.rfftfreq(size)) - 1)).astype(np.float32)
        noise = np.fft.irfft(np.fft.rfft(noise, axis=axis) * gain.reshape(-1, *[1] * (2 - axis)), size, axis)
    return np.asarray(noise / (noise.std() or 1))


def side_by_side(scan: Scan, boxes: list[tuple[Array, tuple[slice, ...]]]) -> Scan:
    """Boxes of one shape with closed columns between them, since a run costs more to start than so few voxels do."""
    gap = (0, 0), (0, 0), (0, _GAP + -boxes[0][0].shape[2] % _GAP)
    image = np.concatenate([np.pad(box, gap, constant_values=np.nan) for box, _ in boxes], axis=2)
    local = np.concatenate([np.pad(scan.measured.field.box(sides), gap, "edge") for _, sides in boxes], axis=2)
    grid = local[::_GAP, ::_GAP, ::_GAP]
    positions = (
        np.minimum(np.arange(n, dtype="f4") / _GAP, k - 1) for n, k in zip(image.shape, grid.shape, strict=True)
    )
    return scan.with_image(image, NoiseMap(grid, tuple(positions)))


def share_to_put_back(scan: Scan, make_filter: Filter, margin: float = NEAR_BEST) -> float:
    boxes = list(_boxes(scan))
    if not boxes:
        return 0.0
    part = side_by_side(scan, boxes)
    image, filtered = part.source.read(0, part.shape[0]), make_filter(part)
    noise = _unit_noise(scan, (*part.shape[:2], part.shape[2] // len(boxes)))
    noise = np.tile(noise, len(boxes)) * part.measured.field.planes(0, len(image)) * np.float32(scan.level)
    removed, nudged = (np.nan_to_num(each - filtered(each)) for each in (image, image + np.float32(_NUDGE) * noise))
    of_noise = np.einsum("zyx,zyx->", noise, nudged - removed, dtype=float) / _NUDGE
    in_all = np.einsum("zyx,zyx->", removed, removed, dtype=float)
    return round(float(np.clip(1 - margin * of_noise / in_all, 0, 1)), 3) if in_all else 0.0
