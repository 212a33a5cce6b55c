"""Volumes with next to no noise: CT that is cleaned, or shrunk until its anatomy is dense, and drawn materials."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, spatial

from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import cut_into_blocks, detrended
from ctdenoise.simulate.ct import NoiseTexture, Scanner, correlate_slices
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import Patient, source_of

SIDE, _DEPTH = 192, 10


class Structure(NamedTuple):
    data: Array
    own_noise: float = 0.0  # an SD
    is_ct: bool = False
    projected: Array | None = None  # two draws of a scanner's noise in this body, with an SD of 1 in soft tissue
    results: Array | None = None  # of a filter on this with noise; and that result less its noise


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def smooth_field(shape: tuple[int, ...], width: float, random: np.random.Generator, slope: float = 0.0) -> Array:
    """With an SD of 1. A `slope` gives it detail on all finer scales."""
    frequencies = np.meshgrid(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]), indexing="ij", sparse=True)
    stretches = np.exp(random.normal(0, 0.3, len(shape)))
    scaled = sum((2 * np.pi * width * f * stretch) ** 2 for f, stretch in zip(frequencies, stretches, strict=True))
    gain = (1 + scaled) ** (-slope / 2) if slope else np.exp(-scaled / 2)
    field = fft.irfftn(fft.rfftn(random.standard_normal(shape, np.float32)) * gain.astype(np.float32), shape)
    return np.asarray((field - field.mean()) / (field.std() + 1e-20))


def _ordered_field(shape: tuple[int, ...], period: float, random: np.random.Generator) -> Array:
    """A few waves of about one period that drift out of step, as in wood, fabric or a printed lattice."""
    drifts = [random.choice([0.3, 2, 5]) * smooth_field(shape, 4 * period, random) for _ in range(2)]
    field, places = np.zeros(shape, np.float32), np.indices(shape, np.float32)
    for _ in range(round(log_uniform(random, 1.5, 14))):
        direction = random.normal(size=3) * (0.6, 1, 1)
        direction *= 2 * np.pi / (period * random.uniform(0.8, 1.25) * np.linalg.norm(direction))
        slopes = np.array([*direction, *random.normal(0, 0.7, 2)], np.float32)
        field += np.cos(sum(a * b for a, b in zip(slopes, [*places, *drifts], strict=True)) + 7 * random.random())
    return np.asarray(field / field.std())


def _inside(depth: Array, softness: float) -> Array:
    """1 where `depth` is positive and 0 elsewhere, with an edge that is `softness` pixels wide."""
    steepness = np.sqrt(sum(each**2 for each in np.gradient(depth))) + 1e-6
    return np.asarray(0.5 + 0.5 * np.tanh(depth / (steepness * softness)))


def _material(softness: float, random: np.random.Generator) -> Array:
    shape, size = (_DEPTH + 6, SIDE, SIDE), log_uniform(random, 0.6, 9)

    is_ordered = random.random() < 0.3

    def field() -> Array:
        if is_ordered:
            return _ordered_field(shape, 4 * size**0.8, random)
        return smooth_field(shape, size, random, random.choice([0, 0, random.uniform(2.5, 4.5)]))

    def sheet() -> Array:
        return _inside(random.uniform(0.15, 0.6) ** 2 - (field() - random.normal(0, 0.5)) ** 2, softness)

    kind = random.choice(["foam", "sheets", "fibres", "layers", "layers", "grains", "cells", "soft"])
    if kind == "soft":
        return field() if is_ordered else np.exp(0.6 * field())
    if kind == "foam":
        return _inside(field() - random.normal(0, 0.7), softness)
    if kind in ("sheets", "fibres"):
        return sheet() * sheet() if kind == "fibres" else sheet()
    if kind == "layers":
        height, limits = field(), random.normal(0, 0.9, random.integers(2, 5))
        return np.asarray(sum(random.uniform(-0.4, 1) * _inside(height - limit, softness) for limit in limits))
    seeds = random.random((max(8, int(np.prod(shape) / (2.5 * size + 1) ** 3)), 3)) * shape
    distance, nearest = spatial.KDTree(seeds).query(np.indices(shape).reshape(3, -1).T)
    values = (1 + random.choice([0, 0.3, 1]) * random.normal(size=len(seeds)))[nearest].reshape(shape)
    if kind == "grains" or values.std() == 0:
        values *= np.clip((2.5 * size + 1) * random.uniform(0.3, 0.8) - distance + 0.5, 0, 1).reshape(shape)
    return np.asarray(ndimage.gaussian_filter(values, 0.2 + 0.7 * softness))


def drawn_structure(random: np.random.Generator) -> Structure:
    is_jagged = random.random() < 0.35
    data = _material(0.02 if is_jagged else log_uniform(random, 0.3, 2.2), random)
    if is_jagged or random.random() < 0.3:  # as a focal spot blurs it
        data = ndimage.gaussian_filter(data, random.uniform(0.3, 1.2))
    data = data[3:-3]
    if random.random() < 0.15:
        data = data.reshape(_DEPTH // 2, 2, SIDE // 2, 2, SIDE // 2, 2).mean((1, 3, 5))
    return Structure(((data - data.min()) / (np.ptp(data) + 1e-9)).astype(np.float32))


def _shrunk(data: Array, factor: float, axis: int, random: np.random.Generator) -> Array:
    """As MR cuts off its spectrum, or as a detector averages."""
    count = data.shape[axis]
    kept = round(count / factor)
    if random.random() < 0.35:
        return np.asarray(fft.idct(fft.dct(data, axis=axis).take(range(kept), axis), axis=axis) * kept / count)
    edges = np.linspace(0, count, kept + 1)
    shares = np.diff(np.clip(edges[:, None] - np.arange(count), 0, 1), axis=0) * kept / count
    return np.moveaxis(np.tensordot(shares.astype(np.float32), data, (1, axis)), 0, axis)


def _own_noise(data: Array) -> float:
    """Roughly: the SD of the plainer blocks of soft tissue."""
    blocks = cut_into_blocks(data[len(data) // 2], 16).reshape(-1, 16, 16).astype(np.float32)
    soft = blocks[abs(blocks.mean((1, 2)) - 40) < 160]
    return float(np.percentile(detrended(soft).std((1, 2)), 10)) if len(soft) else 0.0


def body_scan(patient: Patient, random: np.random.Generator) -> Structure:
    """Whole slices, cleaned by a filter with hand-set values, and the noise of rays through them."""
    first = random.integers(max(1, len(patient.data) - _DEPTH))
    data, pixel = patient.data[first : first + _DEPTH], patient.spacing[1]
    own = max(_own_noise(data), 1.0)
    settings = {"sigma": 0.7 * pixel, "lambda_e": own / pixel, "iterations": 8, "time_step": 0.16 * pixel**2}
    request = Request.of("eed", preset="paper", dims=2, **settings)
    with Workers(1) as workers:
        # Planned on a blank, so that the network that is to be replaced has no say in its successor.
        clean = Plan.make(request, source_of(0 * data, patient.spacing, True), None, workers).apply(data, workers)
        texture = NoiseTexture(random.uniform(-3, 14), 0.0, random.uniform(0.5, 1.05))
        scanner = Scanner(data.shape[1:], patient.spacing[1:], workers)
        electronic, seeds = np.full(len(data), random.uniform(1, 12)), random.integers(2**31, size=(2, len(data), 1))
        draws = np.array([scanner.noise(clean, electronic, texture, each.tolist()) for each in seeds])
    along_z = random.choice([0, random.uniform(0, 0.5), random.uniform(0.3, 0.85)])
    if along_z > 0.5 and patient.spacing[0] > 2 * pixel:  # such noise comes with slices that overlap
        clean = ndimage.zoom(clean[: _DEPTH // 2], (len(clean) / len(clean[: _DEPTH // 2]), 1, 1), order=1)
    for noise in draws:
        correlate_slices(noise, along_z)
    return Structure(clean, 0.4 * own, True, draws / draws[0][clean > np.percentile(clean, 75)].std())


def shrunk_scan(patient: Patient, random: np.random.Generator) -> Structure:
    factor = 1.0 if random.random() < 0.15 else log_uniform(random, 1.3, 6)
    group = int(random.integers(1, max(2, min(4, len(patient.data) // 5 + 1))))
    data = patient.data[: len(patient.data) // group * group]
    data = np.maximum(data.reshape(-1, group, *data.shape[1:]).mean(1)[:_DEPTH], -1010)
    own = _own_noise(data)
    if factor == 1:
        data = ndimage.gaussian_filter(data, (0, *[random.uniform(0.5, 0.9)] * 2))
    else:
        data = _shrunk(_shrunk(data, factor, 1, random), factor, 2, random)
    return Structure(data.astype(np.float32), own * min(0.7, 1.3 / factor), True)


def shrunk_mr(patient: Patient, random: np.random.Generator) -> Structure:
    """With values from 0 to about 1."""
    group, factor = int(random.integers(1, 4)), log_uniform(random, 1.2, max(1.3, min(patient.data.shape[1:]) / 56))
    data = patient.data[random.integers(max(1, len(patient.data) - group * _DEPTH)) :][: group * _DEPTH]
    data = data[: len(data) // group * group].reshape(-1, group, *data.shape[1:]).mean(1) / np.percentile(data, 99.5)
    data = ndimage.gaussian_filter(_shrunk(_shrunk(data, factor, 1, random), factor, 2, random), random.uniform(0, 0.7))
    corners = np.diff(np.diff(data, 2, axis=1), 2, axis=2)[data[:, 1:-1, 1:-1] > 0.2] / 6
    return Structure(data.astype(np.float32), float(np.median(abs(corners))))
