"""The plan of a batch: one job for each scan, each with an output of its own."""

import os
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, cast

from ctdenoise.engine.request import Request
from ctdenoise.engine.targets import COMMON_TARGET, TARGETS, parts_to_match, with_measured_targets
from ctdenoise.errors import CtdenoiseError, InputError, OutputError, ParameterError
from ctdenoise.formats.file_names import DTYPES, image_suffix, is_misleading, output_format, stem_of
from ctdenoise.formats.format import Format, FoundScan
from ctdenoise.formats.reading import format_of_input
from ctdenoise.formats.registry import DEFAULT_FORMAT, STREAM_FORMAT, WRITABLE_FORMATS
from ctdenoise.image.source import checked_rescale
from ctdenoise.image.volume import checked_spacing
from ctdenoise.methods.registry import PARAMETERS
from ctdenoise.report.types import ScanColumns
from ctdenoise.system.resources import parse_size
from ctdenoise.workflows.batch.manifest import PATH_COLUMNS, is_file, read_manifest
from ctdenoise.workflows.batch.output_names import EXTRA_OUTPUTS, UniqueNames, mirrored_name
from ctdenoise.workflows.batch.stamps import release_warnings, saved_record
from ctdenoise.workflows.filter.requested_settings import requested_settings
from ctdenoise.workflows.inputs import ReadKeywords
from ctdenoise.workflows.scans.discovery import find_scans
from ctdenoise.workflows.scans.provenance import Provenance
from ctdenoise.workflows.scans.scan import ArchiveScan
from ctdenoise.workflows.scans.selection import ScanSelection

_NOT_THE_FILTERS = (
    *(*PATH_COLUMNS, *EXTRA_OUTPUTS, *ReadKeywords.__annotations__),
    *("format", "dtype", "max_memory", "method", "threads", "report", "window"),
)


class Job(NamedTuple):
    """All paths are absolute, so that another machine can run it."""

    input: str
    output: str
    folder: str  # the batch's output folder
    options: dict[str, Any]  # keywords of `filter_file`
    labels: str | None = None  # a label map, in which the scan is measured before and after
    columns: ScanColumns | None = None  # what the summary says of the input
    only_measures: bool = False  # what a common target needs, with no output


class PlannedJobs(NamedTuple):
    own: list[Job]  # this shard's
    cohort: list[Job]  # those of all shards, without their columns
    own_columns: list[str]  # of the manifest


def requests_of(options: dict[str, Any]) -> list[Request]:
    """Any level stands in for a common one that is yet to be settled."""
    of_filter = {name: value for name, value in options.items() if name in PARAMETERS or name not in _NOT_THE_FILTERS}
    of_filter |= {"target_noise": 1.0} if options.get("target_noise") == COMMON_TARGET else {}
    of_filter |= {"match": None} if options.get("match") == COMMON_TARGET else {}
    return requested_settings(options.get("method"), of_filter, options.get("like")).requests


