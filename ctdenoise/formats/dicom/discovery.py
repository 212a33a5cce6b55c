"""Find the series in a tree of folders and zips."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.archives import FileEntry, Unpacker
from ctdenoise.formats.dicom.files import read_image_file
from ctdenoise.formats.dicom.stack_facts import stack_facts
from ctdenoise.formats.dicom.stacks import heights_of, stacks_of
from ctdenoise.formats.format import FileTree, FoundScan
from ctdenoise.formats.warning_filter import muted_warnings


class _FoundSeries(NamedTuple):
    found: FoundScan
    uid: str
    heights: tuple[float, float] | None


def _series_in(place: Path, paths: Iterable[Path] | None = None) -> list[_FoundSeries]:
    """In some of a folder's files, or else in a zip."""
    try:
        with muted_warnings(), Unpacker() as unpacker:
            entries = unpacker.entries(place) if paths is None else map(FileEntry, paths)
            files = [file for entry in entries if (file := read_image_file(entry, unpacker))]
            facts = {stack: stack_facts(stack) for stack in stacks_of(files, unpacker)}
    except (InputError, OSError):
        return [_FoundSeries(FoundScan(place), "", None)]  # its job will fail with the cause
    stacks = [stack for stack in facts if stack.is_scan]
    others = [
        _FoundSeries(FoundScan(place, own.series, facts=own), "", None) for own in facts.values() if not own.is_scan
    ]
    uids = [stack.files[0].text("SeriesInstanceUID") for stack in stacks]
    return others + [
        _FoundSeries(
            FoundScan(
                place, uid if uid and uids.count(uid) == 1 else stack.label, f"series-{stack.label}", facts[stack]
            ),
            uid,
            None if stack.positions is None else tuple(heights_of(stack)[[0, -1]]),
        )
        for stack, uid in zip(stacks, uids, strict=True)
    ]


def _joined(series: list[_FoundSeries]) -> Iterator[FoundScan]:
    """An export may spread one series over sibling folders. Copies of a series overlap, and stay apart."""
    groups = defaultdict(list)
    for each in series:
        groups[each.found.path.parent, each.uid].append(each)
    for (parent, uid), group in groups.items():
        spans = sorted(each.heights for each in group if each.heights)
        if uid and len(spans) == len(group) > 1 and all(a[1] < b[0] for a, b in pairwise(spans)):
            yield FoundScan(parent, uid, group[0].found.part)
        else:
            yield from (each.found for each in group)


def find_series(tree: FileTree) -> list[FoundScan]:
    loose, zipped = list[_FoundSeries](), list[_FoundSeries]()
    for folder, paths in tree.items():
        loose += _series_in(folder, filter(Path.is_file, paths))
        zipped += [series for path in paths if path.suffix.lower() == ".zip" for series in _series_in(path)]
    return [*_joined(loose), *(series.found for series in zipped)]
