"""Describe one scan in full, or many in a table."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Unpack, cast

from ctdenoise.errors import InputError, NoSuchSeries, ParameterError, SeveralSeries
from ctdenoise.formats.file_names import image_suffix
from ctdenoise.formats.in_memory import is_in_memory, is_path, memory_source
from ctdenoise.formats.tree import files_below
from ctdenoise.image.volume import checked_spacing
from ctdenoise.report.document import Report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types import InfoReport, ListedScan, ScanColumns
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.image_info import SeriesListing, describe_source, reported_series
from ctdenoise.workflows.inputs import ReadKeywords
from ctdenoise.workflows.scans.discovery import find_scans
from ctdenoise.workflows.scans.scan import ArchiveScan
from ctdenoise.workflows.scans.selection import ScanSelection
from ctdenoise.workflows.workflow import SharedKeywords, Workflow


def _rows(scans: list[ArchiveScan], work: Workflow, headers_only: bool, notes: list[str]) -> list[ListedScan]:
    for done, scan in enumerate(() if headers_only else scans, 1):
        scan.measure(work.workers)
        work.advance(done / len(scans))
    if bad := sum(bool(scan.fault) for scan in scans):
        notes.append(f"{bad} of {len(scans)} scans cannot be read. Their rows give the cause, as `error`.")
    return [{"input": str(scan.found.path), **scan.columns, "error": scan.fault} for scan in scans]


def _chosen(scans: list[ArchiveScan], selection: ScanSelection, notes: list[str]) -> list[ArchiveScan]:
    kept = list(filter(selection.keeps, selection.by_series(scans)))
    selection.check_any(kept, notes)
    return kept


def _one_input(
    name: PathLike, work: Workflow, reading: ReadKeywords, selection: ScanSelection
) -> tuple[InfoReport, SeriesListing]:
    """A folder that holds scans in several places gets the table as well."""
    path, notes, listing = Path(name), list[str](), cast(SeriesListing, [])
    source, refusal = None, None
    try:
        source = work.inputs.open(name, is_main=True)
    except SeveralSeries as several:
        listing = several.series
    except InputError as fault:
        if isinstance(fault, NoSuchSeries) or not path.is_dir():
            raise
        refusal = fault
    work.claim_report()
    is_tree = path.is_dir()
    if source and is_tree:
        is_tree = reading.get("series") is None and any(map(image_suffix, set(files_below(path)) - set(source.files)))
    scans = find_scans([path], None, reading, notes) if is_tree else []
    is_tree = any(scan.found.path != path for scan in scans if scan.facts.is_scan)
    if refusal and not is_tree:
        raise refusal
    content = (
        describe_source(name, source, work.workers)
        if source
        else InfoReport(series=reported_series(listing), warnings=[])
    )
    if is_tree:
        content["scans"] = _rows(_chosen(scans, selection, notes), work, False, notes)
        content["warnings"] += notes
    elif listing:
        content["warnings"].append("There are several series. Pick one with --series.")
    return content, listing


def info_with_listing(
    input: Any,
    csv: PathLike | None = None,
    select: str | Iterable[str] = (),
    headers_only: bool = False,
    **shared: Unpack[SharedKeywords],
) -> tuple[Report, SeriesListing]:
    """The report; and where there are several series, their list with the descriptions that `series` leaves out."""
    names = [input] if is_path(input) or is_in_memory(input) else list(input)
    is_table = bool(len(names) != 1 or csv or select or headers_only)
    if not all(map(is_path, names)):
        raise ParameterError("A table of scans takes paths. Give an image in memory by itself.")
    if not names or (is_table and STREAM in map(str, [*names, csv])):
        raise ParameterError("Give at least one input. A table of scans takes and writes named files, not pipes.")
    checked_spacing(shared.get("spacing") or (1, 1, 1))
    with Workflow("info", shared) as work:
        selection = ScanSelection(select, shared.get("series"), work.workers, keeps_results=True)
        if not is_table:
            content, listing = _one_input(names[0], work, shared, selection)
            return work.finish(content), listing
        notes = list[str]()
        found = find_scans(map(Path, names), None, shared, notes)
        work.outputs.protect(scan.found.path for scan in found if scan.found.path.exists())
        csv_path = work.claim_text(csv)
        work.claim_report()
        rows = _rows(_chosen(found, selection, notes), work, headers_only, notes)
        if len(rows) == 1 and rows[0]["error"] and not os.path.exists(rows[0]["input"]):
            raise InputError(rows[0]["error"])
        report = work.finish(InfoReport(series=[], scans=rows, warnings=notes))
        if csv_path:
            write_csv(csv_path, report["scans"], ["input", *ScanColumns.__annotations__, "error"])
        return report, []


def info(
    input: PathLike | Iterable[PathLike] | Any,
    *,
    csv: PathLike | None = None,
    select: str | Iterable[str] = (),
    headers_only: bool = False,
    **shared: Unpack[SharedKeywords],
) -> Report:
    """Describe a scan's geometry and noise, or list many scans, as `ctdenoise info` does.

    Parameters
    ----------
    input : path, several paths, or an image in memory
        A scan, a folder of several series, or a tree of scans. An array needs `spacing`.
    csv : path, optional
        Write a table with a row for each scan.
    select : str, or several
        Conditions on that table's columns, such as "slice_mm<=1.5". All must hold.
    headers_only : bool
        Make the table quickly, without measuring the noise.

    Returns
    -------
    dict
        The report. One scan gives `input`, `noise` and `time_step_limit`, and a folder of several series lists them in
        `series`. For a tree, several inputs, or with `csv`, `select` or `headers_only`, `scans` has a row for each
        scan.

    Other Parameters
    ----------------
    series : int or str, optional
        Which of several series, by number or UID. "all" takes them as the phases of one 4-D image.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm, in place of the header's.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept.
    threads : int, optional
        Default: CTDENOISE_THREADS, or every usable CPU.
    report : path or bool, optional
        Where to write the report as JSON. True is the usual place, and False writes none.
    force : bool
        Replace existing outputs.
    progress : callable, optional
        Called with the share of the work that is done, from 0 to 1.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> ctdenoise.info(noisy)["input"]["shape"]  # x, y, z
    [64, 64, 8]
    """
    if is_in_memory(input) and not (csv or select or headers_only):
        with Workflow("info", shared) as work:
            source = memory_source(input, shared.get("spacing"), shared.get("rescale"))
            work.claim_report()
            return work.finish(describe_source("image", source, work.workers))
    return info_with_listing(input, csv, select, headers_only, **shared)[0]
