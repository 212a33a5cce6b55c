"""The plan of a batch: one job for each scan, each with an output of its own."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from ctdenoise.errors import CtdenoiseError, InputError, OutputError, ParameterError
from ctdenoise.formats.format import Format, Found
from ctdenoise.formats.names import DTYPES, image_suffix, input_stem, is_misleading, output_format, stem_of
from ctdenoise.formats.reading import format_of_input
from ctdenoise.formats.registry import PIPED, UNNAMED, WRITTEN
from ctdenoise.image.source import checked_rescale
from ctdenoise.image.volume import checked_spacing
from ctdenoise.methods.registry import PARAMETERS
from ctdenoise.system.resources import parse_size
from ctdenoise.workflows.batch.discovery import find_scans
from ctdenoise.workflows.batch.manifest import PATH_COLUMNS, read_manifest
from ctdenoise.workflows.batch.stamps import release_warnings, saved_record
from ctdenoise.workflows.filter.like import asked_for
from ctdenoise.workflows.inputs import Reading

EXTRA_OUTPUTS = {"residual": ".residual.nii.gz", "noise_map": ".noise-map.nii.gz", "preview": ".png"}
_NOT_THE_FILTERS = (*PATH_COLUMNS, *EXTRA_OUTPUTS, *Reading.__annotations__, "format", "dtype", "max_memory", "method")


class Job(NamedTuple):
    """All paths are absolute, so that another machine can run it."""

    input: str
    output: str
    folder: str  # the batch's output folder
    options: dict[str, Any]  # keywords of `filter_file`


def _check(options: dict[str, Any]) -> None:
    of_filter = {name: value for name, value in options.items() if name in PARAMETERS or name not in _NOT_THE_FILTERS}
    asked_for(options.get("method"), of_filter, options.get("like"))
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
        return WRITTEN[output_format(path, None)]
    try:
        format = format_of_input(path)
    except InputError:  # its job will fail with the cause
        return UNNAMED
    return format if path.is_dir() else UNNAMED if format.is_written else PIPED


def _output_kind(scan: Found, requested: str | None) -> tuple[Format, str]:
    """The format and the suffix, which is empty for a folder."""
    own = _own_format(scan.path)
    format = WRITTEN[requested] if requested else own
    if format is own and (scan.path.is_dir() or image_suffix(scan.path)):
        return format, "" if scan.path.is_dir() else image_suffix(scan.path)
    return format, next(iter(format.suffixes), "")


def _name(scan: Found, base: Path) -> Path:
    """Below the output folder, without a suffix."""
    relative = scan.path.relative_to(base)
    stem = relative.parent / input_stem(scan.path)
    return (relative if scan.path.is_dir() else stem) / scan.part if scan.part else stem


class _Names:
    """Hands out names that differ even in stem and letter case, and of which none lies inside another."""

    def __init__(self, wanted: list[Path]) -> None:
        self._taken = {"summary"}
        self._folders = {str(folder).casefold() for name in wanted for folder in name.parents}

    def take(self, name: Path, is_folder: bool, endings: list[str]) -> Path:
        """`endings` are what the job's other outputs add to the stem."""

        def keys(stem: Path) -> set[str]:
            return {f"{stem}{ending}".casefold() for ending in ("", *endings)}

        candidate, count = name, 1
        while keys(candidate) & self._taken or (is_folder and str(candidate).casefold() in self._folders):
            count += 1
            candidate = name.with_name(f"{name.name}_{count}")
        self._taken |= keys(candidate)
        return candidate


class _Entry(NamedTuple):
    scan: Found
    settings: dict[str, Any]
    own: str  # the output's name, where a manifest gives one

    @property
    def kind(self) -> tuple[Format, str]:
        format, suffix = _output_kind(self.scan, self.settings.get("format"))
        return format, image_suffix(Path(self.own)) or suffix


def _job(entry: _Entry, format: Format, stem: str, suffix: str, folder: Path) -> Job:
    scan = entry.scan
    final = {key: str(_absolute(value)) if key in PATH_COLUMNS else value for key, value in entry.settings.items()}
    final |= {key: stem + ending for key, ending in EXTRA_OUTPUTS.items() if key in final}
    final |= {"series": scan.series} if scan.series else {}
    if not scan.path.is_dir() and not _own_format(scan.path).has_series(scan.path):
        final.pop("series", None)
    final.pop("format", None)
    if not suffix and (format is not UNNAMED or is_misleading(Path(stem))):
        final["format"] = format.name
    return Job(str(scan.path), stem + suffix, str(folder), final)


def _named_jobs(entries: list[_Entry], wanted: list[Path], folder: Path) -> list[Job]:
    """Of scans that want one name, one that already has it goes first."""
    kinds, names, jobs = [entry.kind for entry in entries], _Names(wanted), {}

    def is_new(k: int) -> bool:
        record = saved_record(str(folder), os.path.normpath(folder / wanted[k]) + kinds[k][1])
        return record.get("input") != str(entries[k].scan.path)

    for k in sorted(range(len(entries)), key=is_new):
        (format, suffix), settings = kinds[k], entries[k].settings
        endings = [ending.removesuffix(".nii.gz") for key, ending in EXTRA_OUTPUTS.items() if key in settings]
        stem = os.path.normpath(folder / names.take(wanted[k], not suffix, endings))
        jobs[k] = _job(entries[k], format, stem, suffix, folder)
    return [jobs[k] for k in sorted(jobs)]


def plan_jobs(
    inputs: list[Path], manifest: Path | None, folder: Path, options: dict[str, Any], notes: list[str]
) -> list[Job]:
    folder, roots = _absolute(folder), [_absolute(path) for path in inputs]
    _check(options)
    if folder in roots:
        raise OutputError(f"{folder} is both an input and the output folder. Choose another --output-dir.")
    scans = dict.fromkeys(scan for root in roots for scan in find_scans(root, folder, notes))
    if "series" in options:
        scans = dict.fromkeys(Found(scan.path) for scan in scans)
    entries = [_Entry(scan, options, "") for scan in scans]
    for number, values in read_manifest(manifest, notes) if manifest else ():
        path, own = _absolute(values.pop("input")), values.pop("output", "").replace("\\", "/")
        try:
            _check(options | values)
            if own and (not _absolute(folder / own).is_relative_to(folder) or _absolute(folder / own) == folder):
                raise ParameterError(f"The output {own} is not inside --output-dir. Give a relative name.")
        except CtdenoiseError as fault:
            raise InputError(f"{manifest}, row {number}: {fault}") from None
        entries.append(_Entry(Found(path), options | values, own))
    if not entries:
        remedy = "Give image files, folders of slices, or a tree that holds them."
        raise InputError(" ".join(["No scan was found.", *notes, remedy]))

    # The layout starts at the deepest folder that holds every input.
    is_tree = len(roots) == 1 and roots[0].is_dir() and Found(roots[0]) not in scans
    tops = [
        *(roots if is_tree else (root.parent for root in roots)),
        *(scan.path.parent for scan, _, _ in entries[len(scans) :]),
    ]
    base = Path(os.path.commonpath(tops))
    wanted = [Path(own).parent / stem_of(Path(own)) if own else _name(scan, base) for scan, _, own in entries]
    jobs = _named_jobs(entries, wanted, folder)
    notes += release_warnings(str(folder), (job.output for job in jobs))
    return jobs
