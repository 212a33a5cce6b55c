"""A scanner turns about the patient's long axis, whichever way the volume is stored."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctdenoise.image.orientation import view_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header, Volume
from ctdenoise.kernels.projection import SLICES
from ctdenoise.noise.probes import open_planes
from ctdenoise.system.spool import MakeSpool, Spool

_FEWEST_PLANES = 32  # fewer leave too little of an axial plane to project


def long_axis(header: Header) -> int:
    """Which of (z, y, x) runs from the feet to the head; 0 when that is unknown or of no use."""
    return view_of(header, "axial").order[0] if header.shape[0] >= _FEWEST_PLANES else 0


class _AxisSwappedSource(Source):
    def __init__(self, source: Source, axis: int, spool: MakeSpool) -> None:
        shape, spacing = list[Any](source.header.shape), list[Any](source.header.spacing)
        others = [size for k, size in enumerate(shape) if k != axis]
        for sizes in (shape, spacing):
            sizes[0], sizes[axis] = sizes[axis], sizes[0]
        plain = Volume.from_array(np.broadcast_to(np.float32(0), shape), tuple(spacing))._header
        super().__init__(replace(plain, modality="CT" if source.is_ct else None))
        # Kept with the old first axis as its rows, so that a slab lands in one piece in each plane.
        self._axis, self._kept = axis, spool(replace(plain, shape=(shape[0], others[0], others[1])))
        for z in range(0, source.planes, SLICES):
            slab = open_planes(source, None, z, min(z + SLICES, source.planes))
            self._kept.put(0, np.moveaxis(slab, axis, 0), row=z)

    def _stored(self, first: int, end: int) -> Array:
        planes = self._kept.read(first, end)
        return planes if self._axis == 1 else np.ascontiguousarray(planes.swapaxes(1, 2))


def with_axis_first(source: Source, axis: int, spool: MakeSpool = Spool) -> Source:
    """With `axis` swapped for the first, and NaN for padding. Turning it again gives the first order."""
    return _AxisSwappedSource(source, axis, spool) if axis else source
