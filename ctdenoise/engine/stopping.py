"""Curves over the iterations, and the rules that stop on them."""

from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from ctdenoise.image.volume import Array

STOP_RULES = ("bazan", "mrazek", "weickert")


class StoppingResult(TypedDict):
    rule: str
    iterations: int
    cap: int
    curve: list[float]
    correlation: NotRequired[list[float]]
    threshold: NotRequired[float]


class IterationMoments(NamedTuple):
    """Of the input f and the image u after each iteration, over the filtered voxels."""

    variance: Array  # of u; the first is that of f
    removed: Array  # variance of f − u
    covariance: Array  # of f − u with u
    error: Array  # RMS of u − reference

    @staticmethod
    def of(sums: Array) -> "IterationMoments":
        """From the sums that `kernels.moments.plane_sums` gives, for each iteration."""
        u, uu, r, rr, ru = (sums[:, 1:6] / np.maximum(sums[:, :1], 1)).T
        return IterationMoments(uu - u * u, rr - r * r, ru - r * u, np.sqrt(sums[:, 7] / np.maximum(sums[:, 6], 1)))


def choose_stop(rule: str, moments: IterationMoments, noise_sd: float) -> StoppingResult:
    """The chosen iteration, and the criterion from iteration 0 on; NaN where it is not defined."""
    variance, cap = moments.variance, len(moments.variance) - 1
    extra: Any = {}
    with np.errstate(invalid="ignore", divide="ignore"):
        if rule == "bazan":
            correlation = (variance + moments.covariance) / np.sqrt(variance * variance[0])
            # Over the filtered images only, and put at the step that completes each difference.
            curve = np.array([np.nan] * 3 + [*np.diff(correlation[1:], 2)])
            best = int(np.argmax(np.nan_to_num(curve, nan=-np.inf)))
            extra = {"correlation": correlation.tolist()}
        elif rule == "mrazek":
            curve = moments.covariance / np.sqrt(moments.removed * variance)
            best = int(np.argmin(np.nan_to_num(curve, nan=np.inf)))
        else:
            curve = variance / variance[0]
            # 1 / (1 + 1/SNR), with the signal's variance taken as the input's less the noise's.
            goal = max(0.0, 1 - noise_sd**2 / variance[0])
            best, extra = (next((k for k, ratio in enumerate(curve) if not ratio > goal), cap), {"threshold": goal})
    return {"rule": rule, "iterations": best, "cap": cap, "curve": curve.tolist(), **extra}
