"""Run a batch and write its summary."""

import logging
import os
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, Unpack, get_args

from ctdenoise.engine.request import FilterOptions
from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.formats.label_names import read_label_names
from ctdenoise.pages.display import Window, checked_window
from ctdenoise.report.document import Report
from ctdenoise.report.types import BatchReport, ScanRow, Status
from ctdenoise.system.paths import PathLike
from ctdenoise.system.resources import parse_size, thread_count, usable_cpus, usable_memory
from ctdenoise.workflows.batch.cluster import run_on_cluster
from ctdenoise.workflows.batch.common_level import (
    at_common_target,
    level_warnings,
    measure_common_level,
    stored_level,
    wants_common_level,
)
from ctdenoise.workflows.batch.executors import USUAL_JOB_BYTES, Results, run_locally
from ctdenoise.workflows.batch.jobs import Job, plan_jobs
from ctdenoise.workflows.batch.summary import SummaryFiles, warning_kinds
from ctdenoise.workflows.batch.worker import row_of, skipped_row
from ctdenoise.workflows.inputs import ReadKeywords
from ctdenoise.workflows.scans.selection import ScanSelection
from ctdenoise.workflows.workflow import SharedKeywords, Workflow, split_shared

_log = logging.getLogger("ctdenoise")


class BatchKeywords(SharedKeywords, FilterOptions, total=False):
    """Those of `filter_file`. An extra output is asked for with True, since each scan has its own."""

    method: str | None
    mask: PathLike | None
    reference: PathLike | None
    like: PathLike | None
    residual: bool
    noise_map: bool
    preview: bool
    format: str | None
    dtype: Any
    max_memory: str | int | None


