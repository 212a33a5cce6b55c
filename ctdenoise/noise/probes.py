"""The few planes in which the noise is measured. They are fixed, so the model does not depend on later slabs."""

from collections.abc import Iterable

import numpy as np

from ctdenoise.image.orientation import view_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header

MOST_PROBES, _PROBE_VOXELS = 12, 12 * 512 * 512
_SMALLEST_SIDE = 32


def open_planes(source: Source, mask: Source | None, z0: int, z1: int) -> Array:
    """float32, with NaN for padding, infinity and what lies outside the mask."""
    return as_open_planes(source, mask, source.read(z0, z1), z0)


def as_open_planes(source: Source, mask: Source | None, values: Array, z0: int) -> Array:
    closed = closed_voxels(source, mask, values, z0)
    with np.errstate(over="ignore", invalid="ignore"):
        planes = values.astype(np.float32)
        planes += planes * 0
    if closed is not None:
        planes[closed] = np.nan
    return planes


def closed_voxels(source: Source, mask: Source | None, values: Array, z0: int) -> Array | None:
    padding = source.padding(values, z0)
    if mask is None:
        return padding
    outside = ~(abs(mask.read(z0, z0 + len(values))) > 0)
    return outside if padding is None else outside | padding


def _odd_axis(sizes: tuple[float, ...]) -> int | None:
    """The axis whose size differs from the other two, where those are equal."""
    alike = [bool(np.isclose(sizes[axis - 1], sizes[axis - 2], 1e-3, 0)) for axis in range(3)]
    return alike.index(True) if sum(alike) == 1 else None


def acquired_axis(header: Header, is_ct: bool) -> int:
    """The axis across the scanner's slices, which have square pixels and, as a rule, a square matrix."""
    axis = _odd_axis(header.spacing)
    if axis is None and np.allclose(header.spacing, header.spacing[0], 1e-3, 0):
        axis = (view_of(header, "axial").order[0] if is_ct else 0) or _odd_axis(header.shape)
    has_room = axis and min(np.delete(header.shape, axis)) >= _SMALLEST_SIDE and header.shape[axis] > 1
    return axis if axis and has_room else 0


def spread_probes(usable: Array, plane_size: int, most: int = MOST_PROBES) -> list[int]:
    count = min(len(usable), most, max(3, _PROBE_VOXELS // plane_size))
    return list(usable[((np.arange(count) + 0.5) * len(usable) / count).astype(int)].tolist())


def planes_that_hold(flags: Iterable[Array], axis: int) -> Array:
    """Which planes along `axis` have a flag set. `flags` come in slabs along z."""
    each = [slab.any(axis=tuple({0, 1, 2} - {axis})) for slab in flags]
    return np.asarray(np.any(each, axis=0) if axis else np.concatenate(each))


class PlaneCollector:
    """Collects some planes along any axis, from slabs along z."""

    def __init__(self, shape: tuple[int, ...], axis: int, places: Iterable[int]) -> None:
        self._axis = axis
        self.planes = {place: np.empty(np.delete(shape, axis), np.float32) for place in places}

    def add(self, z0: int, slab: Array) -> None:
        for place, plane in self.planes.items():
            if self._axis:
                plane[z0 : z0 + len(slab)] = slab.take(place, self._axis)
            elif z0 <= place < z0 + len(slab):
                plane[:] = slab[place - z0]


def slab_bounds(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    count = max(1, 2**21 // (shape[1] * shape[2]))
    return [(z, min(z + count, shape[0])) for z in range(0, shape[0], count)]


def read_probes(source: Source, mask: Source | None, axis: int, places: list[int]) -> dict[int, Array]:
    """Those planes, and the one after each."""
    shape = source.header.shape
    wanted = sorted({*places, *(place + 1 for place in places)} - {shape[axis]})
    if axis == 0:
        return {z: open_planes(source, mask, z, z + 1)[0] for z in wanted}
    gatherer = PlaneCollector(shape, axis, wanted)
    for z0, z1 in slab_bounds(shape):
        gatherer.add(z0, open_planes(source, mask, z0, z1))
    return gatherer.planes
