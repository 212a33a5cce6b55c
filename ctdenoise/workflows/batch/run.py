"""Run a batch and write its summary."""

import logging
import os
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from ctdenoise.errors import OutputError, ParameterError
from ctdenoise.report.document import Report, ReportOutput, claim_text, is_report, new_report
from ctdenoise.report.table import write_csv
from ctdenoise.system.paths import PathLike
from ctdenoise.system.resources import parse_size, thread_count, usable_cpus, usable_memory
from ctdenoise.system.staging import Outputs
from ctdenoise.system.stopwatch import Stopwatch
from ctdenoise.workflows.batch.executors import run_locally, run_on_cluster
from ctdenoise.workflows.batch.jobs import Job, plan_jobs
from ctdenoise.workflows.batch.worker import row_of, skipped_row
from ctdenoise.workflows.workflow import Progress

_USUAL_JOB_BYTES = 2**30
_COLUMNS = ("input", "series", "output", "status", "error", "method", "iterations", "noise_before", "noise_after")
_log = logging.getLogger("ctdenoise")


def share_machine(scans: int, jobs: int | None, threads: int | None, max_memory: str | int | None) -> tuple[int, int]:
    """Processes, and threads for each. Whole scans side by side scale best, so processes come first."""
    cpus = usable_cpus()
    threads = thread_count(threads) if threads is not None or os.environ.get("CTDENOISE_THREADS") else None
    if jobs is None:
        each = parse_size(max_memory) if max_memory else _USUAL_JOB_BYTES
        jobs = min(cpus // (threads or 1), (usable_memory() or 2**62) // each)
    jobs = max(1, min(jobs, scans))
    return jobs, threads or max(1, cpus // jobs)


def _with(job: Job, **defaults: Any) -> Job:
    return job._replace(options={name: value for name, value in defaults.items() if value is not None} | job.options)


def batch(
    inputs: PathLike | Iterable[PathLike] = (),
    *,
    output_dir: PathLike,
    manifest: PathLike | None = None,
    jobs: int | None = None,
    shard: tuple[int, int] | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    report: PathLike | bool = True,
    threads: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Do what `ctdenoise batch` does, and return the summary. A scan that fails is a row in it, not an exception.

    `options` are those of `filter_file`; `residual`, `noise_map` and `preview` are True or False here.
    """
    watch, folder, notes = Stopwatch(), Path(output_dir), list[str]()
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    number, shards = shard or (1, 1)
    if not paths and not manifest:
        raise ParameterError("Give at least one input, or --manifest.")
    if not 1 <= number <= shards or (jobs is not None and jobs < 1):
        raise ParameterError("--shard I/N needs I from 1 to N, and --jobs a number from 1 up.")
    if scheduler and jobs:
        raise ParameterError(
            "With --scheduler, the cluster's workers decide how many scans run at once. Leave out --jobs."
        )
    thread_count(threads)
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    planned = plan_jobs(paths, Path(manifest) if manifest else None, folder, given, notes)[number - 1 :: shards]
    planned = [_with(job, report=report is not False) for job in planned]
    rows = [(None if force else skipped_row(job)) or row_of(job, "planned") for job in planned]
    todo = {index: job for index, job in enumerate(planned) if rows[index]["status"] == "planned"}
    count, each = share_machine(len(todo), jobs, threads, given.get("max_memory"))

    with Outputs(force) as outputs:
        outputs.protect([Path(manifest)] if manifest else [])
        summaries = [ReportOutput(outputs, report)]
        if not dry_run:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as fault:
                raise OutputError(
                    f"{folder} cannot be created: {fault.strerror}. Choose another --output-dir."
                ) from None
            stem = "summary" if shard is None else f"summary-{number}-of-{shards}"
            as_json, as_csv = folder / f"{stem}.json", folder / f"{stem}.csv"
            is_rerun = is_report(as_json, "batch")
            csv_path = claim_text(outputs, as_csv, force=is_rerun)
            summaries.append(ReportOutput(outputs, as_json, force=is_rerun))
            if scheduler:
                results = run_on_cluster(
                    {k: _with(job, threads=threads or 1) for k, job in todo.items()}, force, scheduler
                )
            else:
                memory = int(0.9 * free / count) if (free := usable_memory()) and count > 1 else None
                results = run_locally(
                    {k: _with(job, threads=each, max_memory=memory) for k, job in todo.items()}, force, count
                )
            with closing(results):
                for done, (index, row) in enumerate(results if todo else (), 1):
                    rows[index] = row
                    level = logging.ERROR if row["error"] else logging.DEBUG
                    _log.log(level, "%s: %s", row["input"], row["error"] or "done")
                    if progress:
                        progress(done / len(todo))
            write_csv(csv_path, rows, dict.fromkeys([*_COLUMNS, *(key for row in rows for key in row)]))
        counts = {
            status: sum(row["status"] == status for row in rows) for status in ("done", "skipped", "failed", "planned")
        }
        local = {} if scheduler else {"jobs": count, "threads": each}
        summary = new_report(
            "batch", dict(shard=shard, counts=counts, scans=rows, **local, warnings=notes, seconds=watch.report())
        )
        for target in summaries:
            target.write(summary)
    return summary
