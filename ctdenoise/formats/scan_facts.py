"""What tells one scan of an archive from another, without its voxels."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ctdenoise.formats.output_kind import OutputKind
from ctdenoise.image.volume import Header

_IDENTIFIERS = ("PatientName", "PatientID", "OtherPatientIDs", "PatientBirthDate", "AccessionNumber")


class ScanFacts(NamedTuple):
    """Empty or None where the file does not say."""

    format: str = ""
    series: str = ""
    part: str = ""  # what tells it from other stacks of its series
    modality: str = ""
    description: str = ""
    maker: str = ""
    kernel: str = ""
    kvp: float | None = None
    mas: float | None = None
    slices: int | None = None
    slice_mm: float | None = None  # from one slice to the next
    thickness_mm: float | None = None
    pixel_mm: float | None = None  # the longer side
    derived: bool = False
    made_as: OutputKind | None = None  # by ctdenoise
    is_scan: bool = True  # not a localizer, a screenshot, a segmentation or a dose grid
    names: frozenset[str] = frozenset()  # the values of --series that mean it
    fault: str = ""


def safe_description(text_of: Callable[[str], str]) -> str:
    """It is free text, into which a name or a number is sometimes typed. `text_of` takes a DICOM keyword."""
    text = text_of("SeriesDescription")
    parts = {part.strip() for key in _IDENTIFIERS for part in re.split(r"[\^=\\,]", text_of(key))}
    parts |= set(re.split(r"[\s^=,]", text_of("PatientName")))
    for part in sorted(parts, key=lambda part: (-len(part), part)):
        if len(part) > 2:
            text = re.sub(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", "#", text, flags=re.IGNORECASE)
    return text


def grid_facts(header: Header) -> ScanFacts:
    return ScanFacts(
        format=header.format,
        modality=header.modality or "",
        slices=header.shape[0],
        slice_mm=header.spacing[0],
        pixel_mm=max(header.spacing[1:]),
    )
