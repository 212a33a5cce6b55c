"""What the automatic rule should lower: the error on a crop of a case, and the harm done in its noise."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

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
    Vector,
    core_of,
    draw_structure,
)
from ctdenoise.noise.blocks import MAD_TO_SD
from ctdenoise.system.resources import Workers
from ctdenoise.training.noise.structures import log_uniform
from ctdenoise.training.rule_cases import RuleCase


class _Demand(NamedTuple):
    kept: float  # of a structure's contrast
    weight: float  # of what it falls short by


# Only what falls short of these costs, so the fit spends its error on the scans that need it.
_OF_LESION, _OF_SMALL_LESION, _OF_BRIGHT = _Demand(0.755, 0.5), _Demand(0.55, 0.2), _Demand(0.9, 0.5)
_OF_VESSEL, _OF_FAINT_CALCIUM = _Demand(0.79, 0.43), _Demand(0.92, 0.2)
# The contrasts at which the settings decide, in noise SDs. To keep a fainter structure is to keep the noise.
_VESSEL_CONTRASTS, _CALCIUM_PEAKS = (5.0, 14.0), (4.0, 7.0)
_SPECK_WEIGHT, _FEWEST_FLAT = 0.03, 3000
_FEW_SPECKS, _MANY_SPECKS = 1.5, 8.0  # the first are free, and beyond the second each counts for less
_MOST_ON_EDGES, _EDGE_WEIGHT, _EDGE = 0.85, 0.5, 8.0  # the error there over the input's; and their slope in noise SDs
_THICKEST_FOR_BRIGHT = 3.01  # mm
_FRAGILE_DIRECTIONS = ("along x", "along y")  # such a vessel lies in a single slice
# Wider scales and longer times gain under 0.5% of error and cost much time.
_LARGEST = {"sigma": 0.95, "rho": 1.35, "time": 3.0, "keep_noise": 0.4}
_LARGEST |= {"lambda_e": 1.8}  # which must do its job alone where a user turns λt off
_LARGEST |= {"max_removed": 1.8, "lambda_b": 5.5}  # nets for scans that are unlike any case
# Below this, noise is only smeared along its own contours. That leaves worms, which the count of specks does not see.
_SMALLEST = {"lambda_e": 0.7}
_TIME_WEIGHT = 0.01  # so that twice the iterations must lower the error by 0.7%
_SIDE = 64
_PLACES = (1, 1), (3, 3), (1, 3), (3, 1)  # in quarters of the side


def _flat_tissue(smooth: Array, level: float) -> Array:
    """Soft tissue with no anatomy, by a scan that has been smoothed."""
    mean, square = (ndimage.uniform_filter(each, (1, 11, 11)) for each in (smooth, smooth * smooth))
    return np.asarray((abs(mean - 50) < 170) & (square - mean**2 < (0.25 * level) ** 2))


def _structures(method: Method, scan: Scan, random: np.random.Generator) -> list[tuple[Array, _Demand]]:
    """One for each of the places."""

    def drawn(structure: Structure) -> Array:
        return draw_structure(structure, scan.spacing, scan.measured.grain * random.uniform(1, 1.4))

    def vessel(direction: Vector) -> tuple[Array, _Demand]:
        contrast = scan.level * log_uniform(random, *_VESSEL_CONTRASTS)
        return drawn(Structure("vessel", random.uniform(1.2, 1.8), contrast, direction=direction)), _OF_VESSEL

    # A vessel that lies in a slice, or crosses all of them, is the most fragile.
    turn = random.uniform(0, np.pi)
    in_slice = (random.choice([0, 0, random.random()]), np.sin(turn), np.cos(turn))
    lesion, demand = ((LESION, _OF_LESION), (SMALL_LESION, _OF_SMALL_LESION))[int(random.random() < 0.3)]
    chosen = [(drawn(lesion), demand), vessel(DIRECTIONS["along z"]), vessel(in_slice)]
    if not method.rule.keeps_calcifications or scan.slice_step > _THICKEST_FOR_BRIGHT:
        return chosen
    if random.random() < 0.3:
        bright = VESSEL._replace(contrast=850, direction=str(random.choice(_FRAGILE_DIRECTIONS)))
        return [*chosen, (drawn((CALCIFICATION, bright)[random.integers(2)]), _OF_BRIGHT)]
    faint = drawn(CALCIFICATION._replace(diameter=random.uniform(1.8, 3)))
    return [
        *chosen,
        (faint * np.float32(scan.level * log_uniform(random, *_CALCIUM_PEAKS) / faint.max()), _OF_FAINT_CALCIUM),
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
        self._smooth = ndimage.gaussian_filter(self._truth, (0, *[2 * whole.measured.grain] * 2))
        self._is_flat = _flat_tissue(self._smooth, whole.level)[self._inner] & whole.is_ct
        self._added, self._cores = np.zeros_like(noise), list[tuple[_Demand, Array]]()
        if whole.is_ct:
            for (shape, demand), (y, x) in zip(_structures(method, whole, random), _PLACES, strict=False):
                self._put(shape, demand, np.array([len(self._truth) // 2, y * side // 4, x * side // 4]))
        images = [self._truth + self._error, noise, *([noise + self._added] if self._cores else [])]
        self.scan, self._count = side_by_side(whole, [(image, box) for image in images]), len(images)

    def _put(self, shape: Array, demand: _Demand, place: Array) -> None:
        if max(shape.shape[1:]) < min(self._added.shape[1:]) // 2:
            alone = with_copies(np.zeros_like(self._added), shape, place[None])
            self._added += alone
            self._cores.append((demand, core_of(alone)))

    def filtered(self, scores: Mapping[str, float], steps: int | None) -> tuple[list[Array], int]:
        """The images, as a run would filter them. `steps` holds the count fixed for a slope."""
        method = self._method
        values = preset_values(method, self.scan, "auto", {}, auto.values_from_scores(method, self.scan, scores))
        if steps and "time" in scores:
            values |= {"iterations": steps, "time_step": values["time_step"] * values["iterations"] / steps}
            values["tensor_every"] = auto.steps_for_one_tensor(steps)
        plan = Plan(Request(method, {}), self.scan, {"keep_noise": 0.0} | values)
        result = plan.apply(self.scan.source.read(0, len(self._truth)), self._workers)
        return [each[..., : self._truth.shape[2]] for each in np.split(result, self._count, 2)], plan.iterations

    def error(self, filtered: list[Array]) -> float:
        return float(np.mean((filtered[0] - self._truth)[self._inner] ** 2, dtype=float))

    def _left_in_flat_tissue(self, filtered: list[Array]) -> Array:
        """Where there is too little of that, what is left of the noise alone."""
        if np.count_nonzero(self._is_flat) < _FEWEST_FLAT:
            return np.asarray(abs(filtered[1] - filtered[1].mean())[self._inner])
        return np.asarray(abs(filtered[0] - self._smooth)[self._inner][self._is_flat])

    def spread(self, filtered: list[Array]) -> float:
        """A robust SD of that."""
        return MAD_TO_SD * float(np.median(self._left_in_flat_tissue(filtered))) + 1e-30

    def specks(self, filtered: list[Array], spread: float) -> float:
        """Their cost. They are counted per thousand voxels, with a soft threshold that has a slope."""
        count = 1000 * special.expit(5 * (self._left_in_flat_tissue(filtered) / spread - 4)).mean()
        return float(_SPECK_WEIGHT * _MANY_SPECKS * np.log1p(max(0, count - _FEW_SPECKS) / _MANY_SPECKS))

    def harm(self, filtered: list[Array], scores: Mapping[str, float]) -> float:
        """In the units of the logarithm of the error."""
        total = sum(
            demand.weight * max(0, demand.kept - contrast_kept(filtered[2] - filtered[1], self._added, core))
            for demand, core in self._cores
        )
        if np.count_nonzero(self._is_edge) > _SIDE and not self._method.scheme.blurs_edges:
            # By the fourth power, which weighs the worst angle.
            after, before = (
                np.linalg.norm(each[self._inner][self._is_edge], 4) for each in (filtered[0] - self._truth, self._error)
            )
            total += _EDGE_WEIGHT * max(0, np.log(after / before / _MOST_ON_EDGES))
        total += _TIME_WEIGHT * scores.get("time", 0.0)
        excess = [scores[name] - math.log(most) for name, most in _LARGEST.items() if name in scores]
        excess += [math.log(least) - scores[name] for name, least in _SMALLEST.items() if name in scores]
        return float(total + 0.01 * sum(special.softplus(10 * each) for each in excess))
