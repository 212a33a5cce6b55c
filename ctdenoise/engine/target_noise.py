"""Choose the strength, and the share to put back, that leave a wanted level of noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Literal, TypedDict

import numpy as np

from ctdenoise.engine.bound import Slab
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Storage
from ctdenoise.methods.method import Scan
from ctdenoise.noise.measure import measure_again
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.noise_map import NoiseMap
from ctdenoise.noise.probes import PlaneCollector, open_planes
from ctdenoise.noise.residual import detail_lost
from ctdenoise.system.resources import Workers

# The least that reaches the target is taken, since at the same noise a higher one keeps less of a faint lesion.
_STRENGTHS = (1.0, 2.0, 4.0)
# A strength above 1 only makes up for mild settings. Below this share of the noise, it would fade such lesions,
# which are too faint for `detail_lost` to see.
_LEAST_LEFT = 1 / 3
_CLOSE, _TOLERANCE = 0.008, 0.05
_GUESSES_IN_LINE, _MOST_GUESSES, _STEP = 4, 9, 0.1

Filter = Callable[[float, Scan], Iterator[Slab]]  # at a strength and with nothing put back, on a part of the scan


class TargetNoiseResult(TypedDict):
    sd: float
    expected_sd: float  # in the result, by the trial
    outcome: Literal["reached", "already below", "out of reach", "missed", "in doubt"]
    strength: float
    keep_noise: float


class _SomePlanes(Source):
    """Planes of a scan, with NaN for what is closed. A plane number of −1 gives one that is all closed."""

    def __init__(self, scan: Scan, places: list[int]) -> None:
        shape, storage = (len(places), *scan.shape[1:]), Storage(np.dtype(np.float32))
        super().__init__(replace(scan.source.header, shape=shape, storage=storage, padding=None))
        self._read, self._places = partial(open_planes, scan.source, scan.mask), places

    def _stored(self, first: int, end: int) -> Array:
        closed = np.full((1, *self.header.shape[1:]), np.nan, np.float32)
        return np.concatenate([closed if z < 0 else self._read(z, z + 1) for z in self._places[first:end]])


def _around_probes(scan: Scan) -> tuple[Scan, list[int]]:
    """As much of the scan as the measured planes feel when it is filtered, and which of its planes those are."""
    model, depth = scan.measured, scan.shape[0]
    reach = 0 if scan.planar else 2 + round(2 * max(0.0, model.correlation[0]))
    wanted = {z + k for z in model.planes_read for k in range(-reach, reach + 1) if 0 <= z + k < depth}
    if model.axis or len(wanted) > 0.7 * depth:
        return scan, list(range(depth))
    places = [z if z in wanted else -1 for z in range(depth) if z in wanted or z - 1 in wanted]
    field = NoiseMap(model.field.grid, (model.field.positions[0][places], *model.field.positions[1:]))
    return scan.with_image(_SomePlanes(scan, places), field), places


class _Trial:
    """The planes in which the result's noise will be measured, before and after the filter at one strength."""

    def __init__(self, scan: Scan, run: Callable[[Scan], Iterator[Slab]], workers: Workers) -> None:
        self._scan, self._workers, model = scan, workers, scan.measured
        part, places = _around_probes(scan)
        wanted = {place if model.axis else places.index(place): place for place in model.planes_read}
        collectors = [PlaneCollector(part.shape, model.axis, wanted) for _ in range(2)]
        for z0, *images in run(part):
            for collector, image in zip(collectors, images, strict=True):
                collector.add(z0, image)
        self._before, self._after = ({wanted[k]: plane for k, plane in each.planes.items()} for each in collectors)
        for place, probe in model.probes.items():
            self._after[place][np.isnan(probe)] = np.nan

    def level(self, share: float) -> float:
        """Of the result, with this share put back."""
        with np.errstate(invalid="ignore"):
            planes = {z: after + np.float32(share) * (self._before[z] - after) for z, after in self._after.items()}
        return _on_given_scale(self._scan, measure_again(self._scan.measured, planes, self._workers))

    def least_share(self) -> float:
        """That must be put back, so that fine anatomy loses no more than a warning allows."""
        lost = detail_lost(self._scan.measured, [self._after[place] for place in self._scan.measured.probes])
        return max(0.0, 1 - 0.9 * lost.most / lost.share) if lost and lost.share else 0.0


def _on_given_scale(scan: Scan, result: NoiseModel) -> float:
    """A given level corrects the measure of the result by as much as that of the input."""
    return result.level * scan.noise.level / scan.measured.level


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


def settings_for_target(
    target: float, scan: Scan, run: Filter, safe_share: Callable[[float], float], workers: Workers
) -> TargetNoiseResult:
    """A target of 0 finds the lowest level that is safe. `safe_share` must be put back at a strength."""
    own = scan.noise.level
    nearest = TargetNoiseResult(sd=target, expected_sd=own, outcome="already below", strength=0.0, keep_noise=0.0)
    if own <= target * (1 + _CLOSE) or not scan.measured.level:
        return nearest | {"outcome": "in doubt"} if scan.noise.is_in_doubt or own > target * (1 + _CLOSE) else nearest
    for strength in _STRENGTHS:
        goal = target if strength == 1 else max(target, _LEAST_LEFT * own)
        if nearest["expected_sd"] <= goal * (1 + _CLOSE):
            break
        trial = _Trial(scan, partial(run, strength), workers)
        level_at, share = cache(trial.level), round(max(trial.least_share(), safe_share(strength)), 3)
        if is_reached := level_at(share) <= goal:
            share = _share_for(goal, level_at, share, own)
        elif level_at(share) >= nearest["expected_sd"]:
            break
        nearest |= {"expected_sd": level_at(share), "strength": strength, "keep_noise": share}
        if is_reached:
            break
        del trial, level_at  # before the next one's planes are gathered
    nearest["outcome"] = _outcome(target, nearest["expected_sd"], "out of reach")
    return nearest


def _outcome(
    target: float, level: float, if_above: Literal["missed", "out of reach"]
) -> Literal["reached", "missed", "out of reach"]:
    return "reached" if abs(level - target) <= _TOLERANCE * target else if_above if level > target else "missed"


def confirm_target(target: TargetNoiseResult, scan: Scan, result: NoiseModel) -> None:
    """The trial only predicts. What is measured in the result has the last word."""
    if target["outcome"] in ("reached", "missed", "out of reach"):
        was_out_of_reach = target["outcome"] == "out of reach"
        level = _on_given_scale(scan, result)
        target["outcome"] = _outcome(target["sd"], level, "out of reach" if was_out_of_reach else "missed")
