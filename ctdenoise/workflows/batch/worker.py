"""Run one job, or serve the jobs that arrive as lines of JSON on standard input."""

import json
import os
import queue
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import cast

from ctdenoise.engine.conversion import restated
from ctdenoise.errors import CtdenoiseError
from ctdenoise.formats.file_names import data_files, report_beside
from ctdenoise.report.document import Report, load_report
from ctdenoise.report.types import ScanFigures, ScanRow, Status
from ctdenoise.system.staging import clear_leftovers
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.labels import measure_labels, saved_label_warnings
from ctdenoise.workflows.batch.output_names import EXTRA_OUTPUTS
from ctdenoise.workflows.batch.records import JobRecord
from ctdenoise.workflows.batch.scan_limits import scan_limits
from ctdenoise.workflows.batch.sidecars import SidecarCopier
from ctdenoise.workflows.batch.summary import first_statement, thumbnail_path


def row_of(job: Job, status: Status, error: str = "", figures: ScanFigures | None = None) -> ScanRow:
    columns, figures = job.columns or {}, figures or {}
    row: ScanRow = {
        "input": job.input,
        **columns,
        "series": job.options.get("series", columns.get("series")),
        # The selection has measured the noise only if it went by it.
        "noise_sd": columns.get("noise_sd") or figures.get("noise_before"),
        "sharpness_f50": columns.get("sharpness_f50") or figures.get("sharpness_before"),
        "output": job.output,
        "status": status,
        "error": error,
        **figures,
    }
    return {**row, "labels": job.labels} if job.labels else row


def _with_warnings(figures: ScanFigures, notes: list[str]) -> ScanFigures:
    if not notes:
        return figures
    kinds = dict.fromkeys([*figures.get("warning_kinds", ()), *map(first_statement, notes)])
    return {
        **figures,
        "warnings": " ".join([figures.get("warnings", ""), *notes]).strip(),
        "warning_kinds": list(kinds),
    }


def _figures(report: Report) -> ScanFigures:
    figures: ScanFigures = {
        "method": report["method"],
        "iterations": report["parameters"].get("iterations"),
        **cast(ScanFigures, report["metrics"]),
        "seconds": report["seconds"]["total"],
        "warnings": " ".join(report["warnings"]),
        "warning_kinds": list(dict.fromkeys(map(first_statement, report["warnings"]))),
    }
    if "streak_ratio" in report["noise"]:
        figures["streak_ratio"] = report["noise"]["streak_ratio"]
    if "conversion" in report:
        new = restated(report["conversion"])
        figures |= {"new_thickness_mm": new.thickness, "new_kernel": new.kernel}
    if target := report.get("target_noise"):
        figures |= {"target_sd": target["sd"], "expected_sd": target["expected_sd"], "outcome": target["outcome"]}
    return figures


def _finished_figures(job: Job) -> ScanFigures | None:
    """Those of an output that is up to date."""
    if not os.path.exists(job.output):  # which saves looking at every file of the input
        return None
    try:
        figures = cast(ScanFigures | None, JobRecord(job).finished_row())
        if figures == {} and job.options.get("report", True):
            return _figures(load_report(report_beside(Path(job.output)), "filter"))
    except (OSError, CtdenoiseError):
        return None
    return figures


def skipped_row(job: Job) -> ScanRow | None:
    """The row of a job that needs no doing."""
    with suppress(OSError):
        figures, notes = _finished_figures(job), saved_label_warnings(job)
        if figures is not None and notes is not None and SidecarCopier(job, figures).is_current:
            return row_of(job, "skipped", figures=_with_warnings(figures, notes))
    return None


def crashed_row(job: Job, cause: str) -> ScanRow:
    """For a job whose process died, and so could not clear up after itself."""
    output = Path(job.output)
    extras = [Path(job.options[name]) for name in EXTRA_OUTPUTS if name in job.options]
    clear_leftovers(
        [output, *data_files(output), report_beside(output), thumbnail_path(job.folder, job.output), *extras]
    )
    return row_of(job, "failed", cause)


def _filter(job: Job, force: bool) -> ScanFigures:
    from ctdenoise.workflows.filter.run import filter_file

    Path(job.output).parent.mkdir(parents=True, exist_ok=True)
    record = JobRecord(job)
    force = record.begin(force)
    thumbnail = thumbnail_path(job.folder, job.output)
    thumbnail.unlink(missing_ok=True)
    figures = _figures(
        filter_file(job.input, job.output, thumbnail=thumbnail, measure_sharpness=True, force=force, **job.options)
    )
    record.finish(dict(figures))
    return figures


def run_job(job: Job, force: bool) -> ScanRow:
    """Never raises: a fault becomes the row's cause."""
    try:
        if job.only_measures:
            return row_of(job, "planned", figures=scan_limits(job))
        # The image may be done: a sidecar or the labels have changed, or a cluster runs a dead worker's job again.
        if force or (figures := _finished_figures(job)) is None:
            figures = _filter(job, force)
        SidecarCopier(job, figures).copy(force)
        figures = _with_warnings(figures, measure_labels(job, force))
    except (CtdenoiseError, OSError) as fault:
        return row_of(job, "failed", str(fault))
    except Exception as fault:  # not even a bug may stop the other scans
        return row_of(job, "failed", f"Unexpected {type(fault).__name__}: {fault}")
    return row_of(job, "done", figures=figures)


def serve() -> None:
    # Libraries may print, so the answers get a descriptor of their own.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            lines.put(line)
        # The parent is done or dead. Stop now, so that a rerun does not find this output locked.
        os.kill(os.getpid(), signal.SIGTERM)
        lines.put("")  # a signal that comes just before the wait for a job does not end that wait

    threading.Thread(target=listen, daemon=True).start()
    while line := lines.get():
        job, force = json.loads(line)
        print(json.dumps(run_job(Job(*job), force)), file=answers, flush=True)
