"""Noise that follows the brightness, as counted photons do. It can rise with it, or fall after a logarithm."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array

_BINS, _FEWEST_IN_BIN = 6, 6
_LEAST_SPAN = 1.25  # the curve's highest SD over its lowest
_LEAST_RANGE = 3.0  # of the values, in noise SDs
_MOST_UNEXPLAINED = 0.8  # of the scatter between the blocks


class NoiseCurve(NamedTuple):
    """The SD over the level at some values. It is flat beyond them."""

    values: tuple[float, ...]
    ratios: tuple[float, ...]

    def log_at(self, values: Array) -> Array:
        return np.asarray(np.interp(values, self.values, np.log(self.ratios)), np.float32)


def fit_curve(means: Array, ratios: Array, level: float) -> NoiseCurve | None:
    """Through the medians of the blocks in bins of brightness. None where the brightness tells little."""
    order = np.argsort(means, kind="stable")
    means, logs = means[order], np.log(ratios[order])
    # Bins of equal width find the rare values, and bins of equal count resolve the common ones.
    by_width = np.searchsorted(means, np.linspace(means[0], means[-1], _BINS + 1)[1:-1])
    starts = [0]
    for start in sorted({*by_width.tolist(), *(len(means) * k // _BINS for k in range(1, _BINS))}):
        if min(start - starts[-1], len(means) - start) >= _FEWEST_IN_BIN and means[start] > means[start - 1]:
            starts.append(start)
    values, heights = ([float(np.median(part)) for part in np.split(each, starts[1:])] for each in (means, logs))
    curve = NoiseCurve(tuple(values), tuple(np.exp(heights).round(4).tolist()))
    is_telling = np.std(logs - curve.log_at(means)) < _MOST_UNEXPLAINED * np.std(logs)
    is_telling &= np.ptp(values) > _LEAST_RANGE * level
    return curve if is_telling and np.ptp(heights) > np.log(_LEAST_SPAN) else None
