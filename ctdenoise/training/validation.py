"""Error and harm on a patient who was not in the fit."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.engine.settings import resolve_values
from ctdenoise.methods.method import Method
from ctdenoise.metrics.harm.ruler import FEWEST_SITES, Ruler
from ctdenoise.metrics.harm.structures import CALCIFICATION, LESION
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import Case


class Score(NamedTuple):
    """Harm is measured in CT only, and where there is enough uniform tissue."""

    error: float
    lesion_contrast_kept: float | None = None
    lesion_d_prime_ratio: float | None = None
    calcification_kept: float | None = None
    specks: float | None = None


def scores(case: Case, methods: list[Method], workers: Workers) -> dict[str, Score]:
    """Of the unfiltered case and of each method. The error is the RMS difference from the scan, in its middle."""
    scan, noisy = case.scan, case.truth + case.noise
    middle = (slice(None), *(slice(size // 6, size - size // 6) for size in noisy.shape[1:]))
    ruler = Ruler(noisy, scan.spacing, scan.measured.grain) if scan.is_ct else None
    found = {"unfiltered": Score(float(np.sqrt(np.mean(case.noise[middle] ** 2, dtype=float))))}
    for method in methods:
        request = Request(method, {})
        apply = partial(Plan(request, scan, resolve_values(request, scan)).apply, workers=workers)
        plain = apply(noisy)
        found[method.name] = Score(float(np.sqrt(np.mean((plain - case.truth)[middle] ** 2, dtype=float))))
        if ruler and ruler.count(LESION) >= FEWEST_SITES:
            lesion, small = (ruler.harm(structure, apply, plain) for structure in (LESION, CALCIFICATION))
            harm = lesion.contrast_kept[0], lesion.d_prime_ratio[0], small.contrast_kept[0]
            found[method.name] = Score(found[method.name].error, *harm, ruler.noise_left(plain).specks)
    return found
