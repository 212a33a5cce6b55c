"""Compile every kernel ahead of time, for containers and clusters."""

import subprocess
import sys
from typing import Unpack

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.errors import CtdenoiseError
from ctdenoise.image.source import ArraySource
from ctdenoise.kernels import peak
from ctdenoise.kernels.jit import cache_folder
from ctdenoise.methods.registry import METHODS
from ctdenoise.report.document import Report
from ctdenoise.report.types.compiling import CompilingReport
from ctdenoise.simulate.phantoms import phantom
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.evaluating import evaluate
from ctdenoise.workflows.simulating import simulate_lowdose
from ctdenoise.workflows.workflow import Shared, Workflow


def _use_kernels(share: int, shares: int) -> None:
    """Run a share of the jobs on a small image. Methods that have a kernel in common stay together."""
    clean = phantom("body", (2, 32, 32))
    noisy = simulate_lowdose(clean, model="gaussian", noise=20, seed=0, threads=1)
    families = list(dict.fromkeys(method.step.__module__ for method in METHODS.values()))
    with Workers(1) as workers:
        for method in METHODS.values():
            if families.index(method.step.__module__) % shares == share:
                plan = Plan.make(Request.of(method.name, noise=20), ArraySource(noisy), None, workers)
                plan.moments(workers)
    if share == 0:
        peak.spin(np.zeros(32, np.float32), 1)
        low_dose = simulate_lowdose(clean, model="ct", noise=20, seed=0, threads=1)
        evaluate(low_dose, reference=clean, noisy=noisy, threads=1)


def compile_kernels(**shared: Unpack[Shared]) -> Report:
    """Do what `ctdenoise compile` does, and return the report."""

    def compile_share(share: int) -> None:
        # Numba compiles one function at a time in a process.
        script = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as c; c._use_kernels({share}, {shares})"
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
        if done.returncode:
            raise CtdenoiseError(f"Compiling failed: {' '.join(done.stderr.strip().splitlines()[-1:])}")

    with Workflow("compile", shared) as work:
        work.claim_report()
        if (folder := cache_folder()) is None:
            raise CtdenoiseError("No folder can hold the compiled kernels. Set NUMBA_CACHE_DIR to a writable one.")
        shares = min(work.workers.count, 4)
        work.workers.map(compile_share, range(shares))
        return work.finish(CompilingReport(folder=folder, warnings=[]))
