"""A scanner turns about the patient's long axis, whichever way the volume is stored."""

from ctdenoise.engine.preparation import transposed
from ctdenoise.image.orientation import view_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header
from ctdenoise.system.spool import MakeSpool, Spool

_FEWEST_PLANES = 32  # fewer leave too little of an axial plane to project


def long_axis(header: Header) -> int:
    """Which of (z, y, x) runs from the feet to the head; 0 when that is unknown or of no use."""
    return view_of(header, "axial").order[0] if header.shape[0] >= _FEWEST_PLANES else 0


def with_axis_first(source: Source, axis: int, spool: MakeSpool = Spool) -> Source:
    """With `axis` swapped for the first, and NaN for padding. Turning it again gives the first order."""
    return transposed(source, (1, 0, 2) if axis == 1 else (2, 1, 0), spool) if axis else source
