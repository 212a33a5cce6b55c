"""Pairs to learn from: a scan at another thickness and pixel size, and noise of some level and texture."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ctdenoise.errors import InputError
from ctdenoise.image.source import ArraySource, Source, in_hounsfield
from ctdenoise.image.volume import Array, Spacing, Volume
from ctdenoise.kernels.projection import SLICES
from ctdenoise.methods.method import Scan
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.blocks import mean_product
from ctdenoise.noise.measure import measure_noise
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.probes import open_planes
from ctdenoise.simulate.ct import NoiseTexture, Scanner, correlate_slices
from ctdenoise.system.resources import Workers

DEPTH = SLICES  # planes in a case: as many as one pass of the projector makes
SMALLEST_PLANE = 48
_AIR = -1000.0
_THICKEST = 6.0  # mm
_NOISE_RATIOS = (1.3, 4.5)  # of the added noise to the scan's own
_MOST_CT_NOISE = 130.0  # HU
_SHARP = 0.55  # whiteness
_MOST_ZOOM = 2.2
_UPSAMPLED = 0.2  # the share of unzoomed cases that are upsampled with their noise, which widens its grain
_OWN_KERNELS = 0.4  # the share of cases whose noise has the scan's own texture, as at a truly lower dose
_ROLL_OFFS = (-3, 0, 2, 3, 4, 6, 8, 11, 16)


class Patient(NamedTuple):
    name: str
    data: Array  # with no NaN
    spacing: Spacing
    is_ct: bool

    @property
    def digest(self) -> str:
        """Of the voxels that are used, which name the data whatever its file is called."""
        return hashlib.sha256(np.ascontiguousarray(self.data, "<f4").data).hexdigest()[:16]


@dataclass(frozen=True)
class Case:
    truth: Array  # the scan, with its own noise
    noise: Array  # what is added
    scan: Scan  # of their sum, as a filter would measure it
    share: float  # of the sum's noise variance that was added

    def corner(self, size: tuple[int, ...], random: np.random.Generator) -> tuple[slice, ...]:
        """A box that lies mostly in the object, and more often near its middle."""
        floor = -900 if self.scan.is_ct else np.percentile(self.truth[:, ::8, ::8], 5)
        for _ in range(30):
            shares = [random.random(), *random.beta(2.5, 2.5, 2)]
            starts = [int(share * (n - m + 1)) for share, n, m in zip(shares, self.truth.shape, size, strict=True)]
            box = tuple(slice(start, start + m) for start, m in zip(starts, size, strict=True))
            if np.mean(self.truth[box][0, ::4, ::4] > floor) > 0.5:
                break
        return box


class _Sum(Source):
    def __init__(self, truth: Source, noise: Array) -> None:
        super().__init__(truth.header)
        self._truth, self._noise = truth, noise

    def _stored(self, first: int, end: int) -> Array:
        return np.asarray(self._truth.read(first, end) + self._noise[first:end])


def patient_from(name: str, source: Source) -> Patient:
    """Up to 64 planes from the middle. Padding becomes air, or the darkest value."""
    source = in_hounsfield(source)
    depth, rows, width = source.header.shape
    if min(rows, width) < SMALLEST_PLANE:
        raise InputError(f"{name} has planes of {width} × {rows} pixels. Training needs {SMALLEST_PLANE} on each side.")
    first = max(0, depth // 2 - 32)
    data = open_planes(source, None, first, min(depth, first + 64))
    if np.isnan(data).all():
        raise InputError(f"{name} holds only padding or NaN. Leave it out.")
    data = np.nan_to_num(data, nan=_AIR if source.is_ct else float(np.nanmin(data)))
    return Patient(name, np.maximum(data, -1200) if source.is_ct else data, source.header.spacing, source.is_ct)


def source_of(data: Array, spacing: Spacing, is_ct: bool) -> Source:
    header = Volume.from_array(data, spacing)._header
    return ArraySource(Volume(data, replace(header, modality="CT" if is_ct else "unknown")))


def own_noise(patient: Patient, workers: Workers) -> NoiseModel:
    return measure_noise(source_of(patient.data, patient.spacing, patient.is_ct), workers)


def _resliced(patient: Patient, random: np.random.Generator) -> tuple[Array, float, float]:
    """The planes, their step, and by how much they were made to overlap."""
    data, step = patient.data, patient.spacing[0]
    if len(data) >= 8 and random.random() < (0.4 if step < 2 * patient.spacing[1] else 0.15):
        overlap = random.uniform(1.5, 2.5 if step < 2 * patient.spacing[1] else 3.5)
        places = random.uniform(0, max(0, len(data) - 1.001 - DEPTH / overlap)) + np.arange(DEPTH) / overlap
        places = places[places < len(data) - 1]
        near, share = places.astype(int), (places % 1).astype(np.float32)[:, None, None]
        return data[near] * (1 - share) + data[near + 1] * share, step / overlap, overlap
    group = random.choice([k for k in (1, 1, 1, 2, 3) if k == 1 or (len(data) // k >= 8 and step * k <= _THICKEST)])
    data = data[: len(data) // group * group].reshape(-1, group, *data.shape[1:]).mean(1)
    first = random.integers(max(1, len(data) - DEPTH + 1))
    return data[first : first + DEPTH], step * group, 1.0


def _zoomed(data: Array, zoom: float) -> Array:
    """At most 512 pixels on a side, from the middle."""
    starts = [max(0, round(size - 512 / zoom) // 2) for size in data.shape[1:]]
    data = data[:, starts[0] : data.shape[1] - starts[0], starts[1] : data.shape[2] - starts[1]]
    return data if zoom == 1 else np.array([ndimage.zoom(plane, zoom, order=2) for plane in data])


def _sharpened(data: Array, amount: float) -> Array:
    """As a sharper kernel would give it: finer anatomy and finer noise, together."""
    return np.asarray(data + np.float32(amount) * (data - ndimage.gaussian_filter(data, (0, 0.8, 0.8))))


def ct_noise(
    data: Array, spacing: Spacing, texture: NoiseTexture, random: np.random.Generator, workers: Workers
) -> Array:
    seeds = [[int(seed)] for seed in random.integers(2**31, size=len(data))]
    electronic = np.full(len(data), random.uniform(1, 12))
    return np.array(Scanner(data.shape[1:], spacing[1:], workers).noise(data, electronic, texture, seeds))


def _even_noise(shape: tuple[int, ...], correlations: tuple[float, ...], random: np.random.Generator) -> Array:
    noise = random.standard_normal(shape, np.float32)
    for axis, correlation in enumerate(correlations, 1):
        correlate_slices(noise.swapaxes(0, axis), min(correlation, 0.95))
    return noise


def _around_object(data: Array, is_ct: bool) -> tuple[slice, ...]:
    """At most 384 pixels on a side."""
    weights = data[len(data) // 2] > (-500 if is_ct else np.percentile(data[len(data) // 2], 30))
    middles = ndimage.center_of_mass(weights + 1e-6)
    starts = [int(np.clip(at - 192, 0, max(0, size - 384))) for at, size in zip(middles, data.shape[1:], strict=True)]
    return (slice(None), *(slice(start, start + 384) for start in starts))


def make_case(patient: Patient, random: np.random.Generator, workers: Workers) -> Case:
    data, step, overlap = _resliced(patient, random)
    zoom = random.choice([1, 1, 1, random.uniform(0.8, 1), random.uniform(1, _MOST_ZOOM)])
    zoom = zoom if zoom * min(data.shape[1:]) >= SMALLEST_PLANE else 1
    data, spacing = _zoomed(data, zoom), (step, patient.spacing[1] / zoom, patient.spacing[2] / zoom)
    has_own_kernel = patient.is_ct and zoom <= 1.3 and random.random() < _OWN_KERNELS
    own = measure_noise(source_of(data, spacing, patient.is_ct), workers)
    if has_own_kernel and own.whiteness < _SHARP and random.random() < 0.55:
        data = _sharpened(data, random.uniform(1, 3.5))
        own = measure_noise(source_of(data, spacing, patient.is_ct), workers)
    if has_own_kernel:
        texture = Scanner(data.shape[1:], spacing[1:], workers).fit_texture(own)
        noise = ct_noise(data, spacing, texture, random, workers)
    elif patient.is_ct and random.random() < 0.92:
        texture = NoiseTexture(random.choice(_ROLL_OFFS) * own.grain**2, 0.0, random.uniform(0.5, 1.05))
        noise = ct_noise(data, spacing, texture, random, workers)
    else:
        noise = _even_noise(data.shape, () if patient.is_ct else own.correlation[1:], random)
    like_own = own.correlation[0] * random.uniform(0.5, 1.1)
    correlate_slices(noise, min(0.9, like_own if overlap > 1 or not patient.is_ct else random.choice([0, like_own])))
    ratio = math.exp(random.uniform(*np.log(_NOISE_RATIOS)))
    if patient.is_ct and own.level:
        ratio = min(ratio, max(_MOST_CT_NOISE / own.level, _NOISE_RATIOS[0]))
    patient, share = patient._replace(data=data, spacing=spacing), scale_noise(noise, own, ratio)
    if zoom == 1 and random.random() < _UPSAMPLED:
        zoom = random.uniform(1.3, _MOST_ZOOM)
        patient = patient._replace(data=_zoomed(data, zoom), spacing=(step, spacing[1] / zoom, spacing[2] / zoom))
        noise = _zoomed(noise, zoom)
    return measured_case(patient, noise, share, workers)


def plain_case(patient: Patient, seed: int, workers: Workers) -> Case:
    """The scan as it is, with twice its own noise added in its own texture: about a fifth of the dose."""
    first, random = max(0, len(patient.data) - DEPTH) // 2, np.random.default_rng(seed)
    data = _zoomed(patient.data[first : first + DEPTH], 1)
    own = measure_noise(source_of(data, patient.spacing, patient.is_ct), workers)
    if patient.is_ct:
        texture = Scanner(data.shape[1:], patient.spacing[1:], workers).fit_texture(own)
        noise = ct_noise(data, patient.spacing, texture, random, workers)
    else:
        noise = _even_noise(data.shape, own.correlation[1:], random)
    correlate_slices(noise, min(0.9, own.correlation[0]))
    return measured_case(patient._replace(data=data), noise, scale_noise(noise, own, 2.0), workers)


def scale_noise(noise: Array, own: NoiseModel, ratio: float) -> float:
    """In place, to `ratio` times the scan's own SD. Returns its share of the variance of both."""
    added = ratio * (own.level or 0.01 * own.contrast)
    blocks = own.pure_blocks(noise[list(own.probes)]) if own.is_pure.any() else noise
    noise *= np.float32(added / np.sqrt(np.median(mean_product(blocks, blocks))))
    return added**2 / (added**2 + own.level**2)


