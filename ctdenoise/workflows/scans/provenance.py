"""Tell ctdenoise's own outputs by the reports and the records that it left beside them."""

from contextlib import suppress
from pathlib import Path

from ctdenoise.errors import InputError
from ctdenoise.formats.file_names import REPORT_SUFFIX, report_beside
from ctdenoise.formats.registry import ALL_FORMATS
from ctdenoise.formats.scan_facts import OutputKind
from ctdenoise.image.volume import Header
from ctdenoise.report.document import Report, load_report
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.batch.output_names import EXTRA_OUTPUTS
from ctdenoise.workflows.batch.stamps import RECORDS, FileStamp, saved_record

_EXTRA_KINDS = {"residual": OutputKind.RESIDUAL, "noise_map": OutputKind.NOISE}


def _filtered_kind(figures: Report) -> OutputKind:
    """A run that took no noise away, as with --strength 0, only converted the scan."""
    before = figures.get("noise_before")
    return OutputKind.OTHER if before and figures.get("noise_after") == before else OutputKind.DENOISED


def _outputs_in(path: Path) -> dict[str, OutputKind]:
    """By name: the images that a report says its run wrote."""
    with suppress(InputError, LookupError, TypeError, AttributeError):
        report = load_report(path, "filter")
        own = OutputKind.OTHER if report.get("strength") == 0 else _filtered_kind(report["metrics"])
        extras = {Path(report[key]).name: kind for key, kind in _EXTRA_KINDS.items() if key in report}
        return extras | {Path(report["output"]["path"]).name: own}
    with suppress(InputError, LookupError, TypeError):
        return {Path(load_report(path, "simulate-lowdose")["output"]["path"]).name: OutputKind.SIMULATED}
    return {}


def _by_records(image: Path) -> OutputKind | None:
    """For a batch that wrote no reports."""
    for folder in (folder for folder in image.parents if (folder / RECORDS).is_dir()):
        record = saved_record(str(folder), str(image))
        if "output_after" in record and record["output_after"] == FileStamp(str(image)).value:
            return _filtered_kind(record["row"])
        if key := next((key for key in _EXTRA_KINDS if image.name.endswith(EXTRA_OUTPUTS[key])), None):
            return _EXTRA_KINDS[key]
    return None


class Provenance:
    """Reads each folder's reports once."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[str, OutputKind]] = {}

    def made_as(self, image: Path) -> OutputKind | None:
        if image.parent not in self._folders:
            reports = sorted(image.parent.glob(f"*{REPORT_SUFFIX}"))
            self._folders[image.parent] = {name: kind for path in reports for name, kind in _outputs_in(path).items()}
        return self._folders[image.parent].get(image.name) or _by_records(image)


def refiltering_warnings(name: PathLike, header: Header) -> list[str]:
    """For the input of `filter`."""
    path = Path(name).absolute()
    kind = next((format.facts(header).made_as for format in ALL_FORMATS if format.name == header.format), None)
    if kind is None and str(name) != STREAM:
        kind = _outputs_in(report_beside(path)).get(path.name)
    if kind is not OutputKind.DENOISED:
        return []
    return [
        "The input was already filtered by ctdenoise. A second pass blurs more, and its noise is hard to measure. "
        "For a smoother result, filter the original with a higher --strength."
    ]
