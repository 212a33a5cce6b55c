"""Measure any number of images against the same basis."""

from itertools import combinations
from typing import Any

import numpy as np

from ctdenoise.image.volume import Header
from ctdenoise.metrics.baseline import Baseline, RequiredInputs
from ctdenoise.metrics.catalogue import METRICS
from ctdenoise.metrics.images import LazyPlanes, slab_planes
from ctdenoise.metrics.measurements import ImageMeasurements
from ctdenoise.metrics.statistics import estimate_mean
from ctdenoise.metrics.transfer import LEAST_TOTAL_CNR
from ctdenoise.metrics.unit_mismatch import unit_mismatch
from ctdenoise.system.resources import Workers

_SLAB_CAVEAT = (
    "The slabs come from one scan and are not independent, so these p-values are no evidence about patients. "
    "For that, give evaluate a --manifest of several patients."
)


def working_bytes(grid: Header, workers: Workers) -> int:
    """For two slabs with the SSIM's margin, the planes of the noise model, and each thread's own."""
    planes = grid.times * grid.shape[0]
    held = 2 * min(planes, slab_planes(grid.shape, workers) + 10) + min(planes, 12) + 8 + 6 * min(planes, workers.count)
    return 4 * held * grid.shape[1] * grid.shape[2]


def nps_and_ttf_curves(pair: ImageMeasurements) -> dict[str, Any]:
    """`nps` and `ttf`, where there are regions and inserts for them."""
    found: dict[str, Any] = {}
    if pair.baseline.spectrum_regions:
        found["nps"] = dict(zip(("frequency", "power"), pair.spectrum, strict=True))
    if pair.baseline.inserts:
        found["ttf"] = [
            {key: value for key, value in each._asdict().items() if value is not None} for each in pair.sharpness
        ]
    return found


class MetricCalculator:
    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self.warnings = (
            [] if baseline.regions else ["No uniform region was found, so noise and SNR are left out. Give --roi."]
        )

    def measure(self, name: str, image: LazyPlanes, without: RequiredInputs = RequiredInputs.NOTHING) -> dict[str, Any]:
        """The image's entry in the report."""
        pair, has = ImageMeasurements(image, self.baseline), self.baseline.available_inputs & ~without
        with np.errstate(invalid="ignore", divide="ignore"):
            values = {key: metric.measure(pair) for key, metric in METRICS.items() if metric.needs in has}
        result: dict[str, Any] = {
            "path": name,
            "metrics": {key: value for key, value in values.items() if value is not None},
        }
        if RequiredInputs.REFERENCE in has:
            result["slab_differences"] = pair.slab_differences
        if RequiredInputs.REGIONS in has:
            result["regions"] = [{"mean": mean, "sd": sd} for mean, sd in zip(*pair.in_regions, strict=True)]
        self._check(name, pair, has)
        return result | nps_and_ttf_curves(pair)

    def _check(self, name: str, pair: ImageMeasurements, has: RequiredInputs) -> None:
        if has & (RequiredInputs.REFERENCE | RequiredInputs.NOISY):
            is_reference = RequiredInputs.REFERENCE in has
            if how := unit_mismatch(pair.image, self.baseline.reference if is_reference else self.baseline.noisy):
                self.warnings.append(
                    f"The values of {name} are {how} those of the {'reference' if is_reference else 'unfiltered image'}"
                    " nearly everywhere, so the metrics mostly measure that. If their units differ, convert one of "
                    "them, or give --rescale SLOPE,INTERCEPT, which applies to every input that is not in HU already."
                )
        if RequiredInputs.INSERTS in has and pair.task.total_cnr < LEAST_TOTAL_CNR:
            self.warnings.append(
                f"The inserts of {name} are too faint for ttf_f50 and d_prime: their contrast over the noise in the "
                f"mean of the slices is {pair.task.total_cnr:.1f}, and {LEAST_TOTAL_CNR:g} is needed. Scan more "
                "slices, or at a higher dose."
            )


def rank_results(results: list[dict[str, Any]]) -> dict[str, Any]:
    """Mendrik's ranking by slab RMS, and a paired t-test for each two results."""
    ranked = sorted(results, key=lambda result: np.nan_to_num(result["metrics"]["slab_rms"], nan=np.inf))
    for rank, result in enumerate(ranked, 1):
        result["rank"] = rank
    tests = []
    for first, second in combinations(results, 2):
        *_, t, p = estimate_mean(first["slab_differences"] - second["slab_differences"])
        tests.append({"first": first["path"], "second": second["path"], "t": t, "p": p})
    return {"ranking": [result["path"] for result in ranked], "t_tests": tests, "t_tests_caveat": _SLAB_CAVEAT}
