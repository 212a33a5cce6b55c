"""What tells one scan of an archive from another, without its voxels."""

import re
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from ctdenoise.image.volume import Header


class OutputKind(Enum):
    DENOISED = auto()
    SIMULATED = auto()  # a lower dose, so the source's exposure no longer holds
    RESIDUAL = auto()
    NOISE = auto()  # a noise map, or simulated noise by itself
    OTHER = auto()


_IDENTIFIERS = ("PatientName", "PatientID", "OtherPatientIDs", "PatientBirthDate", "AccessionNumber")
_NO_AGENT = re.compile(r"0|n|n/?a|none|nil|nativ.?|(no|non|without|w/o)([ -]?(contrast|agent|iv).*)?")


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
    model: str = ""  # of the scanner
    ctdivol: float | None = None  # mGy, the mean of the slices
    contrast: str = ""  # "yes" or "no": whether a contrast agent was given
    # The header's identifiers never reach a table. A running number stands for each.
    patient: str = ""
    study: str = ""
    patient_number: int | None = None
    study_number: int | None = None


def safe_description(text_of: Callable[[str], str]) -> str:
    """It is free text, into which a name or a number is sometimes typed. `text_of` takes a DICOM keyword."""
    text = text_of("SeriesDescription")
    parts = {part.strip() for key in _IDENTIFIERS for part in re.split(r"[\^=\\,]", text_of(key))}
    parts |= set(re.split(r"[\s^=,]", text_of("PatientName")))
    for part in sorted(parts, key=lambda part: (-len(part), part)):
        if len(part) > 2:
            text = re.sub(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", "#", text, flags=re.IGNORECASE)
    return text


def contrast_given(agent: str) -> str:
    """From the agent's name. An empty one says nothing, since scanners and anonymisers both leave it so."""
    if not (word := agent.strip(" .-").lower()):
        return ""
    return "no" if _NO_AGENT.fullmatch(word) else "yes"


def grid_facts(header: Header) -> ScanFacts:
    return ScanFacts(
        format=header.format,
        modality=header.modality or "",
        slices=header.shape[0],
        slice_mm=header.spacing[0],
        thickness_mm=header.acquisition.thickness,
        pixel_mm=max(header.spacing[1:]),
    )
