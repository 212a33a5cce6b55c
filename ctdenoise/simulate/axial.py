"""A scanner turns about the patient's long axis, whichever way the volume is stored."""

from dataclasses import replace

import numpy as np

from ctdenoise.image.orientation import view_of
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Header, Volume
from ctdenoise.noise.model import open_planes

_FEWEST_PLANES = 32  # fewer leave too little of an axial plane to project


def long_axis(header: Header) -> int:
    """Which of (z, y, x) runs from the feet to the head; 0 when that is unknown or of no use."""
    return view_of(header, "axial").order[0] if header.shape[0] >= _FEWEST_PLANES else 0


def turned(source: Source, axis: int) -> Source:
    """With `axis` swapped for the first, and NaN for padding."""
    spacing = list(source.header.spacing)
    spacing[0], spacing[axis] = spacing[axis], spacing[0]
    values = np.ascontiguousarray(open_planes(source, None, 0, source.planes).swapaxes(0, axis))
    header = Volume.from_array(values, tuple(spacing))._header
    return ArraySource(Volume(values, replace(header, modality="CT" if source.is_ct else None)))
