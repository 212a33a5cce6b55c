"""The probes of one measurement: which they are, what was done to them, and where they are sampled."""

import numpy as np

from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.noise import probes as probing
from ctdenoise.noise.alterations import Alterations, find_alterations
from ctdenoise.noise.lattice import SamplingLattice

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
