"""Get a run's kernels ready while its image is read and measured.

Kernels in the cache are loaded on a thread. Numba compiles only one function at a time in a process, so the first
run shares that work with a second process. Either is only a head start: what they leave undone, the run does itself.
"""

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import numpy as np

from ctdenoise.engine.bound import RemovalBound
from ctdenoise.engine.memory import PROGRAM_BYTES, MemoryBudget
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.image.volume import Header, Spacing, Volume
from ctdenoise.kernels import stream
from ctdenoise.kernels.cache import is_first_run
from ctdenoise.kernels.layout import PlanePool, TiledStep, aligned_floats
from ctdenoise.methods.method import Scan
from ctdenoise.methods.registry import METHODS
from ctdenoise.noise.model import ValueProperties
from ctdenoise.noise.streaks import StreakFilter
from ctdenoise.system.resources import Workers

_log = logging.getLogger("ctdenoise")
_JIT = "ctdenoise.kernels.jit"


def _end_with(parent: int) -> None:
    """A parent that is killed cannot stop its helper, which then gets another parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def subprocess_command(function: Callable[..., None], *arguments: int) -> list[str]:
    """The command that calls a function of ours in a new process, which does not outlive this one."""
    lines = (
        f"import os, sys; parent = os.getppid(); sys.path[:] = {list(map(str, sys.path))!r}",
        f"from {__name__} import _end_with; _end_with(parent)",
        f"import {function.__module__} as home; home.{function.__name__}(*{arguments})",
    )
    return [sys.executable, "-c", "; ".join(lines)]


def load_bound_and_streak_kernels(scan: Scan, workers: Workers) -> None:
    """`scan` is small. They act only on images that call for it, so it gets such values."""
    before, plane = np.full(scan.shape, 1e3 * scan.level, "f4"), np.random.default_rng(0).random((16, 16), "f4") + 9
    list(RemovalBound(scan, 1.0, workers).around(iter([(0, before, np.zeros_like(before))])))
    StreakFilter(plane.shape, ValueProperties.of([plane], 0.0)).apply(plane, np.empty_like(plane))


class _KernelWarmUp:
    """Calls the kernels that a request will need on a few voxels, each by itself."""

    def __init__(self, request: Request, depth: int, spacing: Spacing) -> None:
        self._values, self._workers = np.zeros((min(depth, 2), 2, 2), np.float32), Workers(1)
        source = ArraySource(Volume.from_array(self._values, spacing))
        bare = replace(request, target_noise=None, target_thickness=None, target_sharpness=None)
        if request.is_ours and "tensor_every" in request.method.parameters:  # a real scan may take more steps
            bare = replace(bare, given={"tensor_every": 2} | request.given)
        plan = Plan.make(replace(bare, noise=1.0, keep_noise=0.0), source, None, self._workers)
        self._plan = plan
        self._step, self._iterations, depth = plan.step, plan.iterations, len(self._values)
        pool = PlanePool(source.header.shape, 2 * depth, self._workers)
        old, new = np.array(pool.take(2 * depth), np.int64).reshape(2, depth)
        self._work = pool.memory, old, new, 0, depth, self._workers

    def step(self) -> None:
        """Most of what there is to compile."""
        if self._iterations:
            self._step(*self._work)

    def parts(self) -> None:
        if self._iterations and isinstance(self._step, TiledStep) and self._step.compile_parts:
            self._step.compile_parts()

    def others(self) -> None:
        depth, rows, width = self._values.shape
        slab = stream.InputSlab(self._values, None)
        list(stream.run_iterations(lambda *_: slab, (depth, rows, width), self._step, 0, depth, self._workers))
        if self._iterations > 1 and (reuse := self._step.reuse):
            reuse.later(*self._work, aligned_floats(reuse.floats), np.zeros(depth, np.int64))
        if self._plan.request.is_ours:
            load_bound_and_streak_kernels(self._plan.scan, self._workers)


def _compile_step() -> None:
    """In the second process, which imports Numba while the first still opens the image."""
    gc.disable()
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # Numba would import it, only to see if it is there
    import_module(_JIT)
    fields, depth, spacing = pickle.load(sys.stdin.buffer)
    _KernelWarmUp(Request(**fields | {"method": METHODS[fields["method"]]}), depth, spacing).step()
    os._exit(0)  # the run is waiting, and there is nothing to tidy


def _load(request: Request, depth: int, spacing: Spacing) -> None:
    try:
        # Compiling swaps the whole process's filters for warnings, which is not safe beside a reader.
        with import_module(_JIT).cached_only():
            rehearsal = _KernelWarmUp(request, depth, spacing)
            rehearsal.others()
            rehearsal.step()
    except Exception as fault:  # the run itself will meet it, and report it in its place
        _log.debug("The filter was not loaded early: %s", fault)


class KernelPreloader:
    """Call `start` once the header is known, `compile_share` once the image is read, and `wait` before filtering."""

    def __init__(self, workers: Workers, budget: MemoryBudget) -> None:
        self._is_useful = workers.count > 1 and budget.limit >= 3 * PROGRAM_BYTES and _JIT not in sys.modules
        self._thread: threading.Thread | None = None
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        # In a program that embeds Python, the executable may be that program.
        if self._is_useful and Path(sys.executable or "").name.lower().startswith("python") and is_first_run():
            silent: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            with suppress(OSError):
                self._process = subprocess.Popen(subprocess_command(_compile_step), stdin=subprocess.PIPE, **silent)
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
        if self._thread:
            self._thread.join()

    def start(self, request: Request, header: Header) -> None:
        self._job = request, header.shape[0], header.spacing
        if self._process and self._process.stdin:
            with suppress(OSError):
                pickle.dump((vars(request) | {"method": request.method.name}, *self._job[1:]), self._process.stdin)
                self._process.stdin.flush()
        elif self._is_useful:
            self._thread = threading.Thread(target=_load, args=self._job)
            self._thread.start()

    def compile_share(self) -> None:
        """In a first run, compile what the second process leaves out."""
        if self._process:
            try:
                rehearsal = _KernelWarmUp(*self._job)
                rehearsal.parts()
                rehearsal.others()
            except Exception as fault:  # as in `_load`
                _log.debug("The filter was not compiled early: %s", fault)

    def wait(self) -> None:
        if self._process:
            self._process.wait()
        if self._thread:
            self._thread.join()
