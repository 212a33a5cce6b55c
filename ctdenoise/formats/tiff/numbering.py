"""Tell a folder's series of slices by their names, among the logs and previews that scanners leave beside them."""

import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

from tifffile import TiffFile

from ctdenoise.errors import InputError, Message, MessageOption, NoSuchSeries, SeveralSeries
from ctdenoise.formats.format import FoundScan
from ctdenoise.formats.tiff.stack import as_input_errors, is_grey

Numbered = list[tuple[int, Path]]


def _kind(path: Path) -> str:
    """A damaged file counts as a slice, so that it is named when its series is read."""
    try:
        with as_input_errors(path), TiffFile(path) as file:
            is_stack = len(file.pages) > 1 or (file.imagej_metadata or {}).get("images", 1) > 1
            return "stack" if is_stack else "slice" if is_grey(file.pages.first) else "picture"
    except (InputError, OSError):
        return "slice"


def _with_negative_numbers(runs: dict[str, Numbered]) -> dict[str, Numbered]:
    """A hyphen is a minus sign where the numbers then lead evenly into another run's, as z-2, z-1, z0 and z1 do."""
    joined = dict(runs)
    for name in (name for name in runs if "-#" in name):
        for other in (name.replace("-#", "#"), name.replace("-#", "+#")):
            both = sorted([*((-number, path) for number, path in runs[name]), *runs.get(other, ())])
            if other in joined and len({b - a for (a, _), (b, _) in pairwise(both)}) == 1 and both[0][0] < 0:
                joined[other] = both
                joined.pop(name, None)
    return joined


def numbered_runs(paths: list[Path]) -> dict[str, Numbered]:
    """Files whose names differ in one number, under their name with # in its place."""
    alike = defaultdict(list)
    for path in paths:
        pieces = re.split(r"([0-9]+)", path.stem)
        alike[tuple(pieces[::2])].append((pieces, path))
    runs = defaultdict(list)
    for group in alike.values():
        places = range(1, len(group[0][0]), 2)
        variety = {k: len({pieces[k] for pieces, _ in group}) for k in reversed(places)}
        for pieces, path in group if variety else ():
            k = max(variety, key=variety.__getitem__)
            runs["".join([*pieces[:k], "#", *pieces[k + 1 :]])].append((int(pieces[k]), path))
    return {
        name: sorted(run)
        for name, run in sorted(_with_negative_numbers(runs).items())
        if len(run) > 1 and "slice" in (_kind(run[0][1]), _kind(run[-1][1]))
    }


def main_runs(runs: dict[str, Numbered]) -> dict[str, Numbered]:
    """Without a few previews beside a much longer series."""
    longest = max(map(len, runs.values()), default=0)
    return {name: run for name, run in runs.items() if len(run) > 3 or 2 * len(run) > longest}


def scans_in(folder: Path, paths: list[Path]) -> list[FoundScan]:
    runs = numbered_runs(paths)
    taken = {path for run in runs.values() for _, path in run}
    kinds = ("stack",) if runs else ("stack", "slice")
    return [
        *(FoundScan(folder, name, name.replace("#", "").strip("_-. ") or "slices") for name in main_runs(runs)),
        *(FoundScan(path) for path in paths if path not in taken and _kind(path) in kinds),
    ]


def pick_run(folder: Path, runs: dict[str, Numbered], series: str | None) -> str:
    numbers = {name: str(number) for number, name in enumerate(runs, 1)}
    chosen = list(main_runs(runs)) if series is None else [name for name in runs if series in (name, numbers[name])]
    if len(chosen) == 1:
        return chosen[0]
    listing = "".join(f"\n  {numbers[name]}: {name}, {len(runs[name])} images" for name in chosen or runs)
    if not chosen:
        raise NoSuchSeries(
            f"{folder} has no series {series}. ", MessageOption("series"), f" takes one of these:{listing}"
        )
    summaries: list[dict[str, object]] = [
        {"series": numbers[name], "images": len(runs[name]), "description": name} for name in chosen
    ]
    raise SeveralSeries(
        Message(
            f"{folder} holds {len(chosen)} series of slices. Pick one with ", MessageOption("series"), f":{listing}"
        ),
        summaries,
    )


def check_numbers(run: Numbered) -> None:
    """A scanner may keep only every second slice, so the step need not be 1."""
    steps = [(b - a, before, after) for (a, before), (b, after) in pairwise(run)]
    usual = min((step for step, _, _ in steps if step), default=1)
    for step, before, after in steps:
        if step != usual:
            cause = "A slice is missing between {} and {}" if step else "{} and {} have the same number"
            raise InputError(f"{cause.format(before, after.name)}. Copy the folder again, or renumber the slices.")