def _with_targets(options: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    """A job holds the figures and not the file, so that it is redone when they change. `known` is a cache."""
    named = {name: value for name, value in options.items() if name in (*TARGETS, "match", "strength")}
    if (key := repr(named)) not in known:
        known[key] = with_measured_targets(named)
    found = {name: value for name, value in options.items() if name not in named} | known[key]
    if found.get("match") == COMMON_TARGET and "target_noise" in parts_to_match(found):
        found["target_noise"] = COMMON_TARGET
    return found | ({"target_noise": float(level)} if isinstance(level := found.get("target_noise"), Real) else {})


def _check(options: dict[str, Any]) -> None:
    requests_of(options)
    output_format(Path("any"), options.get("format"))
    checked_spacing(options.get("spacing", (1, 1, 1)))
    checked_rescale(options.get("rescale", (1, 0)))
    parse_size(options.get("max_memory", 1))
    if options.get("dtype", DTYPES[0]) not in DTYPES:
        raise ParameterError(f"--dtype is {options['dtype']!r}. Choose from {', '.join(DTYPES)}.")


def _absolute(path: Any) -> Path:
    return Path(os.path.abspath(path))


def _own_format(path: Path) -> Format:
    """The format that a scan is written in, unless another is asked for."""
    if image_suffix(path) and not path.is_dir():
        return WRITABLE_FORMATS[output_format(path, None)]
    try:
        format = format_of_input(path)
    except InputError:  # its job will fail with the cause
        return DEFAULT_FORMAT
    return format if path.is_dir() else DEFAULT_FORMAT if format.is_written else STREAM_FORMAT


def _output_kind(scan: FoundScan, requested: str | None) -> tuple[Format, str]:
    """The format and the suffix, which is empty for a folder."""
    # Looking again would list the whole folder for each of its series.
    own = (
        WRITABLE_FORMATS[scan.facts.format]
        if scan.facts and scan.facts.format and scan.path.is_dir()
        else _own_format(scan.path)
    )
    format = WRITABLE_FORMATS[requested] if requested else own
    if format is own and (scan.path.is_dir() or image_suffix(scan.path)):
        return format, "" if scan.path.is_dir() else image_suffix(scan.path)
    return format, next(iter(format.suffixes), "")


class _ScanEntry(NamedTuple):
    scan: ArchiveScan
    settings: dict[str, Any]
    own: str  # the output's name, where a manifest gives one

    @property
    def kind(self) -> tuple[Format, str]:
        format, suffix = _output_kind(self.scan.found, self.settings.get("format"))
        return format, image_suffix(Path(self.own)) or suffix


def _job(entry: _ScanEntry, format: Format, stem: str, suffix: str, folder: Path) -> Job:
    scan = entry.scan.found
    final = {key: str(_absolute(value)) if is_file(key, value) else value for key, value in entry.settings.items()}
    final |= {key: stem + ending for key, ending in EXTRA_OUTPUTS.items() if key in final}
    if final.get("preview") == stem + suffix.lower():  # the scan is a PNG too
        final["preview"] = stem + ".preview.png"
    final = ({"series": scan.series} if scan.series else {}) | final
    if not scan.path.is_dir() and not _own_format(scan.path).has_series(scan.path):
        final.pop("series", None)
    final.pop("format", None)
    if not suffix and (format is not DEFAULT_FORMAT or is_misleading(Path(stem))):
        final["format"] = format.name
    labels = final.pop("labels", None)
    return Job(str(scan.path), stem + suffix, str(folder), final, labels)


def _named_jobs(entries: list[_ScanEntry], wanted: list[Path], folder: Path) -> list[Job]:
    """Of scans that want one name, one that already has it goes first."""
    kinds, names, jobs = [entry.kind for entry in entries], UniqueNames(wanted), {}

    def is_new(k: int) -> bool:
        record = saved_record(str(folder), os.path.normpath(folder / wanted[k]) + kinds[k][1])
        return record.get("input") != str(entries[k].scan.found.path)

    for k in sorted(range(len(entries)), key=is_new):
        (format, suffix), settings = kinds[k], entries[k].settings
        endings = [ending.removesuffix(".nii.gz") for key, ending in EXTRA_OUTPUTS.items() if key in settings]
        stem = os.path.normpath(folder / names.take(wanted[k], not suffix, endings))
        jobs[k] = _job(entries[k], format, stem, suffix, folder)
    return [jobs[k] for k in sorted(jobs)]


def _without_match(options: dict[str, Any], row: dict[str, Any]) -> dict[str, Any]:
    """A row's own match replaces all of the command's targets."""
    return {name: value for name, value in options.items() if "match" not in row or name not in TARGETS}


def _manifest_entries(manifest: Path, folder: Path, options: dict[str, Any], notes: list[str]) -> list[_ScanEntry]:
    entries, provenance, measured = [], Provenance(), dict[str, Any]()
    for number, values, columns in read_manifest(manifest, notes):
        path, own = _absolute(values.pop("input")), values.pop("output", "").replace("\\", "/")
        try:
            settings = _with_targets(_without_match(options, values) | values, measured)
            _check(settings)
            if own and (not _absolute(folder / own).is_relative_to(folder) or _absolute(folder / own) == folder):
                raise ParameterError(f"The output {own} is not inside --output-dir. Give a relative name.")
        except CtdenoiseError as fault:
            raise InputError(f"{manifest}, row {number}: {fault}") from None
        scan = ArchiveScan(FoundScan(path), cast(ReadKeywords, settings), provenance, is_named=True)
        scan.own_columns = columns
        entries.append(_ScanEntry(scan, settings, own))
    return entries


def _layout_root(roots: list[Path], scans: list[ArchiveScan], listed: list[_ScanEntry]) -> Path:
    """Where the layout starts: the deepest folder that holds every input, whether it is selected or not."""
    is_whole = any(scan.found.path in roots and not scan.found.part and scan.facts.is_scan for scan in scans)
    is_tree = len(roots) == 1 and roots[0].is_dir() and not is_whole
    tops = [*(roots if is_tree else (root.parent for root in roots)), *(each.scan.found.path.parent for each in listed)]
    return Path(os.path.commonpath(tops))


def plan_jobs(
    inputs: list[Path],
    manifest: Path | None,
    folder: Path,
    options: dict[str, Any],
    notes: list[str],
    selection: ScanSelection | None = None,
    shard: tuple[int, int] = (1, 1),
) -> PlannedJobs:
    folder, roots, selection = _absolute(folder), [_absolute(path) for path in inputs], selection or ScanSelection()
    options = _with_targets(options, {})
    _check(options)
    if folder in roots:
        raise OutputError(f"{folder} is both an input and the output folder. Choose another --output-dir.")
    listed = _manifest_entries(manifest, folder, options, notes) if manifest else []
    scans = selection.by_series(find_scans(roots, folder, cast(ReadKeywords, options), notes))
    entries = [_ScanEntry(scan, options, "") for scan in scans] + listed
    entries = [entry for entry in entries if selection.keeps(entry.scan)]
    selection.check_any([entry.scan for entry in entries], notes)

    base = _layout_root(roots, scans, listed)
    wanted = [
        Path(own).parent / stem_of(Path(own)) if own else mirrored_name(scan.found, base) for scan, _, own in entries
    ]
    jobs = _named_jobs(entries, wanted, folder)
    notes += release_warnings(str(folder), (job.output for job in jobs))
    own_share = list(zip(jobs, entries, strict=True))[shard[0] - 1 :: shard[1]]
    own_columns = list(listed[0].scan.own_columns) if listed else []
    return PlannedJobs([job._replace(columns=entry.scan.columns) for job, entry in own_share], jobs, own_columns)
