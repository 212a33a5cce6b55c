"""Sort images into stacks of parallel planes."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from pydicom import uid

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.archives import Unpacker
from ctdenoise.formats.dicom.duplicates import (
    group_by,
    with_lone_slices_joined,
    without_duplicate_files,
    without_identical_slices,
)
from ctdenoise.formats.dicom.files import Frame, ImageFile, frames_of
from ctdenoise.formats.dicom.signature import is_ctdenoise_output
from ctdenoise.image.volume import Matrix

_NOT_SCANS = ("LOCALIZER", "SCOUT", "SURVIEW", "SCREEN", "DOSE_INFO", "DOSE REPORT", "CT_SOM5 PROT")
_SAME_PLACE = 1e-4  # mm
_SAME_DIRECTION = 1e-3


def _is_localizer(file: ImageFile) -> bool:
    """Or a screen that says what it is."""
    kind = file.text("ImageType").upper()
    return any(word in kind for word in _NOT_SCANS)


@dataclass(eq=False)
class SliceStack:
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
        """Not a localizer, a screenshot, a segmentation or a dose grid."""
        first = self.files[0]
        if _is_localizer(first) or first.text("SOPClassUID") == uid.RTDoseStorage or first.text("Modality") == "SEG":
            return False
        if f"{first.text('SOPClassUID')}.".startswith(f"{uid.SecondaryCaptureImageStorage}."):
            return (self.positions is not None and len(self.frames) > 1) or is_ctdenoise_output(first.entry.file)
        return True

    @property
    def names(self) -> set[str]:
        """What --series may call it."""
        return {self.label, *map(self.files[0].text, ("SeriesInstanceUID", "SeriesNumber"))}

    def shares_grid(self, other: "SliceStack") -> bool:
        if self.positions is None or other.positions is None or self.positions.shape != other.positions.shape:
            return False
        keywords = ("Rows", "Columns", "PixelSpacing", "Modality")
        is_alike = all(self.frames[0].get(keyword) == other.frames[0].get(keyword) for keyword in keywords)
        is_parallel = np.allclose(np.array(self.orientation), np.array(other.orientation), 0, _SAME_DIRECTION)
        return is_alike and is_parallel and np.allclose(self.positions, other.positions, 0, 0.02)


def stacking_normal(orientation: Matrix, file: ImageFile) -> Matrix:
    """SPECT in one file may run against the normal, and keeps its order."""
    return np.cross(orientation[:3], orientation[3:]) * (-1 if file.frame_count > 1 and file.spect_step < 0 else 1)


def _stack(frames: list[Frame], orientation: Matrix | None, places: dict[Frame, Any], detail: str) -> SliceStack:
    positions = None
    if orientation is not None and all(places[frame] is not None for frame in frames):
        normal = stacking_normal(orientation, frames[0].file)
        frames = sorted(frames, key=lambda frame: float(places[frame] @ normal))
        positions = np.array([places[frame] for frame in frames])
    else:
        frames = sorted(frames, key=lambda frame: (frame.file.integer("InstanceNumber", 0), frame.index))
    return SliceStack(list(dict.fromkeys(frame.file for frame in frames)), frames, orientation, positions, detail)


def heights_of(stack: SliceStack) -> Matrix:
    if stack.positions is None or stack.orientation is None:
        return np.arange(len(stack.frames), dtype=float)
    return stack.positions @ stacking_normal(stack.orientation, stack.files[0])


def _repeats(stack: SliceStack) -> int:
    return int(np.sum(np.diff(heights_of(stack)) < _SAME_PLACE))


def _split_phases(stack: SliceStack, places: dict[Frame, Any]) -> list[SliceStack]:
    """Phases and echoes share a UID and cover the same ground."""
    steps = np.diff(heights_of(stack))
    if not _repeats(stack) and (len(steps) < 2 or np.ptp(steps) < 0.1 * steps.max()):
        return [stack]
    phases = {frame: frame.phases() for frame in stack.frames}
    for keyword in phases[stack.frames[0]]:
        groups = group_by(stack.frames, lambda frame: phases[frame][keyword])  # noqa: B023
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
    for frames in group_by(stack.frames, place_of.get).values():
        for turn, frame in enumerate(sorted(frames, key=lambda frame: frame.file.integer("InstanceNumber", 0))):
            turns[turn + 1].append(frame)
    return [_stack(frames, stack.orientation, places, f"repeat {turn}") for turn, frames in turns.items()]


def _stacks_of_series(files: list[ImageFile], unpacker: Unpacker) -> list[SliceStack]:
    if broken := next((file for file in files if file.fault), None):
        raise broken.error(broken.fault)
    distinct = without_duplicate_files(files, unpacker)
    unique = without_identical_slices(distinct, unpacker)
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
        if all(abs(found - other).max() > _SAME_DIRECTION for other in directions):
            directions.append(found)
        return next(k for k, other in enumerate(directions) if abs(found - other).max() <= _SAME_DIRECTION)

    stacks = []
    by_direction: dict[Any, list[Frame]] = group_by(frames, direction_of)
    for k, group in by_direction.items():
        detail = f"orientation {k + 1}" if len(by_direction) > 1 else ""
        stack = _stack(group, directions[k] if k >= 0 else None, places, detail)
        is_radiographs = stack.positions is None and stack.files[0].text("Modality") in ("CR", "DX", "MG")
        if is_radiographs and len(stack.files) > 1:
            stacks += [_stack([frame], None, places, frame.file.path.name) for frame in stack.frames]
        else:
            stacks += _split_phases(stack, places)
    notes = {
        "{} duplicate files (same SOP Instance UID) were used once.": len(files) - len(distinct),
        "{} duplicate slices (same place and pixels, under other UIDs) were used once.": len(distinct) - len(unique),
    }
    for stack in stacks:
        stack.warnings += [note.format(count) for note, count in notes.items() if count]
        if len({file.text("SeriesInstanceUID") for file in stack.files}) > 1:
            stack.warnings.append("Each slice has a series UID of its own. They were joined into one volume.")
    return stacks


def stacks_of(files: list[ImageFile], unpacker: Unpacker) -> list[SliceStack]:
    """A fault in one series does not keep the others from being read."""
    refuse_strays(files)
    stacks = []
    for group in with_lone_slices_joined(
        group_by(files, lambda file: (file.text("SeriesInstanceUID"), _is_localizer(file))).values()
    ):
        try:
            stacks += _stacks_of_series(group, unpacker)
        except InputError as fault:
            stacks.append(SliceStack(group, fault=fault))
    numbers = {stack: stack.files[0].text("SeriesNumber").strip() or "0" for stack in stacks}
    stacks.sort(key=lambda stack: (not stack.is_scan, len(numbers[stack]), numbers[stack]))
    totals, seen = Counter(numbers[stack] for stack in stacks if stack.is_scan), Counter[str]()
    for stack in stacks:
        number = numbers[stack]
        seen[number] += 1
        stack.label = f"{number}.{seen[number]}" if totals[number] > 1 or seen[number] > 1 else number
    return stacks


def is_stray(file: ImageFile) -> bool:
    """A file cut before the end of its series UID, which would otherwise pass for a series of its own."""
    return bool(file.fault) and not (file.text("SeriesInstanceUID") and max(file.dataset.keys()) > 0x0020000E)


def refuse_strays(files: Iterable[ImageFile]) -> None:
    if stray := next(filter(is_stray, files), None):
        raise stray.error(stray.fault, "Export it again, or remove it from the folder.")
