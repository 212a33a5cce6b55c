"""Undo what exports and anonymisers do to a series: slices that are there twice, and a series UID for each slice."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.archives import Unpacker
from ctdenoise.formats.dicom.files import PHASE_KEYWORDS, Frame, ImageFile

Item = TypeVar("Item")

_OF_PLACE = ("ImagePositionPatient", "ImageOrientationPatient")
_OF_ONE_SERIES = (
    *("PatientID", "StudyDate", "SeriesNumber", "SeriesDescription", "Modality", "ImageType", "ConvolutionKernel"),
    *("Rows", "Columns", "PixelSpacing", "ImageOrientationPatient"),
)


def group_by(items: Iterable[Item], key: Callable[[Item], Hashable]) -> dict[Hashable, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _by(files: Iterable[ImageFile], *keywords: str) -> list[list[ImageFile]]:
    return list(group_by(files, lambda file: tuple(map(file.text, keywords))).values())


def _digest(file: ImageFile, unpacker: Unpacker, start: int) -> bytes:
    digest = hashlib.sha256()
    with unpacker.open(file.entry) as stream:
        stream.seek(start)
        while chunk := stream.read(2**20):
            digest.update(chunk)
    return digest.digest()


def without_duplicate_files(files: list[ImageFile], unpacker: Unpacker) -> list[ImageFile]:
    """A careless anonymiser gives every slice one UID, so a copy must also have the same place and number."""
    kept = []
    for first, *others in _by(files, "SOPInstanceUID", "ImagePositionPatient", "InstanceNumber"):
        kept.append(first)
        if not first.text("SOPInstanceUID"):
            kept += [file for file in others if _digest(file, unpacker, 0) != _digest(first, unpacker, 0)]
    return kept


def without_identical_slices(files: list[ImageFile], unpacker: Unpacker) -> list[ImageFile]:
    """Slices with one place and the same pixels, under other UIDs. If any such pair differs, they are phases."""
    keywords = [keyword for keyword in PHASE_KEYWORDS if keyword != "AcquisitionNumber"]
    twins: set[ImageFile] = set()
    for crowd in _by((file for file in files if file.text("ImagePositionPatient")), *_OF_PLACE):
        for group in _by(crowd, *keywords) if len(crowd) > 1 else ():
            alike = len(_by(group, "RescaleSlope", "RescaleIntercept", "Rows")) == 1
            if len(group) > 1 and not (alike and len({_digest(f, unpacker, f.pixel_start) for f in group}) == 1):
                return files
            twins.update(group[1:])
    return [file for file in files if file not in twins]


def _is_one_volume(files: list[ImageFile]) -> bool:
    """Across studies, only an even row of slices is proof enough."""
    try:
        places = np.array([Frame(file, 0, [file.dataset]).numbers("ImagePositionPatient", 3) for file in files], float)
    except InputError:
        return False
    if len(np.unique(places, axis=0)) < 2:
        return False
    steps = np.diff(np.sort(places[:, np.ptp(places, axis=0).argmax()]))
    return len(_by(files, "StudyInstanceUID")) == 1 or (len(files) > 2 and np.ptp(steps) < 0.05 * steps.max())


def with_lone_slices_joined(series: Iterable[list[ImageFile]]) -> list[list[ImageFile]]:
    """The same groups, but with lone slices that differ only in UID and place as one."""
    groups, lone = [], []
    for files in series:
        if len(files) == 1 and not files[0].fault and all(map(files[0].text, _OF_PLACE)):
            lone += files
        else:
            groups.append(files)
    for files in _by(lone, *_OF_ONE_SERIES):
        groups += [files] if _is_one_volume(files) else [[file] for file in files]
    return groups
