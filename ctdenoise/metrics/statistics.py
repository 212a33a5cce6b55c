"""Means, intervals and paired tests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array


class MeanEstimate(NamedTuple):
    """What is undefined, as the SD of one value is, is NaN."""

    n: int
    mean: float
    sd: float
    ci95: tuple[float, float]
    t: float
    p: float  # two-sided, against a mean of 0. Of differences, this is the paired t-test


def estimate_mean(values: Sequence[float] | Array) -> MeanEstimate:
    """Of the finite values, by Student's t."""
    from scipy.special import stdtr, stdtrit

    known = np.asarray(values, float)
    known = known[np.isfinite(known)]
    count, mean = len(known), float(known.mean()) if len(known) else np.nan
    if count < 2:
        return MeanEstimate(count, mean, np.nan, (np.nan, np.nan), np.nan, np.nan)
    error = (sd := known.std(ddof=1)) / np.sqrt(count)
    with np.errstate(divide="ignore", invalid="ignore"):
        t, half = float(mean / error), float(error * stdtrit(count - 1, 0.975))
    return MeanEstimate(count, mean, float(sd), (mean - half, mean + half), t, float(2 * stdtr(count - 1, -abs(t))))


def holm(p_values: Sequence[float]) -> Array:
    """Holm's correction for testing all of them. An undefined one stays so, and does not count."""
    corrected = np.array(p_values, float)
    order = np.argsort(corrected)[: np.count_nonzero(~np.isnan(corrected))]
    corrected[order] = np.minimum(1, np.maximum.accumulate(corrected[order] * np.arange(len(order), 0, -1)))
    return corrected
