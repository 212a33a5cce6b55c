"""A folder of numbered slices as a source of planes."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from tifffile import TiffFile

from ctdenoise.errors import SPACING, InputError, Message, MessageOption
from ctdenoise.formats.format import FoundScan, ReadOptions
from ctdenoise.formats.numbering import Numbered, affine_through, check_numbers, main_runs, numbered_runs, pick_run
from ctdenoise.formats.tiff.calibration import Calibration, calibration_of, tiff_header
from ctdenoise.formats.tiff.stack import as_input_errors, check_chain, check_page, is_grey, layout_of, open_stack
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Array, Header, Spacing

_MOST_NAMED = 5


def _kind(path: Path) -> str:
    """A damaged file counts as a slice, so that it is named when its series is read."""
    try:
        with as_input_errors(path), TiffFile(path) as file:
            is_stack = len(file.pages) > 1 or (file.imagej_metadata or {}).get("images", 1) > 1
            return "stack" if is_stack else "slice" if is_grey(file.pages.first) else "picture"
    except (InputError, OSError):
        return "slice"


def _runs(paths: list[Path]) -> dict[str, Numbered]:
    return numbered_runs(paths, lambda path: _kind(path) == "slice")


def scans_in(folder: Path, paths: list[Path]) -> list[FoundScan]:
    runs = _runs(paths)
    taken = {path for run in runs.values() for _, path in run}
    kinds = ("stack",) if runs else ("stack", "slice")
    return [
        *(FoundScan(folder, name, name.replace("#", "").strip("_-. ") or "slices") for name in main_runs(runs)),
        *(FoundScan(path) for path in paths if path not in taken and _kind(path) in kinds),
    ]


def _open_slice(path: Path) -> TiffFile:
    return TiffFile(path, is_ome=False)  # OME's description would open every other slice too


class _SliceFolderSource(Source):
    def _stored(self, first: int, end: int) -> Array:
        planes = np.empty((end - first, *self.header.shape[1:]), self.header.storage.dtype)
        for plane, path in zip(planes, self.files[first:end], strict=True):
            with as_input_errors(path), _open_slice(path) as file:
                plane[:] = file.pages.first.asarray(maxworkers=1)
        return planes


def _calibrations(paths: tuple[Path, ...]) -> list[Calibration]:
    """Also checks that each file is one whole slice, and like the others."""
    layouts, found = {}, []
    for path in paths:
        with as_input_errors(path), _open_slice(path) as file:
            check_chain(file, path)
            check_page(file.pages.first, path)
            if sum(not each.keyframe.is_reduced for each in file.pages) > 1:
                raise InputError(f"{path} is a stack, not one slice. Name that file, or move it out of the folder.")
            layouts[path] = layout_of(file.pages.first)
            found.append(calibration_of(file))
    usual = Counter(layouts.values()).most_common(1)[0][0]
    if odd := next((path for path in paths if layouts[path] != usual), None):
        raise InputError(f"{odd} has {layouts[odd]}, but its series has {usual}. Remove it, or export them again.")
    return found


def _joint_calibration(run: Numbered, each: list[Calibration], given: Spacing | None) -> Calibration:
    first, (number, path) = each[0], run[0]
    for (_, other_path), other in zip(run, each, strict=True):
        if (other.values.curve, other.values.unit) != (first.values.curve, first.values.unit):
            raise InputError(
                f"{other_path} has another unit or calibration curve than {path.name}. Export the slices again, alike."
            )
        if not given and not np.allclose(other.spacing[1:], first.spacing[1:], 1e-4, 0):
            raise InputError(
                f"{other_path} has another pixel size than {path.name}. Give the right one with ",
                MessageOption("spacing"),
                ".",
            )
    places = [other.affine for other in each if other.affine is not None]
    affine = affine_through(places) if len(places) == len(each) else None
    if affine is None and not given:
        remedy = Message("Give the step with ", SPACING, ".")
        if len(places) == len(each):
            raise InputError(f"By their own positions, the slices in {path.parent} are not evenly spaced. ", remedy)
        if first.spacing[0] and (jump := run[1][0] - number) > 1:
            raise InputError(
                f"The slices in {path.parent} are numbered in steps of {jump}, so their stated step of "
                f"{first.spacing[0]:g} mm may be that of a fuller series. ",
                remedy,
            )
    slopes, intercepts = np.array([(other.values.slope, other.values.intercept) for other in each]).T
    return first._replace(values=first.values._replace(slope=slopes, intercept=intercepts), affine=affine)


def _left_out_warnings(paths: list[Path], layout: str) -> list[str]:
    """A warning of those that could be slices of the series. A preview has another size or type."""
    names = []
    for path in paths:
        with suppress(InputError, OSError), as_input_errors(path), _open_slice(path) as file:
            if len(file.pages) == 1 and layout_of(file.pages.first) == layout:
                names.append(path.name)
    if not names:
        return []
    listing = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listing += f" and {len(names) - _MOST_NAMED} more"
    return [f"Left out, though of the slices' size and type: {listing}. Name a slice as the others are to include it."]


def _header(folder: Path, run: Numbered, others: list[Path], given: Spacing | None) -> Header:
    paths = tuple(path for _, path in run)
    found = _joint_calibration(run, _calibrations(paths), given)
    with as_input_errors(paths[0]), _open_slice(paths[0]) as file:
        page = file.pages.first
        shape = len(paths), page.imagelength, page.imagewidth
        check_size(folder, *shape[::-1])
        return tiff_header(file, found, folder, shape, 1, given, _left_out_warnings(others, layout_of(page)))


def open_slices(folder: Path, paths: list[Path], read_options: ReadOptions) -> Source:
    runs = _runs(paths)
    if not runs and len(paths) == 1:
        return open_stack(paths[0], read_options.spacing)
    if not runs:
        raise InputError(
            f"{folder} holds {len(paths)} TIFF files, such as {paths[0].name}, but they are not numbered grey slices. "
            "Name one of them, or use `ctdenoise batch`."
        )
    name = pick_run(folder, runs, read_options.series)
    check_numbers(runs[name])
    files = tuple(path for _, path in runs[name])
    in_series = {path for run in (runs[name], *main_runs(runs).values()) for _, path in run}
    others = [path for path in paths if path not in in_series]
    source = _SliceFolderSource(_header(folder, runs[name], others, read_options.spacing), files)
    with as_input_errors(files[0]), _open_slice(files[0]) as file:
        source.is_slow = file.pages.first.compression != 1
    return source
