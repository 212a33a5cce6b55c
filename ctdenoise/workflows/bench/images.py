"""Filter and simulate for a suite. The public functions would warn about settings that the suite chose on purpose."""

from typing import Any

from ctdenoise.image.volume import Array, Volume
from ctdenoise.workflows.bench.common import BenchRun, run_plan
from ctdenoise.workflows.simulate import noisier_copy


def filter_quietly(bench: BenchRun, volume: Volume, method: str, **options: Any) -> Array:
    return run_plan(bench.plan(volume.data, volume.spacing, method, **options), bench.workers)


def add_noise_quietly(bench: BenchRun, volume: Volume, seed: int, model: str | None = None, **target: float) -> Volume:
    return noisier_copy(volume, model, seed, bench.workers.count, **target)[0]


def low_dose_pair(bench: BenchRun, usual: tuple[int, int, int], noise: float) -> tuple[Volume, Volume]:
    """Noisy and true: the user's pair, the user's scan at a quarter dose, or the body phantom."""
    if bench.scan and bench.reference:
        return bench.scan, bench.reference
    if not bench.scan:
        body = bench.body(usual)
        return add_noise_quietly(bench, body, seed=1, noise=noise), body
    noisy, notes = noisier_copy(bench.scan, None, 1, bench.workers.count, dose_fraction=0.25)
    bench.warnings += notes
    return noisy, bench.scan
