"""What the automatic rule should lower: the error on a crop of a case, and the harm done in its noise."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ctdenoise.engine import auto
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.engine.safeguard import side_by_side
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
from ctdenoise.training.noise.structures import log_uniform
from ctdenoise.training.rule_cases import RuleCase


class _Demand(NamedTuple):
    kept: float  # of a structure's contrast
    weight: float  # of what it falls short by


# A little stricter than what is wanted of real scans, whose tissue is never as plain as the noise here.
_OF_LESION, _OF_SMALL_LESION, _OF_BRIGHT = _Demand(0.78, 0.9), _Demand(0.58, 0.3), _Demand(0.9, 0.5)
_OF_VESSEL, _OF_ANY_VESSEL, _OF_FAINT_CALCIUM = _Demand(0.9, 0.6), _Demand(0.8, 0.3), _Demand(0.9, 0.4)
_CLEAR = 5.0  # noise SDs. A fainter vessel or calcification counts for less, since to keep it is to keep the noise
_MOST_SPECKS, _SPECK_WEIGHT = 2.3, 0.012
_MOST_ON_EDGES, _EDGE_WEIGHT, _EDGE = 0.9, 0.3, 8.0  # the error there over the input's; and their slope in noise SDs
_THICKEST_FOR_BRIGHT = 3.01  # mm
_FRAGILE_DIRECTIONS = ("along x", "along y")  # such a vessel lies in a single slice
# Wider scales and longer times gain under 0.5% of error and cost much time.
_LARGEST = {"sigma": 0.95, "rho": 1.35, "time": 3.0, "keep_noise": 0.4}
_LARGEST |= {"lambda_e": 1.8}  # which must do its job alone where a user turns λt off
_LARGEST |= {"max_removed": 1.6, "lambda_b": 10.0}  # nets for scans that are unlike any case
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
    faint = CALCIFICATION._replace(diameter=random.uniform(1.8, 3), contrast=log_uniform(random, 120, 300))
    doubled_bright = _OF_BRIGHT._replace(weight=2 * _OF_BRIGHT.weight)
    # Each comes up half as often as above, so it counts twice.
    doubled = [(each, demand._replace(weight=2 * demand.weight)) for each, demand in lesions + vessels]
    return [
        doubled[random.integers(2)],
        doubled[random.integers(2, 4)],
        ((CALCIFICATION, doubled_bright), (bright, doubled_bright))[random.integers(2)],
        (faint, _OF_FAINT_CALCIUM),
    ]


class Trial:
    """One crop. It is filtered beside its noise alone, and beside that noise with structures put in."""

    def __init__(
        self, method: Method, drawn: RuleCase, whole: Scan, random: np.random.Generator, workers: Workers
    ) -> None:
        self._method, self._workers, case = method, workers, drawn.case
        side = min(*case.truth.shape[1:], 2 * _SIDE if whole.planar else _SIDE)
        box = case.corner((min(len(case.truth), 2 if whole.planar else 10), side, side), random)
        self._truth, self._error, noise = case.truth[box], case.noise[box], drawn.noise_alone[box]
        self._inner = np.s_[:, 3:-3, 3:-3] if len(self._truth) < 6 else np.s_[1:-1, 3:-3, 3:-3]
        self._is_edge = np.hypot(*np.gradient(self._truth, axis=(1, 2)))[self._inner] > _EDGE * whole.level
        self._added, self._cores = np.zeros_like(noise), list[tuple[_Demand, Array]]()
        if whole.is_ct:
            for (structure, demand), (y, x) in zip(_structures(method, whole, random), _PLACES, strict=True):
                self._put(whole, structure, demand, np.array([len(self._truth) // 2, y * side // 4, x * side // 4]))
        images = [self._truth + self._error, noise, *([noise + self._added] if self._cores else [])]
        self.scan, self._count = side_by_side(whole, [(image, box) for image in images]), len(images)

    def _put(self, scan: Scan, structure: Structure, demand: _Demand, place: Array) -> None:
        shape = draw_structure(structure, scan.spacing, scan.measured.grain)
        if max(shape.shape[1:]) < min(self._added.shape[1:]) // 2:
            alone = with_copies(np.zeros_like(self._added), shape, place[None])
            self._added += alone
            if structure.kind != "lesion":
                demand = demand._replace(weight=demand.weight * min(1, shape.max() / (_CLEAR * scan.level)))
            self._cores.append((demand, core_of(alone)))

    def filtered(self, scores: Mapping[str, float], steps: int | None) -> tuple[list[Array], int]:
        """The images, as a run would filter them. `steps` holds the count fixed for a slope."""
        method = self._method
        values = preset_values(method, self.scan, "auto", auto.values_from_scores(method, self.scan, scores))
        if steps and "time" in scores:
            values |= {"iterations": steps, "time_step": values["time_step"] * values["iterations"] / steps}
        plan = Plan(Request(method, {}), self.scan, {"keep_noise": 0.0} | values | method.presets.follow(values, {}))
        result = plan.apply(self.scan.source.read(0, len(self._truth)), self._workers)
        return [each[..., : self._truth.shape[2]] for each in np.split(result, self._count, 2)], plan.iterations

    def error(self, filtered: list[Array]) -> float:
        return float(np.mean((filtered[0] - self._truth)[self._inner] ** 2, dtype=float))

    def harm(self, filtered: list[Array], scores: Mapping[str, float]) -> float:
        """In the units of the logarithm of the error."""
        total = sum(
            demand.weight * max(0, demand.kept - contrast_kept(filtered[2] - filtered[1], self._added, core))
            for demand, core in self._cores
        )
        total += _SPECK_WEIGHT * max(0, _soft_specks(filtered[1][self._inner[0]]) - _MOST_SPECKS)
        if np.count_nonzero(self._is_edge) > _SIDE:
            after, before = (
                np.linalg.norm(each[self._inner][self._is_edge]) for each in (filtered[0] - self._truth, self._error)
            )
            total += _EDGE_WEIGHT * max(0, np.log(after / before / _MOST_ON_EDGES))
        total += _TIME_WEIGHT * scores.get("time", 0.0)
        excess = [scores[name] - math.log(most) for name, most in _LARGEST.items() if name in scores]
        return float(total + 0.01 * sum(special.softplus(10 * each) for each in excess))
