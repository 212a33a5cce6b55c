"""Read a CT scan's sharpness from its own edges, after Sanders, Hurwitz and Samei (2016).

The profile across the skin is a step and a thin dense layer, seen through the scanner's MTF. That is fitted to the
pixels, so that air which the scanner has clipped counts only as an upper limit.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header
from ctdenoise.noise.probes import acquired_axis, read_probes, spread_probes
from ctdenoise.sharpness.curve import SharpnessCurve
from ctdenoise.sharpness.edges import AIR, Stretches, find_stretches, joined, reach_of
from ctdenoise.system.resources import Workers

MOST_DOUBT = 0.35  # beyond which a conversion would be a guess
_DERMIS, _DERMIS_MM, _CLOTHES_MM = 50.0, 1.6, 1.5  # HU; how far each reaches from the edge
_CLOTHES_SD, _MISFIT_SD = 40.0, 6.0  # HU
# Whatever is wrong with an edge blurs it, so only the steepest count, and of those the ones with the cleanest air.
_STEEPEST, _CLEANEST, _FEWEST = 0.3, 0.5, 20
_BINS = 64
# By how much two patients with one kernel differ. The wall of the lung has ribs and fat behind it.
_LEAST_DOUBT = {"skin": 0.1, "lung wall": 0.2}

Edge = Literal["skin", "lung wall"]  # the trachea counts as skin


class Sharpness(NamedTuple):
    curve: SharpnessCurve
    doubt: float  # of its f50, as a natural logarithm: 0.1 is about ±10%
    edge: Edge


def _profile(stretches: Stretches, reach: float) -> tuple[Array, Array, Array]:
    """Distances, the median value at each, and how many pixels it has."""
    is_known = ~np.isnan(stretches.distances)
    distances, values = stretches.distances[is_known], stretches.values[is_known]
    # Narrow at the edge, and wider on the plateaus.
    bins = (np.arcsinh(distances * 8 / reach) / np.arcsinh(8) * 0.4999 * _BINS + _BINS / 2).astype(np.uint8)
    order = np.argsort(bins, kind="stable")
    groups = [each for each in np.split(order, np.cumsum(np.bincount(bins))) if len(each) > 2]
    return (
        np.array([distances[each].mean() for each in groups], float),
        np.array([np.median(values[each]) for each in groups], float),
        np.array(list(map(len, groups))),
    )


def _fit(stretches: Stretches, reach: float, floor: float, smear: float) -> SharpnessCurve:
    """An edge that slopes through a slice is spread over `smear` times its drift."""
    from scipy.optimize import least_squares

    distances, values, counts = _profile(stretches, reach)
    width = 1 / max(float(np.median(stretches.steepness)), 1 / reach)
    frequencies = (np.arange(80) + 0.5) * (step := 2.2 / width / 80)
    weights, is_clipped = np.minimum(np.sqrt(counts / counts.mean()), 1) / _MISFIT_SD, values <= floor
    of_step = np.sinc(np.outer(frequencies, smear * stretches.drift)).mean(1) * step / (np.pi * frequencies)
    outside, inside = float(np.median(stretches.outside)), float(np.median(stretches.inside))
    dermis = max(_DERMIS, inside)

    def soft_step(place: float, sd: float) -> Array:
        return np.asarray(np.exp(-2 * np.pi * frequencies * (np.pi * sd**2 * frequencies + 1j * place)))

    beneath, clothes = soft_step(_DERMIS_MM, 0.3 * _DERMIS_MM), soft_step(-_CLOTHES_MM, 0.5 * _CLOTHES_MM)
    waves = np.exp(2j * np.pi * np.outer(distances, frequencies)) * of_step

    def curve(numbers: Array) -> SharpnessCurve:
        return SharpnessCurve(*(width * numbers[:4] ** (1 / np.array([2, 2, 3, 4]))).tolist())

    def misfit(numbers: Array) -> Array:
        shift, air, deep, cloth = numbers[4:]
        steps = cloth * clothes + (dermis - air - cloth) + (deep - dermis) * beneath
        seen = steps * soft_step(shift, 0) * np.exp(curve(numbers).log_at(frequencies))
        errors = (air + deep) / 2 + (waves * seen).imag.sum(1) - values
        return np.append(weights * np.where(is_clipped, np.maximum(errors, 0), errors), cloth / _CLOTHES_SD)

    start, lower = [0.5, 2, 1, 1, 0, outside, inside, 5], [*[1e-9] * 4, *[-np.inf] * 3, 0]
    found = least_squares(misfit, start, bounds=(lower, np.inf), x_scale=[*[1] * 4, 0.05, 10, 10, 10], ftol=1e-4)
    return curve(found.x).rounded()


def _best(stretches: Stretches) -> Stretches:
    def least(some: Stretches, values: Array, share: float, fewest: int) -> Stretches:
        return some.where(values <= np.quantile(values, max(share, min(1, fewest / len(values)))))

    steep = least(stretches, -stretches.steepness, _STEEPEST, 2 * _FEWEST)
    return least(steep, steep.foot - steep.outside, _CLEANEST, _FEWEST)


def _from_edge(stretches: Stretches, edge: Edge, reach: float, floor: float, smear: float) -> Sharpness:
    best = _best(stretches)
    curve, is_early = _fit(best, reach, floor, smear), np.arange(len(best.foot)) < len(best.foot) // 2
    early, late = (_fit(best.where(half), reach, floor, smear).f50 for half in (is_early, ~is_early))
    # Half of the correction for the slope is taken as unsure.
    doubts = _LEAST_DOUBT[edge], np.log(early / late), np.log(curve.f50 / _fit(best, reach, floor, 0).f50) / 2
    return Sharpness(curve, round(float(np.linalg.norm(doubts)), 3), edge)


def places_to_measure(header: Header) -> tuple[int, list[int]]:
    """The axis across the acquired planes, and some of those. The plane after each is needed too."""
    axis = acquired_axis(header, is_ct=True)
    return axis, spread_probes(np.arange(max(1, header.shape[axis] - 1)), int(np.prod(np.delete(header.shape, axis))))


def sharpness_in(planes: Mapping[int, Array], header: Header, offset: float, workers: Workers) -> Sharpness | None:
    """None where they have too few clean edges. Their values are HU + `offset`."""
    axis, places = places_to_measure(header)
    spacing, step = tuple(np.delete(header.spacing, axis).tolist()), header.spacing[axis]

    def stretches_at(place: int) -> Stretches:
        following = planes[place + 1] - np.float32(offset) if place + 1 in planes else None
        return find_stretches(planes[place] - np.float32(offset), following, spacing)

    stretches = joined(workers.map(stretches_at, places))
    floor = float(np.fmin.reduce(stretches.values, None, initial=np.inf))
    smear, found = (header.acquisition.thickness or step) / step, None
    kinds: dict[Edge, Array] = {"skin": stretches.outside <= AIR[1], "lung wall": stretches.outside > AIR[1]}
    for edge, is_own in kinds.items():
        if np.count_nonzero(is_own) >= _FEWEST and (not found or found.doubt > MOST_DOUBT):
            other = _from_edge(stretches.where(is_own), edge, reach_of(spacing), floor, smear)
            found = other if not found or other.doubt < found.doubt else found
    return found


def measure_sharpness(source: Source, workers: Workers) -> Sharpness | None:
    """None too for what is not CT."""
    if (offset := source.hu_offset) is None:
        return None
    return sharpness_in(read_probes(source, None, *places_to_measure(source.header)), source.header, offset, workers)
