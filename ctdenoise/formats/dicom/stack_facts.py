"""The facts by which a series is chosen, from the headers that have been read to find it."""

import re

import numpy as np

from ctdenoise.formats.dicom.attributes import element_text, first_positive, tube_mas
from ctdenoise.formats.dicom.files import Frame, ImageFile, optional_value
from ctdenoise.formats.dicom.series_selection import stack_summary
from ctdenoise.formats.dicom.stacks import SliceStack, heights_of
from ctdenoise.formats.scan_facts import OutputKind, ScanFacts, contrast_given, safe_description

# By the first word of the label that the writer records.
_MADE_AS = {
    "denoised": OutputKind.DENOISED,
    "simulated": OutputKind.SIMULATED,
    "residual": OutputKind.RESIDUAL,
    "noise": OutputKind.NOISE,
}


def _made_as(file: ImageFile) -> OutputKind | None:
    """By the contributing equipment, which outlasts a trip through an archive that rewrites the files."""
    equipment = optional_value(file.dataset, "ContributingEquipmentSequence") or ()
    ours = [item for item in equipment if optional_value(item, "Manufacturer") == "ctdenoise"]
    if not ours:
        return None
    kind = _MADE_AS.get(str(optional_value(ours[-1], "ContributionDescription")).split(" ")[0], OutputKind.OTHER)
    last_run = file.text("DerivationDescription").partition("The source:")[0]
    return OutputKind.OTHER if kind is OutputKind.DENOISED and re.search(r"\biterations 0\b", last_run) else kind


def _contrast(frame: Frame) -> str:
    if given := element_text(frame, "ContrastBolusAgentAdministered"):  # of an enhanced image's frame
        return given.lower() if given in ("YES", "NO") else ""
    has_agent = frame.get("ContrastBolusAgentSequence") or first_positive(frame, "ContrastBolusVolume")
    return contrast_given(element_text(frame, "ContrastBolusAgent")) or ("yes" if has_agent else "")


def stack_facts(stack: SliceStack) -> ScanFacts:
    file, about = stack.files[0], stack_summary(stack)
    frame = stack.frames[0] if stack.frames else Frame(file, 0, [file.dataset])
    mas = tube_mas(stack.frames or [frame])
    doses = list(filter(None, (first_positive(each, "CTDIvol") for each in stack.frames or [frame])))
    steps = np.diff(heights_of(stack)) if stack.positions is not None else np.empty(0)
    return ScanFacts(
        format="dicom",
        series=stack.label,
        part=stack.detail,
        modality=about["modality"],
        description=safe_description(file.text),
        maker=file.text("Manufacturer"),
        kernel=about["kernel"],
        kvp=first_positive(frame, "KVP") or None,
        mas=None if mas is None else float(mas.mean()),
        slices=about["images"],
        slice_mm=float(np.median(steps)) if steps.size else about["thickness_mm"],
        thickness_mm=about["thickness_mm"],
        pixel_mm=max(about["pixel_mm"]) if about["pixel_mm"] else None,
        derived=element_text(frame, "ImageType").upper().startswith("DERIVED"),
        made_as=_made_as(file),
        is_scan=stack.is_scan,
        names=frozenset(stack.names),
        fault=str(stack.fault or ""),
        model=file.text("ManufacturerModelName"),
        ctdivol=float(np.mean(doses)) if doses else None,
        contrast=_contrast(frame),
        patient=file.text("PatientID") or file.text("PatientName"),
        study=file.text("StudyInstanceUID"),
    )
