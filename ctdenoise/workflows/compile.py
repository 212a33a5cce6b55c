"""Compile every kernel ahead of time, for containers and clusters."""

import subprocess
from typing import Unpack

import numpy as np

from ctdenoise.engine.plan import Plan, measured_scan
from ctdenoise.engine.preloading import load_bound_and_streak_kernels, subprocess_command
from ctdenoise.engine.request import Request
from ctdenoise.errors import CtdenoiseError
from ctdenoise.image.source import ArraySource
from ctdenoise.kernels import peak_throughput
from ctdenoise.kernels.cache import cache_folder
from ctdenoise.methods.method import Method
from ctdenoise.methods.registry import METHODS
from ctdenoise.report.document import Report
from ctdenoise.report.types import CompilingReport
from ctdenoise.simulate.phantoms import phantom
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.evaluate import evaluate
from ctdenoise.workflows.simulate import simulate_lowdose
from ctdenoise.workflows.workflow import SharedKeywords, Workflow


def _has_tensor(method: Method) -> bool:
    return "tensor_every" in method.parameters


def _family(method: Method, dims: int) -> tuple[str, int | None]:
    """Jobs of one family share a kernel. A tensor kernel has a version for each number of dimensions."""
    return method.step.__module__, dims if _has_tensor(method) else None


def _use_kernels(share: int, shares: int) -> None:
    """Run a share of the jobs on a small image. Methods that have a kernel in common stay together."""
    clean = phantom("body", (2, 32, 32))
    noisy = simulate_lowdose(clean, model="gaussian", noise=20, seed=0, threads=1)
    jobs = [(method, dims) for method in METHODS.values() for dims in method.dims]
    families = list(dict.fromkeys(_family(method, dims) for method, dims in jobs))
    with Workers(1) as workers:
        for method, dims in jobs:
            if families.index(_family(method, dims)) % shares == share:
                options = {"iterations": 2, "tensor_every": 2} if _has_tensor(method) else {}
                request = Request.of(method.name, noise=20, dims=dims, **options)
                Plan.make(request, ArraySource(noisy), None, workers).moments(workers)
        if share == shares - 1:
            load_bound_and_streak_kernels(measured_scan(Request.of(), ArraySource(noisy), None, workers), workers)
    if share == 0:
        peak_throughput.multiply_add_loop(np.zeros(32, np.float32), 1)
        low_dose = simulate_lowdose(clean, model="ct", noise=20, seed=0, threads=1)
        evaluate(low_dose, reference=clean, noisy=noisy, threads=1)


def compile_kernels(**shared: Unpack[SharedKeywords]) -> Report:
    """Do what `ctdenoise compile` does, and return the report."""

    def compile_share(share: int) -> None:
        # Numba compiles one function at a time in a process.
        done = subprocess.run(
            subprocess_command(_use_kernels, share, shares), capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise CtdenoiseError(f"Compiling failed: {' '.join(done.stderr.strip().splitlines()[-1:])}")

    with Workflow("compile", shared) as work:
        work.claim_report()
        if (folder := cache_folder()) is None:
            raise CtdenoiseError("No folder can hold the compiled code. Set NUMBA_CACHE_DIR to a writable one.")
        shares = min(work.workers.count, 4)
        work.workers.map(compile_share, range(shares))
        return work.finish(CompilingReport(folder=folder, warnings=[]))
