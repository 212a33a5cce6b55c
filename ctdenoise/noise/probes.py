"""The few planes in which the noise is measured, and where they are sampled. No later slab changes them."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctdenoise.image.orientation import view_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header, Volume
from ctdenoise.noise import probes as probing
from ctdenoise.noise.alterations import Alterations, find_alterations
from ctdenoise.system.spool import MakeSpool, Spool

NARROWEST_GRAIN = 1.15  # pixels. Anything finer counts as 1


class SamplingLattice(NamedTuple):
    """The rows and columns, whole or fractional, at which a plane is measured."""

    y: Array
    x: Array
    grain: float = 1.0  # in pixels
    repeats_pixels: bool = False

    @staticmethod
    def whole(shape: tuple[int, ...]) -> "SamplingLattice":
        return SamplingLattice(np.arange(shape[0]), np.arange(shape[1]))

    @staticmethod
    def at_grain(shape: tuple[int, ...], grain: float) -> "SamplingLattice":
        if grain == 1:
            return SamplingLattice.whole(shape)
        # Half a step apart, since interpolation leaves more noise at some pixels than between them.
        return SamplingLattice(
            np.arange(0, shape[0] - 0.999, grain), np.arange(grain / 2, shape[1] - 0.999, grain), grain
        )

    def sample(self, plane: Array) -> Array:
        if self.grain == 1:
            return plane[self.y[0] : self.y[-1] + 1, self.x[0] : self.x[-1] + 1]
        return _cubic(_cubic(plane, self.y).T, self.x).T

    def within(self, is_open: Array, block: int) -> "SamplingLattice":
        """Only the box around the open pixels, with whole blocks in its middle."""

        def inner(places: Array, flags: Array) -> Array:
            kept = np.flatnonzero(flags[np.rint(places).astype(int)])
            if len(kept) < block:
                return places
            spare = (kept[-1] + 1 - kept[0]) % block
            return places[kept[0] + spare // 2 : kept[-1] + 1]

        return self._replace(y=inner(self.y, np.any(is_open, axis=1)), x=inner(self.x, np.any(is_open, axis=0)))


def _cubic(plane: Array, places: Array) -> Array:
    """Catmull-Rom interpolation between rows. Unlike a linear one, it keeps the variance of smooth noise."""
    first = places.astype(int)
    t = (places - first).astype(np.float32)[:, None]
    a, b, c, d = (plane[np.clip(first + k, 0, len(plane) - 1)] for k in (-1, 0, 1, 2))
    a, c, d = a - b, c - b, d - b
    return np.asarray(b + 0.5 * t * (c - a + t * (2 * a + 4 * c - d + t * (d - a - 3 * c))))


def _distinct(planes: list[Array]) -> Array:
    """The rows that are no copy of the one before, as nearest-neighbour resampling makes."""
    differs = np.zeros(len(planes[0]) - 1, bool)
    varies = differs.copy()
    for plane in planes:
        differs |= (abs(plane[1:] - plane[:-1]) > 0).any(1)
        varies |= np.count_nonzero(abs(plane[1:, 1:] - plane[1:, :-1]) > 0, axis=1) >= 12
    return np.flatnonzero(np.append(True, differs | ~varies))


def plain_lattice(planes: list[Array]) -> SamplingLattice:
    """Every pixel, or one of each that is repeated."""
    shape, planes = planes[0].shape, planes[:: -(-len(planes) // 3)]
    y = _distinct(planes) if min(shape) >= 16 else np.arange(shape[0])
    if (
        len(y) < shape[0] / NARROWEST_GRAIN
        and len(x := _distinct([plane.T for plane in planes])) < shape[1] / NARROWEST_GRAIN
    ):
        return SamplingLattice(
            y, x, round(float(np.sqrt(shape[0] * shape[1] / (len(y) * len(x)))), 2), repeats_pixels=True
        )
    return SamplingLattice.whole(shape)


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

    def __init__(self, shape: tuple[int, ...], axis: int, places: Iterable[int], spool: MakeSpool = Spool) -> None:
        self._axis, self._places = axis, list(places)
        blank = np.broadcast_to(np.float32(0), (len(self._places), *np.delete(shape, axis)))
        self._kept = spool(Volume.from_array(blank, (1, 1, 1))._header)

    def add(self, z0: int, slab: Array) -> None:
        for k, place in enumerate(self._places):
            if self._axis:
                self._kept.put(k, slab.take(place, self._axis)[None], row=z0)
            elif z0 <= place < z0 + len(slab):
                self._kept.put(k, slab[place - z0][None])

    @cached_property
    def planes(self) -> dict[int, Array]:
        """Once all slabs are in."""
        return dict(zip(self._places, self._kept.read(0, len(self._places)), strict=True))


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


_ENOUGH_PIXELS = 12 * 100 * 100  # in all probes together
_MOST_SMALL_PROBES = 64


class ProbeSet:
    """The probes, as they are read and then freed of any fill."""

    def __init__(self, source: Source, mask: Source | None, axis: int) -> None:
        self._source, self._mask, self.axis, shape = source, mask, axis, source.header.shape
        self._plane_size, self.alterations = int(np.prod(shape)) // shape[axis], Alterations()
        self.usable = np.arange(0, max(1, shape[axis] - 1))
        if mask is not None:
            self._keep(probing.planes_that_hold(mask.slabs(), axis))
        self.read(probing.MOST_PROBES)

    @staticmethod
    def of(planes: dict[int, Array], places: list[int], axis: int) -> "ProbeSet":
        """From planes that are at hand: the probes, and the one after each. Any fill in them will be closed."""
        probe_set = ProbeSet.__new__(ProbeSet)
        probe_set.planes, probe_set.places, probe_set.usable = planes, places, np.array(places)
        probe_set.axis, probe_set.alterations = axis, Alterations()
        return probe_set

    def _keep(self, holds: Array) -> None:
        held = self.usable[holds[self.usable]]
        self.usable = held if held.size else np.flatnonzero(holds) if holds.any() else self.usable

    def read(self, most: int) -> None:
        self.places = probing.spread_probes(self.usable, self._plane_size, most)
        self.planes = probing.read_probes(self._source, self._mask, self.axis, self.places)
        self.close_fill(self.alterations)

    @property
    def probes(self) -> list[Array]:
        return [self.planes[place] for place in self.places]

    def close_fill(self, alterations: Alterations) -> None:
        self.alterations = alterations
        for plane in self.planes.values():
            if (filled := self.alterations.filled(plane[None])) is not None:
                plane[filled[0]] = np.nan

    def allow_for_alterations(self, air: float | None) -> None:
        self.close_fill(find_alterations(self.probes, air))
        is_empty = [np.isnan(plane[::2, ::2]).all() for plane in self.probes]
        if 2 * sum(is_empty) > len(is_empty) and len(self.places) < len(self.usable):  # the region is in few planes
            bounds, fills = probing.slab_bounds(self._source.header.shape), self.alterations.fills
            slabs = (probing.open_planes(self._source, self._mask, *each) for each in bounds)
            self._keep(probing.planes_that_hold((~np.isin(s, fills) & ~np.isnan(s) for s in slabs), self.axis))
            self.read(probing.MOST_PROBES)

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
