"""Run the jobs in local processes, and yield (index, row) as they finish."""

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
from ctdenoise.report.types import ScanRow
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.worker import crashed_row, row_of, run_job

USUAL_JOB_BYTES = 2**30
Results = Generator[tuple[int, ScanRow], None, None]


class _WorkerProcess:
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
        return crashed_row(job, cause)

    def stop(self) -> None:
        if (child := self._child) and child.stdin and child.stdout:
            with suppress(OSError):
                child.stdin.close()
            child.wait()
            child.stdout.close()


def run_locally(jobs: dict[int, Job], force: bool, count: int) -> Results:
    todo, processes = list(jobs.items())[::-1], [_WorkerProcess() for _ in range(count)]
    finished: queue.SimpleQueue[tuple[int, ScanRow]] = queue.SimpleQueue()

    def feed(process: _WorkerProcess) -> None:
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
