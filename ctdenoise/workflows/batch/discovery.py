"""Find the scans in a tree."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ctdenoise.errors import InputError
from ctdenoise.formats.names import image_suffix
from ctdenoise.system.staging import PARTIAL_SUFFIX

_UNREAD_SUFFIXES = (".hdr", ".hdr.gz", ".nrrd", ".nhdr", ".mnc", ".mgz", ".dcm.gz", ".ima.gz")


class Found(NamedTuple):
    path: Path
    series: str | None = None
    part: str = ""  # its own name, when the folder holds more than this scan


class _Series(NamedTuple):
    found: Found
    uid: str
    heights: tuple[float, float] | None


def _series_in(folder: Path, names: list[str]) -> list[_Series]:
    from ctdenoise.formats.dicom.files import inspect
    from ctdenoise.formats.dicom.stacks import heights_of, stacks_of

    try:
        with warnings.catch_warnings(action="ignore"):
            files = [file for name in names if (file := inspect(folder / name))]
            stacks = [stack for stack in stacks_of(files) if stack.is_scan]
    except (InputError, OSError):
        return [_Series(Found(folder), "", None)]  # its job will fail with the cause
    uids = [stack.files[0].text("SeriesInstanceUID") for stack in stacks]
    return [
        _Series(
            Found(folder, uid if uid and uids.count(uid) == 1 else stack.label, f"series-{stack.label}"),
            uid,
            None if stack.positions is None else tuple(heights_of(stack)[[0, -1]]),
        )
        for stack, uid in zip(stacks, uids, strict=True)
    ]


def _joined(series: list[_Series]) -> Iterator[Found]:
    """An export may spread one series over sibling folders. Copies of a series overlap, and stay apart."""
    groups = defaultdict(list)
    for each in series:
        groups[each.found.path.parent, each.uid].append(each)
    for (parent, uid), group in groups.items():
        spans = sorted(each.heights for each in group if each.heights)
        if uid and len(spans) == len(group) > 1 and all(a[1] < b[0] for a, b in pairwise(spans)):
            yield Found(parent, uid, group[0].found.part)
        else:
            yield from (each.found for each in group)


def find_scans(root: Path, skipped: Path, notes: list[str]) -> list[Found]:
    """`skipped` is the output folder. A path that does not exist is returned, to fail by itself."""
    if not root.is_dir():
        return [Found(root)]
    volumes, series, seen = list[Found](), list[_Series](), {os.path.realpath(skipped)}
    unread: list[Path] = []

    def unreadable(fault: OSError) -> None:
        volumes.append(Found(Path(fault.filename)))

    for parent, folders, names in os.walk(root, onerror=unreadable, followlinks=True):
        if os.path.realpath(parent) in seen:
            folders.clear()
            continue
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(name for name in folders if not name.endswith(PARTIAL_SUFFIX) and name[0] != ".")
        paths = [Path(parent, name) for name in sorted(names) if not name.startswith("._")]
        volumes.extend(Found(path) for path in paths if image_suffix(path))
        unread += [path for path in paths if path.name.lower().endswith(_UNREAD_SUFFIXES)]
        if others := [path.name for path in paths if not image_suffix(path) and path.is_file()]:
            series += _series_in(Path(parent), others)
    if unread:
        notes.append(
            f"Files in formats that are not read were left out: {len(unread)}, such as {unread[0]}. "
            "Unpack them, or convert them to NIfTI."
        )
    scans = [*volumes, *_joined(series)]
    counts: defaultdict[Path, int] = defaultdict(int)
    for scan in scans:
        for folder in (scan.path, *scan.path.parents):
            counts[folder] += 1
    return sorted(
        (Found(scan.path) if counts[scan.path] == 1 else scan for scan in scans),
        key=lambda scan: (scan.path, scan.part),
    )
