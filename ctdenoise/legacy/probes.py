"""The planes that versions 1 to 3 measured, and what they found there."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ctdenoise.legacy.planes import Alterations, Array, SamplingLattice, find_alterations

CT_CONTRAST = 1000.0
MOST_PROBES, _PROBE_VOXELS = 12, 12 * 512 * 512
_ENOUGH_PIXELS = 12 * 100 * 100  # in all probes together
_MOST_SMALL_PROBES = 64


class Image(NamedTuple):
    """What the caller knows of a scan."""

    shape: tuple[int, int, int]
    read: Callable[[int, int], Array]  # float32 planes, with NaN for padding and what lies outside the mask
    mask_slabs: Callable[[], Iterable[Array]] | None
    axis: int  # across the planes to measure in
    offset: float | None  # of CT from HU; None for anything else
    is_mr: bool
    is_rician: bool


class Found(NamedTuple):
    """All that a filter takes from a measurement."""

    values: "ValueProperties"
    lattice: SamplingLattice
    places: list[int]  # of the probes
    level: float = 0.0
    grid: Array | None = None  # the SD over the level, for each probe and block. None is a flat map
    block: int = 16
    correlation: tuple[float, float, float] = (0.0, 0.0, 0.0)
    whiteness: float = 1.0
    bounds: tuple[float, float] = (1.0, 1.0)

    def noise_map(self, image: Image) -> tuple[Array, tuple[Array, ...]]:
        """Its knots along the stored axes, and the position between them of each plane, row and column."""
        if self.grid is None:
            return np.ones((1, 1, 1), np.float32), tuple(np.zeros(size, np.float32) for size in image.shape)
        sizes = (image.shape[image.axis], *np.delete(image.shape, image.axis))
        places = np.array(self.places), self.lattice.y, self.lattice.x
        through, *in_plane = (
            np.interp(np.arange(size), at, np.arange(len(at))) for size, at in zip(sizes, places, strict=True)
        )
        positions = [
            np.clip((at + 0.5) / self.block - 0.5, 0, n - 1)
            for at, n in zip(in_plane, self.grid.shape[1:], strict=True)
        ]
        positions.insert(image.axis, through)
        return np.moveaxis(self.grid, 0, image.axis), tuple(each.astype(np.float32) for each in positions)


def spread_probes(usable: Array, plane_size: int, most: int = MOST_PROBES) -> list[int]:
    count = min(len(usable), most, max(3, _PROBE_VOXELS // plane_size))
    return list(usable[((np.arange(count) + 0.5) * len(usable) / count).astype(int)].tolist())


def planes_that_hold(flags: Iterable[Array], axis: int) -> Array:
    """Which planes along `axis` have a flag set. `flags` come in slabs along z."""
    each = [slab.any(axis=tuple({0, 1, 2} - {axis})) for slab in flags]
    return np.asarray(np.any(each, axis=0) if axis else np.concatenate(each))


def slab_bounds(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    count = max(1, 2**21 // (shape[1] * shape[2]))
    return [(z, min(z + count, shape[0])) for z in range(0, shape[0], count)]


def _read_probes(image: Image, places: list[int]) -> dict[int, Array]:
    """Those planes, and the one after each."""
    wanted = sorted({*places, *(place + 1 for place in places)} - {image.shape[image.axis]})
    if image.axis == 0:
        return {z: image.read(z, z + 1)[0] for z in wanted}
    gathered = np.concatenate([image.read(*each).take(wanted, image.axis) for each in slab_bounds(image.shape)])
    return dict(zip(wanted, np.ascontiguousarray(np.moveaxis(gathered, image.axis, 0)), strict=True))


class ProbeSet:
    """The probes, as they are read and then freed of any fill."""

    def __init__(self, image: Image) -> None:
        self._image, axis, shape = image, image.axis, image.shape
        self.axis = axis
        self._plane_size, self.alterations = int(np.prod(shape)) // shape[axis], Alterations()
        self.usable = np.arange(0, max(1, shape[axis] - 1))
        if image.mask_slabs is not None:
            self._keep(planes_that_hold(image.mask_slabs(), axis))
        self.read(MOST_PROBES)

    def _keep(self, holds: Array) -> None:
        self.usable = self.usable[holds[self.usable]] if holds[self.usable].any() else self.usable

    def read(self, most: int) -> None:
        self.places = spread_probes(self.usable, self._plane_size, most)
        self.planes = _read_probes(self._image, self.places)
        self._close_fill()

    @property
    def probes(self) -> list[Array]:
        return [self.planes[place] for place in self.places]

    def _close_fill(self) -> None:
        for plane in self.planes.values():
            if (filled := self.alterations.filled(plane[None])) is not None:
                plane[filled[0]] = np.nan

    def allow_for_alterations(self, air: float | None) -> None:
        self.alterations = find_alterations(self.probes, air)
        self._close_fill()
        is_empty = [np.isnan(plane[::2, ::2]).all() for plane in self.probes]
        if 2 * sum(is_empty) > len(is_empty) and len(self.places) < len(self.usable):  # the region is in few planes
            bounds, fills = slab_bounds(self._image.shape), self.alterations.fills
            slabs = (self._image.read(*each) for each in bounds)
            self._keep(planes_that_hold((~np.isin(s, fills) & ~np.isnan(s) for s in slabs), self.axis))
            self.read(MOST_PROBES)

    def unclipped(self) -> list[Array]:
        low, high = self.alterations.low, self.alterations.high
        if not self.alterations.is_clipped:
            return self.probes
        return [np.where((plane > low) & (plane < high), plane, np.nan) for plane in self.probes]

    def fitted(self, lattice: SamplingLattice, block: int) -> SamplingLattice:
        """A small region gets more probes, and blocks that are centred on it."""
        pixels = 16 * sum(np.count_nonzero(~np.isnan(plane[::4, ::4])) for plane in self.unclipped())
        if not 0 < pixels < _ENOUGH_PIXELS * lattice.grain**2:
            return lattice
        if len(self.places) < min(len(self.usable), _MOST_SMALL_PROBES):
            self.read(_MOST_SMALL_PROBES)
        is_open = np.any([~np.isnan(plane) for plane in self.probes], axis=0)
        return lattice if is_open.all() else lattice.within(is_open, block)


def contrast_of(planes: list[Array]) -> float:
    """The span of the values, without their extremes."""
    step = max(1, planes[0].size * len(planes) // 200_000) | 1
    values = np.concatenate([plane.ravel()[::step] for plane in planes])
    values = values[~np.isnan(values)].astype(float)
    return float(np.ptp(np.percentile(values, [1, 99])) or np.ptp(values) or 1.0) if values.size else 1.0


class ValueProperties(NamedTuple):
    """What is known of the values."""

    offset: float | None  # of CT from HU; None for anything else
    contrast: float  # the span of the anatomy's values
    alterations: Alterations
    is_magnitude: bool


def value_properties_of(probe_set: ProbeSet, image: Image) -> ValueProperties:
    """Also closes any fill in the probes."""
    contrast = contrast_of(probe_set.probes) if image.offset is None else CT_CONTRAST
    probe_set.allow_for_alterations(None if image.offset is None else image.offset - 1000.0)
    is_magnitude = image.is_rician or (image.is_mr and not any(np.any(plane < 0) for plane in probe_set.probes))
    return ValueProperties(image.offset, contrast, probe_set.alterations, is_magnitude)
