"""Find the scans in a tree."""

import os
from collections import Counter
from pathlib import Path

from ctdenoise.formats.finding import scans_below
from ctdenoise.formats.format import Found
from ctdenoise.workflows.batch.stamps import done_whole


def _without_latecomers(scans: list[Found], output: Path, notes: list[str]) -> list[Found]:
    """A finished series keeps its result when image files turn up among its slices, or become readable.

    Their results would have to lie inside that result's folder.
    """
    series = Counter(folder for scan in scans if scan.part for folder in (scan.path, *scan.path.parents))
    lone = {scan.path for scan in scans if scan.part and series[scan.path] == 1}
    inside = {scan: host for scan in scans for host in lone.intersection(scan.path.parents)}
    done = done_whole(output) if inside else set()
    late = [scan for scan, host in inside.items() if str(host) in done]
    if late:
        notes.append(
            f"Images in the folder of a series that is already done were left out: {len(late)}, such as "
            f"{late[0].path}. Name them as inputs of another batch."
        )
    return [scan for scan in scans if scan not in late]


def find_scans(root: Path, skipped: Path, notes: list[str]) -> list[Found]:
    """`skipped` is the output folder. A path that does not exist is returned, to fail by itself."""
    output = os.path.realpath(skipped)
    scans = scans_below(root, lambda folder: folder.name[0] == "." or os.path.realpath(folder) == output, notes)
    scans = _without_latecomers(scans, skipped, notes)
    counts = Counter(folder for scan in scans for folder in (scan.path, *scan.path.parents))
    return sorted(
        (Found(scan.path) if counts[scan.path] == 1 else scan for scan in scans),
        key=lambda scan: (scan.path, scan.part),
    )
