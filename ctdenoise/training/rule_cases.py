"""What the automatic rules are fitted on: the usual cases and some hard ones, each as the filter gets it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ctdenoise.image.volume import Array
from ctdenoise.noise.streaks import STRONG_STREAKS, StreakFilter, streak_ratio
from ctdenoise.simulate.ct import NoiseTexture, correlate_slices
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import DEPTH, Case, Patient, ct_noise, make_cases, measured_case, own_noise, scale_noise
from ctdenoise.training.noise.structures import log_uniform, smooth_field
from ctdenoise.training.other_cases import other_cases

_WALLS = (DEPTH, 160, 160)


class RuleCase(NamedTuple):
    case: Case  # after the streak step, where that acts
    noise_alone: Array  # what that leaves of all the noise, the scan's own included


def _starved_case(patient: Patient, random: np.random.Generator, workers: Workers) -> Case:
    """A low dose with little or nothing to make up for the body's shape, and sometimes slices that overlap."""
    first, step = random.integers(max(1, len(patient.data) - DEPTH + 1)), patient.spacing[0]
    data, along_z = patient.data[first : first + DEPTH], 0.0
    if step < 2 * patient.spacing[1] and random.random() < 0.5:
        data, step, along_z = ndimage.zoom(data[: DEPTH // 2], (2, 1, 1), order=1), step / 2, random.uniform(0.5, 0.8)
    patient = patient._replace(data=data, spacing=(step, *patient.spacing[1:]))
    texture = NoiseTexture(random.uniform(-1, 10), 0.0, random.uniform(0.8, 1.1))
    noise = ct_noise(data, patient.spacing, texture, random, workers)
    correlate_slices(noise, along_z)
    share = scale_noise(noise, own_noise(patient, workers), log_uniform(random, 1.8, 4.5))
    return measured_case(patient, noise, share, workers)


def _quiet_case(random: np.random.Generator, workers: Workers) -> Case:
    """Sharp walls at all angles in little noise, as deep-learning reconstruction leaves them."""
    pixel = random.uniform(0.5, 0.9)
    spacing = (pixel * log_uniform(random, 0.8, 5), pixel, pixel)
    heights = smooth_field((12 * DEPTH, *_WALLS[1:]), 9, random)[:: round(spacing[0] / pixel)][:DEPTH]
    slopes = np.hypot(*np.gradient(heights, axis=(1, 2))) + 0.02
    blur, truth = random.uniform(0.45, 0.9), np.full(_WALLS, -1000, np.float32)
    for limit, rise in ((-0.9, 900), (0.0, random.uniform(100, 250)), (1.2, random.uniform(200, 1000))):
        truth += rise * special.ndtr((heights - limit) / (slopes * blur))
    noise = ct_noise(truth, spacing, NoiseTexture(random.uniform(0, 8), 0.0, 0.3), random, workers)
    noise *= np.float32(log_uniform(random, 4, 15) / noise.std())
    return measured_case(Patient("walls", truth, spacing, True), noise, 1.0, workers)


def _as_filtered(case: Case, workers: Workers) -> RuleCase:
    noisy, alone = case.truth + case.noise, case.noise / np.float32(np.sqrt(case.share))
    patient = Patient("case", noisy, case.scan.spacing, case.scan.is_ct)
    if not patient.is_ct or (streak_ratio(own_noise(patient, workers), workers) or 0) < STRONG_STREAKS:
        return RuleCase(case, alone)
    streaks = StreakFilter(noisy.shape[1:], case.scan.measured.value_properties)
    body = ndimage.gaussian_filter(case.truth, (0, 5, 5))  # which tells the step where to measure
    results = np.empty((2, *noisy.shape), np.float32)
    for images, result in zip((noisy, body + alone), results, strict=True):
        for plane, out in zip(images, result, strict=True):
            streaks.apply(plane, out)
    prepared = measured_case(patient._replace(data=case.truth), results[0] - case.truth, case.share, workers)
    return RuleCase(prepared, results[1] - body)


def _cases(patients: list[Patient], count: int, workers: Workers) -> Iterator[Case]:
    cts = [patient for patient in patients if patient.is_ct]
    # Thin slices are rare, and can stand for overlapping ones.
    turns = [*cts, *(patient for patient in cts if patient.spacing[0] < 2 * patient.spacing[1])]
    yield from make_cases(cts or patients, count // 2, 0, workers)
    for k in range(count // 4 if cts else 0):
        yield _starved_case(turns[k % len(turns)], np.random.default_rng([2, k]), workers)
    for k in range(count // 20):
        yield _quiet_case(np.random.default_rng([3, k]), workers)
    yield from other_cases(patients, count // 5, 0, workers)


def rule_cases(patients: list[Patient], count: int, workers: Workers) -> list[RuleCase]:
    """About that many."""
    return [_as_filtered(case, workers) for case in _cases(patients, count, workers)]
