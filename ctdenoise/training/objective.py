"""What the automatic rule should lower: the error on a crop of a case, and the harm done in its noise."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from ctdenoise.engine import auto
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.engine.settings import preset_values
from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Method, Scan
from ctdenoise.metrics.harm.ruler import boxes
from ctdenoise.metrics.harm.structures import CALCIFICATION, LESION, Structure, core_of, drawn
from ctdenoise.noise.blocks import MAD_TO_SD, cut
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import Case

# A little stricter than what is wanted of real scans, whose tissue is never as plain as the noise here.
_LESION_KEPT, _SMALL_KEPT, _MOST_SPECKS = 0.78, 0.92, 1.3
_LESION_WEIGHT, _SMALL_WEIGHT, _SPECK_WEIGHT = 0.6, 0.5, 0.012
_THICKEST_FOR_SMALL = 3.01  # mm
_FRAGILE_DIRECTIONS = ("along x", "along y")  # such a vessel lies in a single slice
# Wider scales and longer times gain under 0.5% of error and cost much time.
_LARGEST = {"sigma": 0.95, "rho": 1.35, "time": 3.0, "keep_noise": 0.4}
_TIME_WEIGHT = 0.008  # so that twice the iterations must lower the error by half a percent
_SIDE = 64


def _soft_specks(planes: Array) -> float:
    """As the ruler counts them, with a soft threshold that has a slope."""
    blocks = np.concatenate([cut(plane, 16).reshape(-1, 256) for plane in planes])
    sizes = abs(blocks - blocks.mean(1, keepdims=True))
    return float(
        1000 * special.expit(5 * (sizes / (MAD_TO_SD * np.median(sizes, 1, keepdims=True) + 1e-30) - 4)).mean()
    )


class Trial:
    """One crop. `loss` filters it, its noise alone, and its noise with structures put in."""

    def __init__(self, method: Method, case: Case, whole: Scan, random: np.random.Generator, workers: Workers) -> None:
        self._method, self._workers = method, workers
        side = min(*case.truth.shape[1:], 2 * _SIDE if whole.planar else _SIDE)
        box = case.corner((min(len(case.truth), 2 if whole.planar else 10), side, side), random)
        self._truth, self.scan = case.truth[box], whole.cropped(case.truth[box] + case.noise[box], box)
        self._noise = case.noise[box] / np.float32(np.sqrt(case.share))
        self._inner = np.s_[:, 3:-3, 3:-3] if len(self._truth) < 6 else np.s_[1:-1, 3:-3, 3:-3]
        self._added, self._cores = np.zeros_like(self._noise), list[tuple[Structure, Array]]()
        if whole.is_ct:
            vessel = Structure("vessel", 1.5, 850, direction=random.choice(_FRAGILE_DIRECTIONS))
            has_small = method.keeps_calcifications and whole.slice_step <= _THICKEST_FOR_SMALL
            chosen = [LESION, LESION, *([CALCIFICATION, vessel] if has_small else [LESION] * 2)]
            for structure, (y, x) in zip(chosen, ((1, 1), (3, 3), (1, 3), (3, 1)), strict=True):
                self._put(structure, np.array([len(self._truth) // 2, y * side // 4, x * side // 4]))

    def _put(self, structure: Structure, place: Array) -> None:
        shape = drawn(structure, self.scan.spacing, self.scan.measured.grain)
        if max(shape.shape[1:]) < min(self._added.shape[1:]) // 2:
            ((*box, planes),) = boxes(self._added.shape, place[None], shape.shape)
            core = np.zeros(self._added.shape, bool)
            self._added[*box] += shape[planes]
            core[*box] = core_of(shape)[planes]
            self._cores.append((structure, core))

    def removed(self, scores: Mapping[str, float], steps: int | None) -> tuple[list[Array], int]:
        """From each of the three images, with no noise put back. `steps` holds the count fixed for a slope."""
        method = self._method
        values = preset_values(method, self.scan, "auto", auto.values_from(method, self.scan, scores))
        if steps and "time" in scores:
            values |= {"iterations": steps, "time_step": values["time_step"] * values["iterations"] / steps}
        values |= method.follow(values, {}) | {"keep_noise": 0.0}
        plan = Plan(Request(method, {}), self.scan, values)
        images = [self.scan.source.read(0, len(self._truth)), self._noise, self._noise + self._added]
        return [image - plan.apply(image, self._workers) for image in images], plan.iterations

    def error(self, removed: list[Array], scores: Mapping[str, float]) -> float:
        noise = self.scan.source.read(0, len(self._truth)) - self._truth
        return float(np.mean((noise - _share(scores) * removed[0])[self._inner] ** 2, dtype=float))

    def harm(self, removed: list[Array], scores: Mapping[str, float]) -> float:
        """In the units of the logarithm of the error."""
        share, kept = _share(scores), dict[str, list[float]]()
        for structure, core in self._cores:
            lost = share * (removed[2] - removed[1])[core].sum() / self._added[core].sum()
            kept.setdefault(structure.kind, []).append(1 - lost)
        total = _LESION_WEIGHT * max(0, _LESION_KEPT - np.mean(kept.pop(LESION.kind, 1)))
        total += _SMALL_WEIGHT * sum(max(0, _SMALL_KEPT - each[0]) for each in kept.values())
        specks = _soft_specks((self._noise - share * removed[1])[self._inner[0]])
        total += _SPECK_WEIGHT * max(0, specks - _MOST_SPECKS)
        total += _TIME_WEIGHT * scores.get("time", 0.0)
        excess = [scores[name] - math.log(most) for name, most in _LARGEST.items() if name in scores]
        return float(total + 0.01 * sum(special.softplus(10 * each) for each in excess))


def _share(scores: Mapping[str, float]) -> float:
    """Of what the diffusion removed, that stays removed."""
    return float(special.expit(-scores.get("keep_noise", -np.inf)))
