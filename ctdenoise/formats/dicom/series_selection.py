"""List a folder's stacks, and pick those that `--series` names."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.errors import InputError, Message, MessageOption, NoSuchSeries, SeveralSeries
from ctdenoise.formats.dicom.archives import FileEntry, Unpacker
from ctdenoise.formats.dicom.attributes import element_text, first_positive
from ctdenoise.formats.dicom.files import Frame, frames_of, read_image_file, storage_class_name
from ctdenoise.formats.dicom.stacks import SliceStack, is_stray, refuse_strays, stacks_of

ALL_SERIES = "all"


def _first_frame(stack: SliceStack) -> Frame:
    try:
        return (stack.frames or frames_of(stack.files[0]))[0]
    except InputError:
        return Frame(stack.files[0], 0, [stack.files[0].dataset])


def _tilt(stack: SliceStack) -> float:
    if stack.positions is None or stack.orientation is None:
        return 0.0
    span, normal = stack.positions[-1] - stack.positions[0], np.cross(stack.orientation[:3], stack.orientation[3:])
    return round(float(np.degrees(np.arctan2(np.linalg.norm(np.cross(span, normal)), abs(span @ normal)))), 1)


def stack_summary(stack: SliceStack) -> dict[str, Any]:
    """For reports, so without dates, free text or UIDs, which can identify a patient."""
    frame = _first_frame(stack)
    try:
        sizes = frame.numbers("PixelSpacing", 2)
    except InputError:
        sizes = None
    times = (
        element_text(frame, "AcquisitionTime"),
        element_text(frame, "AcquisitionDateTime")[8:],
        element_text(frame, "SeriesTime"),
    )
    time = next(filter(None, (re.match(r"(\d\d):?(\d\d):?(\d\d)?", text) for text in times)), None)
    return {
        "series": stack.label,
        "modality": frame.file.text("Modality"),
        "kernel": element_text(frame, "ConvolutionKernel"),
        "detail": stack.detail,
        "images": len(stack.frames) or len(stack.files),
        "pixel_mm": None if sizes is None else sizes[::-1].tolist(),
        "thickness_mm": first_positive(frame, "SliceThickness") or None,
        "tilt_degrees": _tilt(stack),
        "time": ":".join(filter(None, time.groups())) if time else "",
    }


def _named_summary(stack: SliceStack) -> dict[str, Any]:
    first = stack.files[0]
    return stack_summary(stack) | {
        "description": first.text("SeriesDescription"),
        "uid": first.text("SeriesInstanceUID"),
    }


def _listing_line(stack: SliceStack) -> str:
    about = _named_summary(stack)
    pieces = (
        *(about["modality"], f"{about['images']} images", about["description"], about["detail"]),
        about["kernel"] and f"kernel {about['kernel']}",
        about["pixel_mm"] and "pixels {:.3g} × {:.3g} mm".format(*about["pixel_mm"]),
        about["thickness_mm"] and f"{about['thickness_mm']:g} mm thick",
        about["tilt_degrees"] and f"tilted {about['tilt_degrees']:g}°",
        about["time"] and f"at {about['time']}",
    )
    return f"\n  {stack.label}: {', '.join(filter(None, pieces))}, UID {about['uid']}"


def _no_image_error(path: Path, entries: list[FileEntry], unpacker: Unpacker) -> InputError:
    remedy = "Give the scan's own folder, zip or file."
    if found := next(((entry, kind) for entry in entries if (kind := storage_class_name(entry, unpacker))), None):
        remedy = f"{found[0].path} is DICOM of the kind {found[1]!r}. {remedy}"
        if "Structure Set" in found[1]:
            remedy = Message(remedy, " Contours can be given as ", MessageOption("mask"), ".")
    elif entries and entries[0].member is not None:
        remedy = f"It is a zip of other files, such as {entries[0].name}. Unpack it first."
    return InputError(f"{path} holds no DICOM image. ", remedy)


def _stacks_named(
    path: Path, series: str | None, stacks: list[SliceStack], scans: list[SliceStack]
) -> list[SliceStack]:
    if series is None or series == ALL_SERIES:
        chosen = scans
    else:
        chosen = [stack for stack in stacks if series == stack.label]
        chosen = chosen or [stack for stack in scans or stacks if series.removesuffix(f".{ALL_SERIES}") in stack.names]
    if len(chosen) > 1 and not (series or "").endswith(ALL_SERIES):
        message = Message(
            f"{path} holds {len(chosen)} series. Pick one with ",
            MessageOption("series"),
            ":",
            *map(_listing_line, chosen),
        )
        if all(stack.shares_grid(chosen[0]) for stack in chosen):
            together = ALL_SERIES if series is None else f"{series}.{ALL_SERIES}"
            message = Message(
                message,
                "\nThey share one grid, so ",
                MessageOption("series", together),
                " takes them as the phases of one 4-D image.",
            )
        raise SeveralSeries(message, list(map(_named_summary, chosen)))
    if not chosen:
        cause = f"has no series {series}"
        if series in (None, ALL_SERIES):
            cause = "holds only localizers, screenshots, segmentations or dose grids"
        raise NoSuchSeries(
            f"{path} {cause}. ",
            MessageOption("series"),
            f" takes one of these:{''.join(map(_listing_line, scans or stacks))}",
        )
    return _phases_in_order(chosen)


def _phases_in_order(stacks: list[SliceStack]) -> list[SliceStack]:
    """The phases of one series by the number that tells them apart."""
    try:
        return sorted(stacks, key=lambda stack: (int(stack.label.split(".")[0]), float(stack.detail.split()[-1])))
    except (ValueError, IndexError):
        return stacks


def pick_stacks(path: Path, series: str | None, unpacker: Unpacker) -> list[SliceStack]:
    """One stack, or the phases of a 4-D image."""
    entries = list(unpacker.entries(path))
    files = [file for entry in entries if (file := read_image_file(entry, unpacker))]
    strays = [] if series is None or all(map(is_stray, files)) else list(filter(is_stray, files))
    stacks = stacks_of([file for file in files if file not in strays], unpacker)
    if not stacks:
        raise _no_image_error(path, entries, unpacker)
    scans = [stack for stack in stacks if stack.is_scan or entries == [FileEntry(path)]]
    names = [None] if series is None else series.split(",")
    chosen = list(dict.fromkeys(stack for name in names for stack in _stacks_named(path, name, stacks, scans)))
    if fault := next((stack.fault for stack in chosen if stack.fault), None):
        raise fault
    if not all(stack.shares_grid(chosen[0]) for stack in chosen[1:]):
        raise InputError(
            f"The series in {path} do not share one grid, so they are not the phases of one image. Name those "
            "that are, as in ",
            MessageOption("series", "3,4,5"),
            f", or use `ctdenoise batch`:{''.join(map(_listing_line, chosen))}",
        )
    # A file of no known series may be one of this series' slices, if it lies among them.
    folders = {file.path.parent for stack in chosen for file in stack.files}
    refuse_strays(file for file in strays if file.path.parent in folders or len(folders) > 1)
    if strays:
        chosen[0].warnings.append(f"{strays[0].path} {strays[0].fault}, and was taken to be of another series.")
    return chosen
