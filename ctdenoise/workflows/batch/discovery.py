"""Find the scans in a tree."""

import os
from collections import Counter
from pathlib import Path

from ctdenoise.formats.finding import scans_below
from ctdenoise.formats.format import Found


def find_scans(root: Path, skipped: Path, notes: list[str]) -> list[Found]:
    """`skipped` is the output folder. A path that does not exist is returned, to fail by itself."""
    output = os.path.realpath(skipped)
    scans = scans_below(root, lambda folder: folder.name[0] == "." or os.path.realpath(folder) == output, notes)
    counts = Counter(folder for scan in scans for folder in (scan.path, *scan.path.parents))
    return sorted(
        (Found(scan.path) if counts[scan.path] == 1 else scan for scan in scans),
        key=lambda scan: (scan.path, scan.part),
    )
