"""What the automatic rule should lower: the error on a crop of a case, and the harm done in its noise."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ctdenoise.engine import auto
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.engine.settings import preset_values
from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Method, Scan
from ctdenoise.metrics.harm.ruler import contrast_kept, with_copies
from ctdenoise.metrics.harm.structures import (
    CALCIFICATION,
    DIRECTIONS,
    LESION,
    SMALL_LESION,
    VESSEL,
    Structure,
    core_of,
    draw_structure,
    random_vessel,
)
from ctdenoise.noise.blocks import MAD_TO_SD, cut_into_blocks
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import Case


class _Demand(NamedTuple):
    kept: float  # of a structure's contrast
    weight: float  # of what it falls short by


# A little stricter than what is wanted of real scans, whose tissue is never as plain as the noise here.
_OF_LESION, _OF_SMALL_LESION, _OF_BRIGHT = _Demand(0.75, 0.9), _Demand(0.58, 0.3), _Demand(0.9, 0.5)
_OF_VESSEL, _OF_ANY_VESSEL = _Demand(0.9, 0.6), _Demand(0.8, 0.3)
_CLEAR_VESSEL = 5.0  # noise SDs. A fainter one counts for less, since to keep it is to keep the noise
_MOST_SPECKS, _SPECK_WEIGHT = 2.3, 0.012
_THICKEST_FOR_BRIGHT = 3.01  # mm
_FRAGILE_DIRECTIONS = ("along x", "along y")  # such a vessel lies in a single slice
# Wider scales and longer times gain under 0.5% of error and cost much time.
_LARGEST = {"sigma": 0.95, "rho": 1.35, "time": 3.0, "keep_noise": 0.4}
_LARGEST |= {"lambda_e": 1.5}  # which must do its job alone where a user turns λt off
_TIME_WEIGHT = 0.005  # so that twice the iterations must lower the error by a third of a percent
_SIDE = 64
_PLACES = (1, 1), (3, 3), (1, 3), (3, 1)  # in quarters of the side


def _soft_specks(planes: Array) -> float:
    """As the ruler counts them, with a soft threshold that has a slope."""
    blocks = np.concatenate([cut_into_blocks(plane, 16).reshape(-1, 256) for plane in planes])
    sizes = abs(blocks - blocks.mean(1, keepdims=True))
    return float(
        1000 * special.expit(5 * (sizes / (MAD_TO_SD * np.median(sizes, 1, keepdims=True) + 1e-30) - 4)).mean()
    )


def _structures(method: Method, scan: Scan, random: np.random.Generator) -> list[tuple[Structure, _Demand]]:
    """One for each of the places."""
    lesions = [(LESION, _OF_LESION), (SMALL_LESION, _OF_SMALL_LESION)]
    usual = VESSEL._replace(direction=str(random.choice(list(DIRECTIONS))))
    vessels = [(usual, _OF_VESSEL), (random_vessel(random), _OF_ANY_VESSEL)]
    if not method.rule.keeps_calcifications or scan.slice_step > _THICKEST_FOR_BRIGHT:
        return lesions + vessels
    bright = VESSEL._replace(contrast=850, direction=str(random.choice(_FRAGILE_DIRECTIONS)))
    # Each comes up half as often as above, so it counts twice.
    doubled = [(each, demand._replace(weight=2 * demand.weight)) for each, demand in lesions + vessels]
    return [
        doubled[random.integers(2)],
        doubled[random.integers(2, 4)],
        (CALCIFICATION, _OF_BRIGHT),
        (bright, _OF_BRIGHT),
    ]


class Trial:
    """One crop. `loss` filters it, its noise alone, and its noise with structures put in."""

    def __init__(self, method: Method, case: Case, whole: Scan, random: np.random.Generator, workers: Workers) -> None:
        self._method, self._workers = method, workers
        side = min(*case.truth.shape[1:], 2 * _SIDE if whole.planar else _SIDE)
        box = case.corner((min(len(case.truth), 2 if whole.planar else 10), side, side), random)
        self._truth, self.scan = case.truth[box], whole.cropped(case.truth[box] + case.noise[box], box)
        self._noise = case.noise[box] / np.float32(np.sqrt(case.share))
        self._inner = np.s_[:, 3:-3, 3:-3] if len(self._truth) < 6 else np.s_[1:-1, 3:-3, 3:-3]
        self._added, self._cores = np.zeros_like(self._noise), list[tuple[_Demand, Array]]()
        if whole.is_ct:
            for (structure, demand), (y, x) in zip(_structures(method, whole, random), _PLACES, strict=True):
                self._put(structure, demand, np.array([len(self._truth) // 2, y * side // 4, x * side // 4]))

    def _put(self, structure: Structure, demand: _Demand, place: Array) -> None:
        shape = draw_structure(structure, self.scan.spacing, self.scan.measured.grain)
        if max(shape.shape[1:]) < min(self._added.shape[1:]) // 2:
            alone = with_copies(np.zeros_like(self._added), shape, place[None])
            self._added += alone
            if structure.kind == "vessel":
                demand = demand._replace(weight=demand.weight * min(1, shape.max() / (_CLEAR_VESSEL * self.scan.level)))
            self._cores.append((demand, core_of(alone)))

    def removed(self, scores: Mapping[str, float], steps: int | None) -> tuple[list[Array], int]:
        """From each of the three images, with no noise put back. `steps` holds the count fixed for a slope."""
        method = self._method
        values = preset_values(method, self.scan, "auto", auto.values_from_scores(method, self.scan, scores))
        if steps and "time" in scores:
            values |= {"iterations": steps, "time_step": values["time_step"] * values["iterations"] / steps}
        values |= method.presets.follow(values, {}) | {"keep_noise": 0.0}
        plan = Plan(Request(method, {}), self.scan, values)
        images = [self.scan.source.read(0, len(self._truth)), self._noise, self._noise + self._added]
        return [image - plan.apply(image, self._workers) for image in images], plan.iterations

    def error(self, removed: list[Array], scores: Mapping[str, float]) -> float:
        noise = self.scan.source.read(0, len(self._truth)) - self._truth
        return float(np.mean((noise - _share(scores) * removed[0])[self._inner] ** 2, dtype=float))

    def harm(self, removed: list[Array], scores: Mapping[str, float]) -> float:
        """In the units of the logarithm of the error."""
        share = _share(scores)
        response = self._added - share * (removed[2] - removed[1])
        total = sum(
            demand.weight * max(0, demand.kept - contrast_kept(response, self._added, core))
            for demand, core in self._cores
        )
        specks = _soft_specks((self._noise - share * removed[1])[self._inner[0]])
        total += _SPECK_WEIGHT * max(0, specks - _MOST_SPECKS)
        total += _TIME_WEIGHT * scores.get("time", 0.0)
        excess = [scores[name] - math.log(most) for name, most in _LARGEST.items() if name in scores]
        return float(total + 0.01 * sum(special.softplus(10 * each) for each in excess))


def _share(scores: Mapping[str, float]) -> float:
    """Of what the diffusion removed, that stays removed."""
    return float(special.expit(-scores.get("keep_noise", -np.inf)))
