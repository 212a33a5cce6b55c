"""Measure a scan in the labels that its row of the manifest names, before and after filtering."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.formats.align import in_axis_order_of
from ctdenoise.formats.reading import open_image
from ctdenoise.image.source import Source
from ctdenoise.report.document import Report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types import LabelRow
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.stamps import FileStamp, digest, record_path, save_atomically
from ctdenoise.workflows.inputs import InputOpener, ReadKeywords

_MEASURES_VERSION = 2  # rows that were measured by other rules are measured again
_OF_THE_SCAN = ("kernel", "slice_mm", "thickness_mm", "outcome")


def _saved(folder: str, output: str) -> Report:
    try:
        return dict(json.loads(record_path(folder, output, ".labels").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _stamp(job: Job) -> str:
    """The output changes with the input, the reference and the settings."""
    labels = FileStamp(str(job.labels), job.options.get("spacing")).value
    return digest([job.labels, labels, FileStamp(job.output).value, _MEASURES_VERSION])


def _open_result(job: Job, inputs: InputOpener, scan: Source) -> Source:
    phases = "all" if scan.header.times > 1 and Path(job.output).is_dir() else None
    result = inputs.enter_context(open_image(job.output, phases))
    # A format that names the modality holds HU already.
    return result if result.header.modality == "CT" else inputs.in_declared_units(result, job.output, is_alone=True)


def _measure(job: Job) -> Report:
    from ctdenoise.metrics.images import LazyPlanes, MetricSource
    from ctdenoise.metrics.labels import LabelMeasures, with_bias

    room = MemoryBudget(job.options.get("max_memory"))
    with InputOpener(StagedOutputs(False), cast(ReadKeywords, job.options)) as inputs:
        scan = inputs.open_first(job.input) if "reference" in job.options else inputs.open(job.input, is_main=True)
        offset, result = scan.hu_offset, _open_result(job, inputs, scan)
        inputs.warnings.clear()  # filtering has given those of the scan
        measures = LabelMeasures(inputs.labels(str(job.labels), scan, room), scan.header, offset is not None)
        warnings = list(inputs.warnings)

        def rows_of(image: Source) -> list[Report]:
            own_offset = 0.0 if image.header.modality == "CT" else offset or 0.0
            return measures.of(LazyPlanes(MetricSource(image, offset=own_offset)))

        stages = {
            "before": rows_of(scan),
            "after": rows_of(in_axis_order_of(result, scan.header, job.output, "its input")),
        }
        if "reference" in job.options:
            truth = rows_of(inputs.on_grid(job.options["reference"], scan, room))
            stages = {stage: with_bias(rows, truth) for stage, rows in stages.items()}
    staged = [{"stage": stage, **row} for stage, rows in stages.items() for row in rows]
    return {"rows": staged, "warnings": warnings + measures.warnings}


def saved_label_warnings(job: Job) -> list[str] | None:
    """None if the labels have yet to be measured."""
    if not job.labels:
        return []
    saved = _saved(job.folder, job.output)
    return list(saved["warnings"]) if saved.get("stamp") == _stamp(job) else None


def measure_labels(job: Job, force: bool) -> list[str]:
    """Keeps the rows beside the scan's record, for the summary of this run or a later one. Returns the warnings."""
    if not job.labels:
        return []
    if not force and (warnings := saved_label_warnings(job)) is not None:
        return warnings
    measured = {"stamp": _stamp(job), **_measure(job)}
    save_atomically(record_path(job.folder, job.output, ".labels"), json.dumps(measured))
    return list(measured["warnings"])


def write_label_table(path: Path, folder: str, summary: Report, names: dict[int, str]) -> None:
    def rows() -> Iterator[dict[str, Any]]:
        for scan in scans:
            about = {key: scan.get(key) for key in (*leading, *trailing)}
            for row in _saved(folder, scan["output"]).get("rows", ()):
                yield about | row | {"name": names.get(row["label"], row["name"])}

    leading, trailing = ("input", "series", "output"), (*_OF_THE_SCAN, *summary["own_columns"])
    scans = [scan for scan in summary["scans"] if scan.get("labels") and not scan["error"]]
    used = {key for row in rows() for key in row}
    write_csv(path, rows(), [*leading, "stage", *(key for key in LabelRow.__annotations__ if key in used), *trailing])
