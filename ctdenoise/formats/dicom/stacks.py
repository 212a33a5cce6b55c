"""Sort images into stacks of parallel planes, and pick one."""

import filecmp
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydicom import uid

from ctdenoise.errors import InputError, NoSuchSeries, SeveralSeries
from ctdenoise.formats.dicom.files import Frame, ImageFile, find_images, frames_of
from ctdenoise.formats.dicom.identity import is_ours
from ctdenoise.image.volume import Matrix

Item = TypeVar("Item")

_NOT_SCANS = ("LOCALIZER", "SCOUT", "SURVIEW", "SCREEN", "DOSE_INFO", "DOSE REPORT", "CT_SOM5 PROT")
_SAME_PLACE = 1e-4  # mm
_SAME_DIRECTION = 1e-3


def _is_localizer(file: ImageFile) -> bool:
    """Or a screen that says what it is."""
    kind = file.text("ImageType").upper()
    return any(word in kind for word in _NOT_SCANS)


@dataclass(eq=False)
class Stack:
    files: list[ImageFile]
    frames: list[Frame] = field(default_factory=list)  # along the normal, when they have positions
    orientation: Matrix | None = None
    positions: Matrix | None = None
    detail: str = ""  # what tells it from other stacks of its series
    label: str = ""  # what --series takes
    warnings: list[str] = field(default_factory=list)
    fault: InputError | None = None

    @property
    def is_scan(self) -> bool:
        """Not a localizer, a screenshot or a dose grid."""
        first = self.files[0]
        if _is_localizer(first) or first.text("SOPClassUID") == uid.RTDoseStorage:
            return False
        if f"{first.text('SOPClassUID')}.".startswith(f"{uid.SecondaryCaptureImageStorage}."):
            return (self.positions is not None and len(self.frames) > 1) or is_ours(first.path)
        return True

    def is_named(self, series: str) -> bool:
        return series in (self.label, *map(self.files[0].text, ("SeriesInstanceUID", "SeriesNumber")))

    def summary(self) -> dict[str, Any]:
        """For reports, so without free text or UIDs, which can identify a patient."""
        first = self.files[0]
        return {
            "series": self.label,
            "modality": first.text("Modality"),
            "kernel": first.text("ConvolutionKernel"),
            "detail": self.detail,
            "images": len(self.frames) or len(self.files),
        }

    def line(self) -> str:
        about = self.summary()
        words = (about["modality"], f"{about['images']} images", self.files[0].text("SeriesDescription"), self.detail)
        return f"  {self.label}: {', '.join(filter(None, words))}, UID {self.files[0].text('SeriesInstanceUID')}"


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> dict[Hashable, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _without_copies(files: list[ImageFile]) -> list[ImageFile]:
    """A careless anonymiser gives every slice one UID, so a copy must also have the same place and number."""
    kept = []
    keywords = ("SOPInstanceUID", "ImagePositionPatient", "InstanceNumber")
    for first, *others in _grouped(files, lambda file: tuple(map(file.text, keywords))).values():
        kept.append(first)
        if not first.text("SOPInstanceUID"):
            kept += [file for file in others if not filecmp.cmp(file.path, first.path, shallow=False)]
    return kept


def _stack(frames: list[Frame], orientation: Matrix | None, places: dict[Frame, Any], detail: str) -> Stack:
    positions = None
    if orientation is not None and all(places[frame] is not None for frame in frames):
        normal = np.cross(orientation[:3], orientation[3:])
        frames = sorted(frames, key=lambda frame: float(places[frame] @ normal))
        positions = np.array([places[frame] for frame in frames])
    else:
        frames = sorted(frames, key=lambda frame: (frame.file.integer("InstanceNumber", 0), frame.index))
    return Stack(list(dict.fromkeys(frame.file for frame in frames)), frames, orientation, positions, detail)


def heights_of(stack: Stack) -> Matrix:
    if stack.positions is None or stack.orientation is None:
        return np.arange(len(stack.frames), dtype=float)
    return stack.positions @ np.cross(stack.orientation[:3], stack.orientation[3:])


def _repeats(stack: Stack) -> int:
    return int(np.sum(np.diff(heights_of(stack)) < _SAME_PLACE))


def _split_phases(stack: Stack, places: dict[Frame, Any]) -> list[Stack]:
    """Phases and echoes share a UID and cover the same ground."""
    steps = np.diff(heights_of(stack))
    if not _repeats(stack) and (len(steps) < 2 or np.ptp(steps) < 0.1 * steps.max()):
        return [stack]
    phases = {frame: frame.phases() for frame in stack.frames}
    for keyword in phases[stack.frames[0]]:
        groups = _grouped(stack.frames, lambda frame: phases[frame][keyword])  # noqa: B023
        stacks = [
            _stack(frames, stack.orientation, places, f"{stack.detail} {keyword} {value}".strip())
            for value, frames in sorted(groups.items(), key=lambda group: (len(str(group[0])), str(group[0])))
        ]
        spans = sorted((heights[0], heights[-1]) for heights in map(heights_of, stacks))
        if len(stacks) > 1 and all(later[0] < earlier[1] + _SAME_PLACE for earlier, later in pairwise(spans)):
            return [part for found in stacks for part in _split_phases(found, places)]
    if not _repeats(stack):
        return [stack]
    # Nothing names the phases, so take each place's images in the order of their numbers.
    place_of = dict(zip(stack.frames, np.cumsum([0, *(steps >= _SAME_PLACE)]).tolist(), strict=True))
    turns = defaultdict(list)
    for frames in _grouped(stack.frames, place_of.get).values():
        for turn, frame in enumerate(sorted(frames, key=lambda frame: frame.file.integer("InstanceNumber", 0))):
            turns[turn + 1].append(frame)
    return [_stack(frames, stack.orientation, places, f"repeat {turn}") for turn, frames in turns.items()]


def _stacks_of_series(files: list[ImageFile]) -> list[Stack]:
    if broken := next((file for file in files if file.fault), None):
        raise broken.error(broken.fault)
    unique = _without_copies(files)
    frames = [frame for file in unique for frame in frames_of(file)]
    # In a multi-frame file with no functional groups, a position speaks for the first frame only.
    places = {
        frame: None if frame.index and len(frame.groups) == 1 else frame.numbers("ImagePositionPatient", 3)
        for frame in frames
    }
    known = [frame for frame in frames if places[frame] is not None]
    if known and (lost := next((f for f in frames if places[f] is None and len(unique) > 1), None)):
        raise lost.file.error("has no ImagePositionPatient, though other images of its series have")
    directions: list[Matrix] = []

    def direction_of(frame: Frame) -> int:
        found = frame.numbers("ImageOrientationPatient", 6)
        if found is None:
            return -1
        directions.extend([found] * all(abs(found - other).max() > _SAME_DIRECTION for other in directions))
        return next(k for k, other in enumerate(directions) if abs(found - other).max() <= _SAME_DIRECTION)

    stacks = []
    by_direction: dict[Any, list[Frame]] = _grouped(frames, direction_of)
    for k, group in by_direction.items():
        detail = f"orientation {k + 1}" if len(by_direction) > 1 else ""
        stack = _stack(group, directions[k] if k >= 0 else None, places, detail)
        is_radiographs = stack.positions is None and stack.files[0].text("Modality") in ("CR", "DX", "MG")
        if is_radiographs and len(stack.files) > 1:
            stacks += [_stack([frame], None, places, frame.file.path.name) for frame in stack.frames]
        else:
            stacks += _split_phases(stack, places)
    for stack in stacks if len(unique) < len(files) else ():
        stack.warnings.append(f"{len(files) - len(unique)} duplicate files (same SOP Instance UID) were used once.")
    return stacks


def stacks_of(files: list[ImageFile]) -> list[Stack]:
    """A fault in one series does not keep the others from being read."""
    _refuse_strays(files)
    stacks = []
    for group in _grouped(files, lambda file: (file.text("SeriesInstanceUID"), _is_localizer(file))).values():
        try:
            stacks += _stacks_of_series(group)
        except InputError as fault:
            stacks.append(Stack(group, fault=fault))
    numbers = {stack: stack.files[0].text("SeriesNumber").strip() or "0" for stack in stacks}
    stacks.sort(key=lambda stack: (not stack.is_scan, len(numbers[stack]), numbers[stack]))
    totals, seen = Counter(numbers[stack] for stack in stacks if stack.is_scan), Counter[str]()
    for stack in stacks:
        number = numbers[stack]
        seen[number] += 1
        stack.label = f"{number}.{seen[number]}" if totals[number] > 1 or seen[number] > 1 else number
    return stacks


def _is_stray(file: ImageFile) -> bool:
    """A file cut before the end of its series UID, which would otherwise pass for a series of its own."""
    return bool(file.fault) and not (file.text("SeriesInstanceUID") and max(file.dataset.keys()) > 0x0020000E)


def _refuse_strays(files: Iterable[ImageFile]) -> None:
    if stray := next(filter(_is_stray, files), None):
        raise stray.error(stray.fault, "Export it again, or remove it from the folder.")


def pick_stack(path: Path, series: str | None) -> Stack:
    files = find_images(path)
    strays = [] if series is None or all(map(_is_stray, files)) else list(filter(_is_stray, files))
    stacks = stacks_of([file for file in files if file not in strays])
    if not stacks:
        raise InputError(
            f"{path} holds no DICOM image. Give a DICOM folder or file, or a .nii, .nii.gz, .mha or .mhd file."
        )
    scans = [stack for stack in stacks if stack.is_scan or not path.is_dir()]
    if series is None:
        chosen = scans
    else:
        chosen = [stack for stack in stacks if series == stack.label]
        chosen = chosen or [stack for stack in scans or stacks if stack.is_named(series)]
    if len(chosen) > 1:
        listing = "\n".join(stack.line() for stack in chosen)
        message = f"{path} holds {len(chosen)} series. Pick one with --series:\n{listing}"
        raise SeveralSeries(message, [stack.summary() for stack in chosen])
    if not chosen:
        cause = "holds only localizers, screenshots or dose grids" if series is None else f"has no series {series}"
        listing = "\n".join(stack.line() for stack in scans or stacks)
        raise NoSuchSeries(f"{path} {cause}. --series takes one of these:\n{listing}")
    if chosen[0].fault:
        raise chosen[0].fault
    # A file of no known series may be one of this series' slices, if it lies among them.
    folders = {file.path.parent for file in chosen[0].files}
    _refuse_strays(file for file in strays if file.path.parent in folders or len(folders) > 1)
    if strays:
        chosen[0].warnings.append(f"{strays[0].path} {strays[0].fault}, and was taken to be of another series.")
    return chosen[0]
