"""Cases that stand for MR and micro-CT: drawn materials, and shrunk scans with other contrasts."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from ctdenoise.image.volume import Array
from ctdenoise.noise.rician import with_bias
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import SMALLEST_PLANE, Case, Patient, measured_case
from ctdenoise.training.noise.patterns import coloured_noise, noise_spectrum
from ctdenoise.training.noise.structures import drawn_structure, log_uniform, shrunk_scan, smooth_field

_LARGEST = 224  # pixels on a side
_SMALLEST_TO_SHRINK = 6 * SMALLEST_PLANE
_SOFT = (-100.0, 180.0)  # HU, where `shrunk_scan` looks for the noise


def _repainted(patient: Patient, random: np.random.Generator) -> tuple[Array, float]:
    """Each kind of tissue gets a random value."""
    scan, values = shrunk_scan(patient, random), [0, random.uniform(0, 0.3), *random.random(4)]
    steepest = max(abs(values[3] - values[2]) / 160, abs(values[4] - values[3]) / 190)
    return np.interp(scan.data, (-950, -500, -100, 60, 250, 1200), values), scan.own_noise * steepest


def _with_other_gamma(patient: Patient, random: np.random.Generator) -> tuple[Array, float]:
    (low, high), span = np.percentile(patient.data, [0, 99.5]), _SOFT[1] - _SOFT[0]
    scan = shrunk_scan(patient._replace(data=(patient.data - low) * span / (high - low or 1) + _SOFT[0]), random)
    return (np.maximum(scan.data - _SOFT[0], 0) / span) ** log_uniform(random, 0.6, 1.3), scan.own_noise / span


def _anatomy(patient: Patient, random: np.random.Generator) -> tuple[Array, float]:
    """With values from 0 to about 1, and the SD of the noise that it has already."""
    if min(patient.data.shape[1:]) < _SMALLEST_TO_SHRINK or random.random() < (0.6 if patient.is_ct else 0.1):
        anatomy, own_noise = drawn_structure(random).data, 0.0
    else:
        anatomy, own_noise = (_repainted if patient.is_ct else _with_other_gamma)(patient, random)
        y, x = (max(0, size - _LARGEST) // 2 for size in anatomy.shape[1:])
        anatomy = anatomy[:, y : y + _LARGEST, x : x + _LARGEST]
    mottle = smooth_field(anatomy.shape, log_uniform(random, 1.5, 12), random, random.uniform(1.8, 3))
    return np.maximum(anatomy * (1 + log_uniform(random, 0.005, 0.12) * mottle), 0).astype(np.float32), own_noise


def _enlarged(planes: Array, factor: float) -> Array:
    """By zero-filling, as MR scanners do."""
    sizes = [round(factor * size) for size in planes.shape[-2:]]
    return np.asarray(
        factor * fft.idctn(fft.dctn(planes, axes=(-2, -1), norm="ortho"), s=sizes, axes=(-2, -1), norm="ortho")
    )


def _other_case(patient: Patient, random: np.random.Generator, workers: Workers) -> Case:
    clean, own_noise = _anatomy(patient, random)
    sd = max(log_uniform(random, 0.01, 0.2), 2.5 * own_noise)
    is_tomography = random.random() < 0.4
    gain, along_z = noise_spectrum(clean.shape[1:], is_tomography, random), random.choice([0, random.uniform(0, 0.6)])
    real, imaginary = (sd * coloured_noise(clean.shape, gain, along_z, random) for _ in range(2))
    planes, alteration = np.array([clean, clean + real, imaginary], np.float32), random.random()
    if alteration < 0.2:
        planes = _enlarged(planes[..., :128, :128], random.uniform(1.2, 2))
    elif alteration < 0.35:  # as a registration moves it
        planes = ndimage.shift(planes, (0, *random.random(3)), order=1, mode="nearest")
    elif alteration < 0.45:  # resampled by nearest neighbours, or linearly
        factor = random.uniform(1.3, 2.8)
        planes = ndimage.zoom(planes[..., :96, :96], (1, 1, factor, factor), order=random.integers(2))
    clean, noisy, imaginary = planes
    if not is_tomography and random.random() < 0.7:
        clean, noisy = with_bias(abs(clean), imaginary.std()), np.hypot(noisy, imaginary)
    spacing = (float(random.choice([1, 1, log_uniform(random, 1, 4)])), 1.0, 1.0)
    truth, noise = (np.asarray(1000 * each, np.float32) for each in (clean, noisy - clean))
    return measured_case(Patient("drawn", truth, spacing, False), noise, sd**2 / (sd**2 + own_noise**2), workers)


def other_cases(patients: list[Patient], count: int, seed: int, workers: Workers) -> Iterator[Case]:
    """Real anatomy is finer than any that is drawn, so scans other than CT give every third case, however few."""
    others = [patient for patient in patients if not patient.is_ct] or patients
    for k in range(count):
        patient = others[k // 3 % len(others)] if k % 3 == 0 else patients[k % len(patients)]
        yield _other_case(patient, np.random.default_rng([seed, k, 1]), workers)