def measured_case(patient: Patient, noise: Array, share: float, workers: Workers) -> Case:
    data, spacing = patient.data, patient.spacing
    measured = measure_noise(source_of(data + noise, spacing, patient.is_ct), workers)
    # Keep little, so that many cases fit in memory.
    box = _around_object(data, patient.is_ct)
    truth, noise = data[box].copy(), noise[box].copy()
    value_properties = measured.value_properties._replace(alterations=Alterations())
    probes = {z: truth[z] for z in measured.probes}
    measured = replace(measured, field=measured.field.cropped(box), value_properties=value_properties, probes=probes)
    scan = Scan(_Sum(source_of(truth, spacing, patient.is_ct), noise), None, len(data) == 1, measured, None, 1)
    return Case(truth, noise, scan, share)


def make_cases(patients: list[Patient], count: int, seed: int, workers: Workers) -> Iterator[Case]:
    """Scans with thin slices are rare and can stand for thick ones too, so they come up twice as often."""
    turns = [*patients, *(patient for patient in patients if patient.spacing[0] < 2 * patient.spacing[1])]
    for k in range(count):
        yield make_case(turns[k % len(turns)], np.random.default_rng([seed, k]), workers)


def _a_fifth(patients: list[Patient]) -> list[Patient]:
    """Spread over the slice thicknesses. None of a single patient."""
    ranked = sorted({each.digest: each for each in patients}.values(), key=lambda each: (each.spacing[0], each.digest))
    count = max(1, round(len(ranked) / 5)) if len(ranked) > 1 else 0
    return [ranked[int((k + 0.5) * len(ranked) / count)] for k in range(count)]


def split(patients: list[Patient]) -> tuple[list[Patient], list[Patient]]:
    """Those to fit on, and those that are held out: a fifth of the CT scans, and a fifth of the others."""
    kinds = ([each for each in patients if each.is_ct == is_ct] for is_ct in (True, False))
    unseen = [each for kind in kinds for each in _a_fifth(kind)] or _a_fifth(patients)
    digests = {each.digest for each in unseen}
    return [each for each in patients if each.digest not in digests], unseen
