"""A folder of numbered slices, among the logs and previews that scanners leave beside them."""

import re
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
from tifffile import TiffFile

from ctdenoise.errors import InputError, NoSuchSeries, SeveralSeries
from ctdenoise.formats.format import Choice, Found
from ctdenoise.formats.tiff.calibration import tiff_header
from ctdenoise.formats.tiff.stack import check_chain, check_page, is_grey, naming_faults, open_stack
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Array, Header

Numbered = list[tuple[int, Path]]


def _kind(path: Path) -> str:
    """A damaged file counts as a slice, so that it is named when its series is read."""
    try:
        with naming_faults(path), TiffFile(path) as file:
            is_stack = len(file.pages) > 1 or (file.imagej_metadata or {}).get("images", 1) > 1
            return "stack" if is_stack else "slice" if is_grey(file.pages.first) else "picture"
    except (InputError, OSError):
        return "slice"


def _runs(paths: list[Path]) -> dict[str, Numbered]:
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
        for name, run in sorted(runs.items())
        if len(run) > 1 and "slice" in (_kind(run[0][1]), _kind(run[-1][1]))
    }


def _main_runs(runs: dict[str, Numbered]) -> dict[str, Numbered]:
    """Without a few previews beside a much longer series."""
    longest = max(map(len, runs.values()), default=0)
    return {name: run for name, run in runs.items() if len(run) > 3 or 2 * len(run) > longest}


def scans_in(folder: Path, paths: list[Path]) -> list[Found]:
    runs = _runs(paths)
    taken = {path for run in runs.values() for _, path in run}
    kinds = ("stack",) if runs else ("stack", "slice")
    return [
        *(Found(folder, name, name.replace("#", "").strip("_-. ") or "slices") for name in _main_runs(runs)),
        *(Found(path) for path in paths if path not in taken and _kind(path) in kinds),
    ]


def _pick(folder: Path, runs: dict[str, Numbered], series: str | None) -> str:
    numbers = {name: str(number) for number, name in enumerate(runs, 1)}
    chosen = list(_main_runs(runs)) if series is None else [name for name in runs if series in (name, numbers[name])]
    if len(chosen) == 1:
        return chosen[0]
    listing = "".join(f"\n  {numbers[name]}: {name}, {len(runs[name])} images" for name in chosen or runs)
    if not chosen:
        raise NoSuchSeries(f"{folder} has no series {series}. --series takes one of these:{listing}")
    summaries: list[dict[str, object]] = [
        {"series": numbers[name], "images": len(runs[name]), "description": name} for name in chosen
    ]
    raise SeveralSeries(f"{folder} holds {len(chosen)} series of slices. Pick one with --series:{listing}", summaries)


def _check_numbers(run: Numbered) -> None:
    """A scanner may keep only every second slice, so the step need not be 1."""
    steps = [(b - a, before, after) for (a, before), (b, after) in pairwise(run)]
    usual = min((step for step, _, _ in steps if step), default=1)
    for step, before, after in steps:
        if step != usual:
            cause = "A slice is missing between {} and {}" if step else "{} and {} have the same number"
            raise InputError(f"{cause.format(before, after.name)}. Copy the folder again, or renumber the slices.")


def _open_slice(path: Path) -> TiffFile:
    return TiffFile(path, is_ome=False)  # OME's description would open every other slice too


class _Slices(Source):
    def _stored(self, first: int, end: int) -> Array:
        planes = np.empty((end - first, *self.header.shape[1:]), self.header.storage.dtype)
        for plane, path in zip(planes, self.files[first:end], strict=True):
            with naming_faults(path), _open_slice(path) as file:
                plane[:] = file.pages.first.asarray(maxworkers=1)
        return planes


def _header(folder: Path, paths: tuple[Path, ...], choice: Choice) -> Header:
    layouts = {}
    for path in paths:
        with naming_faults(path), _open_slice(path) as file:
            check_chain(file, path)
            page = file.pages.first
            check_page(page, path)
            count = sum(not each.keyframe.is_reduced for each in file.pages)
            layouts[path] = f"{page.imagewidth} × {page.imagelength} pixels of {page.dtype}"
            if count > 1:
                raise InputError(f"{path} is a stack, not one slice. Name that file, or move it out of the folder.")
    usual = Counter(layouts.values()).most_common(1)[0][0]
    if odd := next((path for path in paths if layouts[path] != usual), None):
        raise InputError(f"{odd} has {layouts[odd]}, but its series has {usual}. Remove it, or export them again.")
    with naming_faults(paths[0]), _open_slice(paths[0]) as file:
        shape = len(paths), file.pages.first.imagelength, file.pages.first.imagewidth
        check_size(folder, *shape[::-1])
        return tiff_header(file, folder, shape, 1, choice.spacing, [])


def open_slices(folder: Path, paths: list[Path], choice: Choice) -> Source:
    runs = _runs(paths)
    if not runs and len(paths) == 1:
        return open_stack(paths[0], choice.spacing)
    if not runs:
        raise InputError(
            f"{folder} holds {len(paths)} TIFF files, such as {paths[0].name}, but they are not numbered grey slices. "
            "Name one of them, or use `ctdenoise batch`."
        )
    name = _pick(folder, runs, choice.series)
    _check_numbers(runs[name])
    files = tuple(path for _, path in runs[name])
    source = _Slices(_header(folder, files, choice), files)
    with naming_faults(files[0]), _open_slice(files[0]) as file:
        source.is_slow = file.pages.first.compression != 1
    return source
