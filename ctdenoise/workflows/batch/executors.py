"""Where the jobs run: in local processes, or on a Dask cluster. Both yield (index, row) as jobs finish."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from typing import cast

import ctdenoise
from ctdenoise.errors import CtdenoiseError, ParameterError
from ctdenoise.report.types.batching import ScanRow
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.worker import row_of, run_job

Results = Generator[tuple[int, ScanRow], None, None]


class _Process:
    """One worker at a time. It lives from scan to scan, so that the start-up is paid once."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[str] | None = None

    def run(self, job: Job, force: bool) -> ScanRow:
        if self._child is None or self._child.poll() is not None:
            self.stop()
            # The worker must import this very copy of the package, installed or not.
            home = str(Path(ctdenoise.__file__).parents[1])
            start = f"import sys; sys.path.append({home!r}); from {run_job.__module__} import serve; serve()"
            environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", start],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=environment,
            )
        child = self._child
        assert child.stdin and child.stdout
        with suppress(OSError, ValueError):
            print(json.dumps([job, force]), file=child.stdin, flush=True)
            return cast(ScanRow, json.loads(child.stdout.readline()))
        cause = (
            f"The worker process died (status {child.wait()}). If memory ran out, lower --jobs or give --max-memory."
        )
        return row_of(job, "failed", cause)

    def stop(self) -> None:
        if (child := self._child) and child.stdin and child.stdout:
            with suppress(OSError):
                child.stdin.close()
            child.wait()
            child.stdout.close()


def run_locally(jobs: dict[int, Job], force: bool, count: int) -> Results:
    todo, processes = list(jobs.items())[::-1], [_Process() for _ in range(count)]
    finished: queue.SimpleQueue[tuple[int, ScanRow]] = queue.SimpleQueue()

    def feed(process: _Process) -> None:
        with suppress(IndexError):
            while True:
                index, job = todo.pop()
                try:
                    finished.put((index, process.run(job, force)))
                except OSError as fault:
                    finished.put((index, row_of(job, "failed", f"No worker could be started: {fault}")))

    threads = [threading.Thread(target=feed, args=[process], daemon=True) for process in processes]
    for thread in threads:
        thread.start()
    try:
        for _ in jobs:
            yield finished.get()
    finally:
        todo.clear()
        for process in processes:
            process.stop()


def run_on_cluster(jobs: dict[int, Job], force: bool, scheduler: str) -> Results:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ParameterError("--scheduler needs Dask. Install ctdenoise with its `cluster` extra.") from None
    try:
        client = Client(scheduler, timeout=20, set_as_default=False)
    except (OSError, ValueError) as fault:
        raise CtdenoiseError(f"No Dask scheduler answers at {scheduler} ({fault}). Check the address.") from None
    with client:
        futures = {client.submit(run_job, job, force, pure=False): index for index, job in jobs.items()}
        for future in as_completed(list(futures), loop=client.loop):
            index = futures.pop(future)
            try:
                row = future.result()
            except Exception as fault:  # its workers died again and again, or cannot import ctdenoise
                row = row_of(jobs[index], "failed", f"The cluster could not run it: {fault}")
            future.release()  # or Dask would compute it again when its worker dies
            yield index, row
