"""From a scene to what the network reads, and to the answers that it should give."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.blocks import detrended, mean_product
from ctdenoise.noise.estimate import blocks_at, sample_blocks
from ctdenoise.noise.features import BLOCK, FEATURES, IS_SMALL
from ctdenoise.noise.model import ValueProperties
from ctdenoise.noise.network import GROUP, GroupOutputs
from ctdenoise.noise.probes import NARROWEST_GRAIN, SamplingLattice
from ctdenoise.noise.residual import detail
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import Patient
from ctdenoise.training.noise.filtered import filtered
from ctdenoise.training.noise.patterns import coloured_noise, noise_spectrum
from ctdenoise.training.noise.scenes import Scene, make_scene
from ctdenoise.training.noise.structures import (
    Structure,
    body_scan,
    drawn_structure,
    log_uniform,
    shrunk_mr,
    shrunk_scan,
)

# A Laplacian over twice the distance is 4 times as large on a smooth image, and as large in white noise. In CT noise
# as it is reconstructed it is 1.3 to 2.1 times as large. So the grain is the distance at which that growth falls to:
_GROWTH = 2.2
_LAGS = (1, 2, 3, 4, 6)
_SIDE = 10 * BLOCK
_USUAL_SPREAD = 1.6  # a block whose noise differs from the median by more has no say in the level


class Examples(NamedTuple):
    """A scene with fewer blocks than `GROUP` repeats them."""

    descriptions: Array  # (scenes, blocks, features)
    of_blocks: Array  # (scenes, blocks, 2)
    of_groups: Array  # (scenes, answers). The level is over the contrast, and not yet over a group's unit


def grain_of(noise: Array) -> float:
    """Under 1 for noise that is finer than that of a smooth kernel."""

    def size(lag: int) -> float:
        inner = slice(lag, -lag)
        around = noise[2 * lag :, inner] + noise[: -2 * lag, inner] + noise[inner, 2 * lag :] + noise[inner, : -2 * lag]
        return float(np.mean(abs(around - 4 * noise[inner, inner])))

    last, before = 1, size(2) / size(1)
    if before <= _GROWTH:
        return before / _GROWTH
    for lag in (lag for lag in _LAGS[1:] if 5 * lag < min(noise.shape)):
        if (now := size(2 * lag) / size(lag)) <= _GROWTH:
            return float(np.interp(_GROWTH, [now, before], [lag, last]))
        last, before = lag, now
    return last


def _texture(own: Array, following: Array, fine: Array, weights: Array) -> list[float]:
    """Of detrended blocks of noise. `fine` holds their `detail`."""

    def correlation(a: Array, b: Array) -> float:
        return float(np.average(mean_product(a, b) / np.sqrt(mean_product(a, a) * mean_product(b, b)), weights=weights))

    def log_share(part: Array) -> float:
        return float(np.average(np.log(mean_product(part, part) / mean_product(own, own)), weights=weights) / 2)

    corners = np.diff(np.diff(own, 2, axis=1), 2, axis=2) / 6
    pairs = (own, following), (own[:, 1:], own[:, :-1]), (own[..., 1:], own[..., :-1])
    return [*(correlation(*pair) for pair in pairs), log_share(corners), log_share(fine)]


def _example(scene: Scene, random: np.random.Generator, workers: Workers) -> Examples | None:
    if not np.ptp(scene.noise[0, 8 : _SIDE - 8, 8 : _SIDE - 8]):  # all of it lies outside the object
        return None
    planes = [*scene.noisy, *scene.noise, scene.anatomy[0]]
    grain, lost = grain_of(scene.noise[0, :_SIDE, :_SIDE]), 1.0
    if grain > NARROWEST_GRAIN and random.random() < 0.5:  # as the second reading sees it
        lattice = SamplingLattice.at_grain(
            planes[0].shape, max(NARROWEST_GRAIN, grain * np.exp(random.normal(0, 0.12)))
        )
        planes = [lattice.sample(plane) for plane in planes]
        # Interpolation takes some of the finest noise, which the level must still count.
        grain, lost = grain_of(planes[2]), float(np.mean(abs(scene.noise[0])) / np.mean(abs(planes[2])))
    noisy, following, noise, next_noise, anatomy = (plane[:_SIDE, :_SIDE].astype(np.float32) for plane in planes)
    is_ct = scene.is_ct and random.random() < (0.3 if scene.is_small else 0.8)
    value_properties = ValueProperties.of([noisy], 0.0 if is_ct else None)
    value_properties = value_properties._replace(alterations=Alterations((), *scene.limits))
    has_next = not scene.is_single and random.random() < 0.85
    sample = sample_blocks([noisy], [following] if has_next else None, value_properties, workers)
    if min(noisy.shape) < BLOCK or not len(sample.places):
        return None
    sample.descriptions[:, IS_SMALL] = scene.is_small
    own, after, fine, clean, values = (
        blocks_at(plane, *sample.places[:, 1:].T) for plane in (noise, next_noise, detail(noise, 1), anatomy, noisy)
    )
    is_open, tissue = ~np.isnan(values), sample.is_tissue
    local = np.sqrt(np.sum(is_open * (own**2 + after**2), axis=(1, 2)) / (2 * is_open.sum(axis=(1, 2))))
    busy = detrended(clean).std(axis=(1, 2)) / local
    # The level is what one would measure by hand: the SD where the tissue is plain.
    weights = (0.1 + np.fmin(busy[tissue], 1.5) ** 2) ** -2
    logs = np.log(local[tissue])
    weights *= abs(logs - np.quantile(logs, 0.5, weights=weights, method="inverted_cdf")) < np.log(_USUAL_SPREAD)
    if not weights.sum() > 0:
        return None
    level = np.exp(np.average(logs, weights=weights))
    along_z, *texture = _texture(detrended(own[tissue]), detrended(after[tissue]), fine[tissue], weights)
    answers = np.array(
        [*[np.log(level * lost / value_properties.contrast)] * 3, np.log(grain), along_z * has_next, *texture]
    )
    of_blocks = np.log([np.clip(local / level, 0.04, 10), np.clip(busy, 0.1, 3)]).T
    if not (np.isfinite(answers).all() and np.isfinite(of_blocks).all()):
        return None
    order = np.resize(random.permutation(len(own)), GROUP)
    return Examples(sample.descriptions[order], of_blocks[order], answers)


def _filtered_in_even_noise(clean: Structure, sd: float, random: np.random.Generator) -> Structure:
    gain = noise_spectrum(clean.data.shape[1:], clean.is_ct or random.random() < 0.4, random)
    along_z = random.choice([0, random.uniform(0, 0.7)])
    draws = np.array([coloured_noise(clean.data.shape, gain, along_z, random) for _ in range(2)])
    return filtered(clean, draws, sd, random)


def some_structures(cts: list[Patient], others: list[Patient], random: np.random.Generator) -> list[Structure]:
    """Each kind as often as it should come up."""
    first, *rest = (cts[k] for k in random.integers(len(cts), size=6))
    body, shrunk = body_scan(first, random), [shrunk_scan(patient, random) for patient in rest]
    drawn = [drawn_structure(random) for _ in range(10)]
    assert body.projected is not None
    y, x = (slice(size // 8, size - size // 8) for size in body.data.shape[1:])
    cropped, draws = Structure(body.data[..., y, x], 0.0, True), body.projected[..., y, x]
    phantom = Structure(np.float32(random.choice([0, 30, 1000])) * (drawn[0].data - 1) + 40, 0.0, True)
    # What is left of a scan's own noise counts as anatomy, so it must be small beside what the filter leaves.
    results = [filtered(cropped, draws, body.own_noise * log_uniform(random, 4, 14), random) for _ in range(3)]
    for clean, sd in (
        (shrunk[0], max(4.0, shrunk[0].own_noise) * log_uniform(random, 5, 14)),
        (phantom, log_uniform(random, 8, 80)) if random.random() < 0.5 else (drawn[1], log_uniform(random, 0.02, 0.3)),
    ):
        results += [_filtered_in_even_noise(clean, sd, random)] if len(clean.data) >= 3 else []
    return [*[body] * 5, *shrunk, *(shrunk_mr(patient, random) for patient in others * 4), *drawn, *results]


def make_examples(structures: list[Structure], count: int, seed: int) -> Examples:
    made, random = 0, np.random.default_rng(seed)
    shapes = (GROUP, FEATURES), (GROUP, 2), (len(GroupOutputs._fields),)
    examples = Examples(*(np.empty((count, *shape), np.float32) for shape in shapes))
    with Workers(1) as workers, np.errstate(all="ignore"):
        while made < count:
            if example := _example(make_scene(structures, random), random, workers):
                for stored, part in zip(examples, example, strict=True):
                    stored[made] = part
                made += 1
    return examples
