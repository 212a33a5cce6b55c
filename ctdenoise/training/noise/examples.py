"""From a scene to what the network reads, and to the answers that it should give."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.blocks import detrended, mean_product
from ctdenoise.noise.detail import detail
from ctdenoise.noise.features import BLOCK, FEATURES
from ctdenoise.noise.lattice import NARROWEST_GRAIN, SamplingLattice
from ctdenoise.noise.model import ValueProperties
from ctdenoise.noise.network import GROUP, GroupOutputs
from ctdenoise.noise.probe_set import contrast_of
from ctdenoise.noise.sampling import blocks_at, sample_blocks
from ctdenoise.system.resources import Workers
from ctdenoise.training.noise.scenes import Scene, make_scene
from ctdenoise.training.noise.structures import Structure

# A Laplacian over twice the distance is 4 times as large on a smooth image, and as large in white noise. In CT noise
# as it is reconstructed it is 1.3 to 2.1 times as large. So the grain is the distance at which that growth falls to:
_GROWTH = 2.2
_LAGS = (1, 2, 3, 4, 6)
_SIDE = 10 * BLOCK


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
    planes = [*scene.noisy, *scene.noise, scene.anatomy[0]]
    grain = grain_of(scene.noise[0, :_SIDE, :_SIDE])
    if grain > NARROWEST_GRAIN and random.random() < 0.5:  # as the second reading sees it
        lattice = SamplingLattice.at_grain(
            planes[0].shape, max(NARROWEST_GRAIN, grain * np.exp(random.normal(0, 0.12)))
        )
        planes = [lattice.sample(plane) for plane in planes]
        grain = grain_of(planes[2])
    noisy, following, noise, next_noise, anatomy = (plane[:_SIDE, :_SIDE].astype(np.float32) for plane in planes)
    is_ct = scene.is_ct and random.random() < 0.8
    contrast, has_next = 1000.0 if is_ct else contrast_of([noisy]), random.random() < 0.8
    value_properties = ValueProperties(0.0 if is_ct else None, contrast, Alterations((), *scene.limits), False)
    sample = sample_blocks([noisy], [following] if has_next else None, value_properties, workers)
    if min(noisy.shape) < BLOCK or not len(sample.places):
        return None
    own, after, fine, clean, values = (
        blocks_at(plane, *sample.places[:, 1:].T) for plane in (noise, next_noise, detail(noise, 1), anatomy, noisy)
    )
    is_open, tissue = ~np.isnan(values), sample.is_tissue
    local = np.sqrt(np.sum(is_open * (own**2 + after**2), axis=(1, 2)) / (2 * is_open.sum(axis=(1, 2))))
    busy = detrended(clean).std(axis=(1, 2)) / local
    # The level is what one would measure by hand: the SD where the tissue is plain.
    weights = (0.1 + np.minimum(busy[tissue], 1.5) ** 2) ** -2
    level = np.exp(np.average(np.log(local[tissue]), weights=weights))
    along_z, *texture = _texture(detrended(own[tissue]), detrended(after[tissue]), fine[tissue], weights)
    answers = np.array([*[np.log(level / contrast)] * 3, np.log(grain), along_z * has_next, *texture])
    of_blocks = np.log([np.clip(local / level, 0.1, 10), np.clip(busy, 0.1, 3)]).T
    if not (np.isfinite(answers).all() and np.isfinite(of_blocks).all()):
        return None
    order = np.resize(random.permutation(len(own)), GROUP)
    return Examples(sample.descriptions[order], of_blocks[order], answers)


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
