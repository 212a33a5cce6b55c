"""Run the jobs on a Dask cluster, and yield (index, row) as they finish."""

import logging
import queue
import threading
from typing import Any

from ctdenoise.errors import CtdenoiseError, ParameterError
from ctdenoise.report.types import ScanRow
from ctdenoise.system.resources import parse_size
from ctdenoise.workflows.batch.executors import USUAL_JOB_BYTES, Results
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.worker import crashed_row, run_job

# Dask pauses a worker at 80% of its memory limit, and kills it at 95%.
_USABLE_SHARE = 0.75
_PATIENCE_SECONDS = 2

_log = logging.getLogger("ctdenoise")
_turns: dict[tuple[str, int], threading.Semaphore] = {}


def share_worker(limit: int, threads: int, max_memory: str | int | None) -> tuple[int, int]:
    """How many scans a worker with this memory limit takes at a time, and the memory for each."""
    usable = int(_USABLE_SHARE * limit)
    wanted = parse_size(max_memory) if max_memory else None
    count = max(1, min(threads, usable // (wanted or USUAL_JOB_BYTES)))
    return count, min(wanted or usable, usable // count)


def _run_on_worker(job: Job, force: bool) -> ScanRow:
    """A worker's threads share its memory, so they take turns where it is short."""
    from distributed import get_worker

    worker = get_worker()
    if not (limit := worker.memory_manager.memory_limit):
        return run_job(job, force)
    count, memory = share_worker(limit, worker.state.nthreads, job.options.get("max_memory"))
    with _turns.setdefault((worker.address, count), threading.Semaphore(count)):
        row = run_job(job._replace(options=job.options | {"max_memory": memory}), force)
    if "--max-memory" in row["error"] and memory != parse_size(job.options.get("max_memory", 1)):
        row["error"] += " On this cluster, that figure comes from the worker's --memory-limit."
    return row


def _workers_of(client: Any, scheduler: str) -> int:
    try:
        return len(client.nthreads())
    except (OSError, RuntimeError) as fault:
        raise CtdenoiseError(
            f"The Dask scheduler at {scheduler} no longer answers ({fault}). Run the batch again to do the rest."
        ) from None


def _next_finished(client: Any, finished: queue.SimpleQueue[Any], scheduler: str) -> Any:
    """Waits for as long as it takes, and says so when the cluster has no worker."""
    has_said = False
    while True:
        try:
            return finished.get(timeout=_PATIENCE_SECONDS)
        except queue.Empty:
            is_idle = not _workers_of(client, scheduler)
            if is_idle and not has_said:
                _log.warning(
                    "The cluster has no worker, so the batch waits for one. Start it with `dask worker %s`.", scheduler
                )
            has_said = is_idle


def run_on_cluster(jobs: dict[int, Job], force: bool, scheduler: str) -> Results:
    try:
        from distributed import Client
    except ImportError:
        raise ParameterError("--scheduler needs Dask. Install ctdenoise with its `cluster` extra.") from None
    try:
        client = Client(scheduler, timeout=20, set_as_default=False)
    except (OSError, ValueError) as fault:
        raise CtdenoiseError(f"No Dask scheduler answers at {scheduler} ({fault}). Check the address.") from None
    with client:
        futures = {client.submit(_run_on_worker, job, force, pure=False): index for index, job in jobs.items()}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in jobs:
            index = futures[future := _next_finished(client, finished, scheduler)]
            try:
                row = future.result()
            except Exception as fault:  # its workers died again and again, or cannot import ctdenoise
                row = crashed_row(jobs[index], f"The cluster could not run it: {fault}")
            future.release()  # or Dask would compute it again when its worker dies
            yield index, row
