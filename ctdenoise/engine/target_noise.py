"""Choose the strength, and the share to put back, that leave a wanted level of noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Literal, TypedDict

import numpy as np

from ctdenoise.engine.safeguard import NO_WORSE, needs_trial, share_to_put_back
from ctdenoise.engine.trial_regions import TrialBox, trial_slabs
from ctdenoise.image.source import ArraySource
from ctdenoise.image.volume import Array, Volume
from ctdenoise.methods.method import Scan
from ctdenoise.noise.measure import measure_noise
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.residual import detail_lost, remaining_noise
from ctdenoise.system.resources import Workers

# The least that reaches the target is taken, since at the same noise a higher one keeps less of a faint lesion.
_STRENGTHS = (1.0, 2.0, 4.0)
# A strength above 1 only makes up for mild settings. Below this share of the noise, it would fade such lesions,
# which are too faint for `detail_lost` to see.
_LEAST_LEFT = 1 / 3
_CLOSE, _TOLERANCE = 0.008, 0.05
_GUESSES_IN_LINE, _MOST_GUESSES, _STEP = 4, 9, 0.1

Filter = Callable[
    [float, TrialBox, Array], Array
]  # at a strength and with nothing put back, on values in a box's place


class TargetNoiseResult(TypedDict):
    sd: float
    expected_sd: float  # in the result
    outcome: Literal["reached", "already below", "out of reach"]
    strength: float
    keep_noise: float


class _SamplePlanePairs:
    """The middle planes of a few slabs, in pairs of neighbours, measured as `info` measures a whole scan."""

    def __init__(self, scan: Scan, workers: Workers) -> None:
        self._scan, self._workers, self._slabs = scan, workers, trial_slabs(scan)
        self.before = self._middles([slab.image for slab in self._slabs])
        self.model = self._measured(self.before)

    def _middles(self, slabs: list[Array]) -> Array:
        turned = [np.moveaxis(slab, self._scan.measured.axis, 0) for slab in slabs]
        count = min(4, len(turned[0]) // 2 * 2) or 1
        return np.concatenate([slab[(len(slab) - count) // 2 :][:count] for slab in turned])

    def _measured(self, planes: Array) -> NoiseModel:
        header = replace(self._scan.source.header, shape=planes.shape, padding=None)
        return measure_noise(ArraySource(Volume(planes, header)), self._workers, is_in_pairs=True)

    def filtered(self, run: Callable[[TrialBox, Array], Array]) -> Array:
        return self._middles([run(slab, slab.image) for slab in self._slabs])

    def level(self, after: Array, share: float) -> float:
        """That the whole scan would have, with this share put back."""
        result = after + np.float32(share) * (self.before - after)
        left = self._measured(result).level / self.model.level if self.model.level else 0.0
        # A very smooth result may not pass for a scan, and then has no level, though it still has noise.
        left = left or remaining_noise(self.model, [result[place] for place in self.model.probes]) or 1.0
        return self._scan.measured.level * left

    def least_share(self, after: Array) -> float:
        """That must be put back, so that fine anatomy loses no more than a warning allows."""
        lost = detail_lost(self.model, [after[place] for place in self.model.probes])
        return max(0.0, 1 - 0.9 * lost.most / lost.share) if lost and lost.share else 0.0


def _share_for(target: float, level_at: Callable[[float], float], least: float, whole: float) -> float:
    """By false position, since the level rises nearly in a line, from below the target to `whole`."""
    below, above, misses = (least, level_at(least)), (1.0, whole), dict[float, float]()
    for guess in range(_MOST_GUESSES):
        share = float(np.interp(target, [below[1], above[1]], [below[0], above[0]]))
        if guess >= _GUESSES_IN_LINE:  # the level has a bend or a step here, so close in on it
            share = min(below[0] + _STEP, (below[0] + above[0]) / 2)
        share = round(share, 3)
        misses[share] = abs(level_at(share) - target)
        if misses[share] < _CLOSE * target:
            break
        below, above = (
            ((share, level_at(share)), above) if level_at(share) < target else (below, (share, level_at(share)))
        )
    return min(misses, key=misses.__getitem__)


def settings_for_target(target: float, scan: Scan, run: Filter, workers: Workers) -> TargetNoiseResult:
    """A target of 0 finds the lowest level that is safe."""
    own = scan.measured.level
    nearest = TargetNoiseResult(sd=target, expected_sd=own, outcome="already below", strength=0.0, keep_noise=0.0)
    if own <= target * (1 + _CLOSE):
        return nearest
    pairs = _SamplePlanePairs(scan, workers)
    for strength in _STRENGTHS:
        goal = target if strength == 1 else max(target, _LEAST_LEFT * own)
        if nearest["expected_sd"] <= goal * (1 + _CLOSE):
            break
        after = pairs.filtered(partial(run, strength))
        least = pairs.least_share(after)
        if needs_trial(scan):
            least = max(least, share_to_put_back(scan, partial(run, strength), NO_WORSE))
        level_at, share = cache(partial(pairs.level, after)), round(least, 3)
        if is_reached := level_at(share) <= goal:
            share = _share_for(goal, level_at, share, own)
        elif level_at(share) >= nearest["expected_sd"]:
            break
        nearest = TargetNoiseResult(
            sd=target, expected_sd=level_at(share), outcome="reached", strength=strength, keep_noise=share
        )
        if is_reached:
            break
    nearest["outcome"] = "reached" if nearest["expected_sd"] <= target * (1 + _TOLERANCE) else "out of reach"
    return nearest