def share_machine(scans: int, jobs: int | None, threads: int | None, max_memory: str | int | None) -> tuple[int, int]:
    """Processes, and threads for each. Whole scans side by side scale best, so processes come first."""
    cpus = usable_cpus()
    threads = thread_count(threads) if threads is not None or os.environ.get("CTDENOISE_THREADS") else None
    if jobs is None:
        each = parse_size(max_memory) if max_memory else USUAL_JOB_BYTES
        jobs = min(cpus // (threads or 1), (usable_memory() or 2**62) // each)
    jobs = max(1, min(jobs, scans))
    return jobs, threads or max(1, cpus // jobs)


def _with_options(job: Job, **defaults: Any) -> Job:
    return job._replace(options={name: value for name, value in defaults.items() if value is not None} | job.options)


def _check_sharing(shard: tuple[int, int], jobs: int | None, scheduler: str | None) -> None:
    if not 1 <= shard[0] <= shard[1] or (jobs is not None and jobs < 1):
        raise ParameterError("--shard I/N needs I from 1 to N, and --jobs a number from 1 up.")
    if scheduler and jobs:
        raise ParameterError(
            "With --scheduler, the cluster's workers decide how many scans run at once. Leave out --jobs."
        )


def _per_scan_keywords(keywords: BatchKeywords) -> dict[str, Any]:
    """The keywords that go on to `filter_file`."""
    own = SharedKeywords.__annotations__.keys() - ReadKeywords.__annotations__.keys()
    return {
        name: value for name, value in keywords.items() if name not in own and value is not None and value is not False
    }


def _start_jobs(todo: dict[int, Job], force: bool, scheduler: str | None, count: int, threads: int) -> Results:
    if scheduler:
        return run_on_cluster({k: _with_options(job, threads=threads) for k, job in todo.items()}, force, scheduler)
    memory = int(0.9 * free / count) if (free := usable_memory()) and count > 1 else None
    return run_locally(
        {k: _with_options(job, threads=threads, max_memory=memory) for k, job in todo.items()}, force, count
    )


def _collect(results: Results, rows: list[ScanRow], total: int, work: Workflow) -> None:
    with closing(results):
        for done, (index, row) in enumerate(results, 1):
            rows[index] = row
            if row["error"]:
                _log.error("%s", row["error"] if row["input"] in row["error"] else f"{row['input']}: {row['error']}")
            else:
                _log.debug("%s: done", row["input"])
            work.advance(done / total)


def _measure_lowest_levels(
    cohort: list[Job], jobs: int | None, threads: int | None, scheduler: str | None, work: Workflow
) -> list[ScanRow]:
    """A scan that fails here is reported when it fails to be filtered."""
    what = "sharpness and thickness" if "match" in cohort[0].options else "lowest safe noise"
    _log.info("Measuring the %s of %d scans, to settle their common target.", what, len(cohort))
    memory = cohort[0].options.get("max_memory")
    count, each = (0, threads or 1) if scheduler else share_machine(len(cohort), jobs, threads, memory)
    rows = {}
    with closing(_start_jobs(dict(enumerate(cohort)), False, scheduler, count, each)) as results:
        for index, row in results:
            rows[index] = row
            work.advance(len(rows) / len(cohort))
    return [rows[index] for index in range(len(cohort))]


def batch(
    inputs: PathLike | Iterable[PathLike] = (),
    *,
    output_dir: PathLike,
    manifest: PathLike | None = None,
    label_names: PathLike | None = None,
    select: str | Iterable[str] = (),
    jobs: int | None = None,
    shard: tuple[int, int] | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    window: Window | None = None,
    **keywords: Unpack[BatchKeywords],
) -> Report:
    """Denoise many scans, as `ctdenoise batch` does.

    A scan that fails is a row in the summary, not an exception. A second call does only what failed or changed.

    Parameters
    ----------
    inputs : path, or several
        Scans, or trees of scans.
    output_dir : path
        Gets the outputs, in the inputs' layout, and the summary.
    manifest : path, optional
        A CSV file with an input column, and a column for any option. Other columns go into the tables.
    label_names : path, optional
        A CSV file or a colour table of 3D Slicer, with names for the labels of the manifest's label maps.
    select : str, or several
        Conditions on the columns of `info`, such as "slice_mm<=1.5". All must hold.
    jobs : int, optional
        Scans at a time. Default: one for each CPU, as memory allows.
    shard : (i, n), optional
        Do part i of n, from 1, as in an array job.
    scheduler : str, optional
        The address of a Dask cluster that shares the file system.
    dry_run : bool
        Make the plan, and write nothing.
    window : (level, width) or str, optional
        The pictures' grey scale. For CT it may be a name, such as "lung".
    **keywords
        Those of `filter_file`, for each scan. `residual`, `noise_map` and `preview` are True or False here,
        and `target_noise` or `match` may be "common".

    Returns
    -------
    dict
        The summary. `scans` has a row for each scan, and `counts` says how many have each status.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> ctdenoise.write(noisy, "scan.nii")
    >>> summary = ctdenoise.batch(["scan.nii"], output_dir="denoised", dry_run=True)
    >>> len(summary["scans"])
    1
    """
    shared, options, folder = split_shared(keywords)[0], _per_scan_keywords(keywords), Path(output_dir)
    force, threads, notes = shared.get("force", False), shared.get("threads"), list[str]()
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if not paths and not manifest:
        raise ParameterError("Give at least one input, or --manifest.")
    number, shards = shard or (1, 1)
    _check_sharing((number, shards), jobs, scheduler)
    if window is not None:
        checked_window(window)
    with Workflow("batch", shared) as work:
        selection = ScanSelection(select, shared.get("series"), work.workers)
        listed = Path(manifest) if manifest else None
        own, cohort, own_columns = plan_jobs(paths, listed, folder, options, notes, selection, (number, shards))
        if label_names and not any(job.labels for job in cohort):
            raise ParameterError(
                MessageOption("label_names"), " needs a manifest with the column labels. Leave it out."
            )
        names = read_label_names(label_names, notes) if label_names else {}
        work.outputs.protect(Path(each) for each in (manifest, label_names) if each)
        work.claim_report()
        summary = None if dry_run else SummaryFiles(work.outputs, folder, shard, any(job.labels for job in own))
        # Each shard starts at another scan, and finds most of the others measured when it gets to them.
        start = (number - 1) * len(cohort) // shards
        common = list(filter(wants_common_level, cohort[start:] + cohort[:start]))
        level = stored_level(folder, common) if common else None
        if common and not level and not dry_run:
            measure = partial(_measure_lowest_levels, jobs=jobs, threads=threads, scheduler=scheduler, work=work)
            level = measure_common_level(folder, common, measure)
        planned = [
            _with_options(
                at_common_target(job, level) if level else job, report=shared.get("report") is not False, window=window
            )
            for job in own
        ]
        rows = [(None if force else skipped_row(job)) or row_of(job, "planned") for job in planned]
        todo = {index: job for index, job in enumerate(planned) if rows[index]["status"] == "planned"}
        count, each = (
            (0, threads or 1) if scheduler else share_machine(len(todo), jobs, threads, options.get("max_memory"))
        )
        if todo and not dry_run:
            _collect(_start_jobs(todo, force, scheduler, count, each), rows, len(todo), work)
        counts = {status: sum(row["status"] == status for row in rows) for status in get_args(Status)}
        content = BatchReport(shard=shard, counts=counts, scans=rows, threads=each, warnings=notes)
        content["own_columns"] = own_columns
        content["left_out"] = selection.left_out
        content["warning_kinds"] = warning_kinds(rows)
        if level:
            content["common_noise"] = level
            content["warnings"] += level_warnings(level, own, rows)
        if not scheduler:
            content["jobs"] = count
        return summary.write(work.finish(content), names) if summary else work.finish(content)
