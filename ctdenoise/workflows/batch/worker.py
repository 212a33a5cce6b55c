"""Run one job, or serve the jobs that arrive as lines of JSON on standard input."""

import json
import os
import queue
import signal
import sys
import threading
from pathlib import Path
from typing import cast

from ctdenoise.errors import CtdenoiseError
from ctdenoise.formats.names import data_files, report_beside
from ctdenoise.report.document import Report, load_report
from ctdenoise.report.types.batching import ScanFigures, ScanRow, Status
from ctdenoise.system.staging import clear_leftovers
from ctdenoise.workflows.batch.jobs import EXTRA_OUTPUTS, Job
from ctdenoise.workflows.batch.records import Record
from ctdenoise.workflows.batch.summary import kind_of, thumbnail_path


def row_of(job: Job, status: Status, error: str = "") -> ScanRow:
    return {
        "input": job.input,
        "series": job.options.get("series"),
        "output": job.output,
        "status": status,
        "error": error,
    }


def _figures(report: Report) -> ScanFigures:
    return {
        "method": report["method"],
        "iterations": report["parameters"].get("iterations"),
        **cast(ScanFigures, report["metrics"]),
        "seconds": report["seconds"]["total"],
        "warnings": " ".join(report["warnings"]),
        "warning_kinds": list(dict.fromkeys(map(kind_of, report["warnings"]))),
    }


def skipped_row(job: Job) -> ScanRow | None:
    """The row of a job that needs no doing."""
    try:
        figures = cast(ScanFigures | None, Record(job).finished_row())
        if figures == {} and job.options.get("report", True):
            figures = _figures(load_report(report_beside(Path(job.output)), "filter"))
    except (OSError, CtdenoiseError):
        return None
    return None if figures is None else {**row_of(job, "skipped"), **figures}


def lost_row(job: Job, cause: str) -> ScanRow:
    """For a job whose process died, and so could not clear up after itself."""
    output = Path(job.output)
    extras = [Path(job.options[name]) for name in EXTRA_OUTPUTS if name in job.options]
    clear_leftovers(
        [output, *data_files(output), report_beside(output), thumbnail_path(job.folder, job.output), *extras]
    )
    return row_of(job, "failed", cause)


def run_job(job: Job, force: bool) -> ScanRow:
    """Never raises: a fault becomes the row's cause."""
    from ctdenoise.workflows.filter.run import filter_file

    try:
        # A cluster runs a job again when its worker dies, perhaps after the output was written.
        if not force and (row := skipped_row(job)):
            return {**row, "status": "done"}
        Path(job.output).parent.mkdir(parents=True, exist_ok=True)
        record = Record(job)
        force = record.begin(force)
        thumbnail = thumbnail_path(job.folder, job.output)
        thumbnail.unlink(missing_ok=True)
        figures = _figures(filter_file(job.input, job.output, thumbnail=thumbnail, force=force, **job.options))
        record.finish(dict(figures))
    except (CtdenoiseError, OSError) as fault:
        return row_of(job, "failed", str(fault))
    except Exception as fault:  # not even a bug may stop the other scans
        return row_of(job, "failed", f"Unexpected {type(fault).__name__}: {fault}")
    return {**row_of(job, "done"), **figures}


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

    threading.Thread(target=listen, daemon=True).start()
    while True:
        job, force = json.loads(lines.get())
        print(json.dumps(run_job(Job(*job), force)), file=answers, flush=True)
