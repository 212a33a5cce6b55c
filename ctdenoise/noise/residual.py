"""How much fine anatomy a scan has, and how much of it a filter took along with the noise."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import cut_into_blocks, detrended, mean_product
from ctdenoise.noise.model import NoiseModel, ValueProperties
from ctdenoise.system.resources import Workers

_FAINT = (3.0, 8.0)  # SDs of the noise
_MOST_PIXELS = 4 * 512 * 512


def _smoothed(plane: Array, step: int) -> Array:
    """With the weights 1, 2, 1 along each axis. Sums in place are several times faster than one expression."""
    plane = np.pad(plane, step, mode="edge")
    for lead in ((), (slice(None),)):
        middle, total = plane[*lead, step:-step], plane[*lead, : -2 * step] + plane[*lead, 2 * step :]
        total += middle
        total += middle
        plane = total
    return np.asarray(plane / 16)


def detail(plane: Array, step: int) -> Array:
    """What is about two pixels wide with a `step` of 1, and two to four with 2."""
    smooth = _smoothed(plane, 1)
    return np.asarray(smooth - _smoothed(smooth, step))


def some_probes(model: NoiseModel) -> range:
    """Few enough to look at each of their pixels."""
    count, size = len(model.probes), len(model.lattice.y) * len(model.lattice.x)
    return range(0, count, -(-count // max(1, _MOST_PIXELS // size)))


def faint_share(model: NoiseModel, of_noise: float, workers: Workers) -> float | None:
    """Of the object's pixels. Noise alone gives 0.003, and lung vessels in a sharp scan 0.1 or more.

    `of_noise` is the share of the noise's SD that is as wide as the detail.
    """

    def count(k: int) -> Array:
        plane = model.lattice.sample(model.probes[places[k]])
        sizes = abs(detail(plane, 1)[::2]) / (of_noise * model.lattice.sample(model.local_sd(places[k]))[::2])
        sizes = sizes[model.value_properties.is_within_object(plane[::2])]
        return np.count_nonzero([(sizes > _FAINT[0]) & (sizes < _FAINT[1]), ~np.isnan(sizes)], axis=1)

    places = list(model.probes)
    faint, known = np.sum(workers.map(count, some_probes(model)), axis=0)
    return float(faint / known) if known else None


_MOST_LOST = 0.125
_MOST_BY_CHANCE = 0.2  # since the estimate runs high where detail is dense
_MARGIN = 1.1  # or half of all perfect results would pass that estimate
_USUAL_DETAIL = 0.45  # the share of CT noise that is as wide as the detail, as an SD
_CLEAR = 4.0  # SDs of the noise, which noise alone passes in one voxel of 16,000
_BLOCK, _FEWEST_BLOCKS = 8, 20


class DetailLost(NamedTuple):
    share: float
    by_chance: float = 0.0  # what a perfect filter would score, since noise lifts faint detail over the limit

    @property
    def most(self) -> float:
        return min(max(_MOST_LOST, _MARGIN * self.by_chance), _MOST_BY_CHANCE)

    @property
    def is_too_much(self) -> bool:
        return self.share > self.most


def _share_of_noise(sizes: Array) -> float:
    """In the mean clear voxel, by Stein's lemma. `sizes` are in SDs of the noise."""
    clear, at_limit = sizes[sizes > _CLEAR], np.count_nonzero(abs(sizes - _CLEAR) < 0.5)
    return max(0.0, float(at_limit / _CLEAR - np.sum(clear**-2.0)) / clear.size)


def detail_lost(model: NoiseModel, filtered: list[Array], threads: int = 1) -> DetailLost | None:
    """The share of its contrast that fine anatomy lost, from 0 to 1, where it stands clear of the noise."""
    sample, places = model.lattice.sample, list(model.probes)
    if model.level == 0 or min(len(model.lattice.y), len(model.lattice.x)) < 3:
        return None

    def details(k: int) -> tuple[Array, Array, Array]:
        """Before and after, where both are known; and before, in the blocks of pure noise."""
        unit = sample(model.local_sd(places[k]))
        old, new = (detail(sample(plane), 2) / unit for plane in (model.probes[places[k]], filtered[k]))
        is_known = ~np.isnan(old + new)
        return old[is_known], new[is_known], cut_into_blocks(old, model.block)[model.is_pure[k]].ravel()

    with Workers(threads) as workers:
        before, after, noise = map(np.concatenate, zip(*workers.map(details, some_probes(model)), strict=True))
    if not before.size:
        return None
    noise = noise[~np.isnan(noise)]
    spread = max(float(noise.std()), 1e-6) if noise.size else _USUAL_DETAIL
    large = np.flatnonzero(abs(before) > (_CLEAR - 0.5) * spread)
    sizes = abs(before[large]) / spread
    clear = large[sizes > _CLEAR]
    if len(clear) < max(10, 0.006 * before.size):
        return DetailLost(0.0)  # there is no such anatomy to lose
    share = float(np.clip(1 - np.mean(after[clear] / before[clear], dtype=float), 0, 1))
    # A larger spread is texture in the plain blocks, as in MR, and a perfect filter keeps that.
    return DetailLost(share, _share_of_noise(sizes) * min(1, _USUAL_DETAIL / spread) ** 2)


def erased_share(probes: list[Array], filtered: list[Array], value_properties: ValueProperties) -> float:
    """The share of their contrast that the object's busiest blocks lost at least. It needs no noise level.

    The plainest blocks set a limit to the noise, so whatever was taken from a block beyond that is anatomy.
    """
    before, after = (
        np.concatenate([cut_into_blocks(plane, _BLOCK).reshape(-1, _BLOCK, _BLOCK) for plane in planes])
        for planes in (probes, filtered)
    )
    means = (before + after).mean(axis=(1, 2), dtype=float)
    if np.count_nonzero(~np.isnan(means)) < _FEWEST_BLOCKS:
        return 0.0
    is_object, unit = value_properties.is_object(means / 2), np.float32(value_properties.contrast)
    own, removed = detrended(before[is_object] / unit), detrended((before - after)[is_object] / unit)
    variances, taken = mean_product(own, own), mean_product(own, removed)
    order = np.argsort(variances)[np.count_nonzero(variances == 0) :]
    if len(order) < _FEWEST_BLOCKS:
        return 0.0
    plain, busy = order[: len(order) // 10], order[-len(order) // 3 :]
    # Plain blocks that lose most of their variance hold only noise, which may be several times as strong elsewhere.
    # Those that lose little hold anatomy, so they overstate the noise already.
    lost_when_plain = np.clip(taken[plain].mean() / variances[plain].mean(), 0, 1)
    most_noise = variances[plain].mean() * max(1.0, (2.2 * lost_when_plain) ** 3)
    return max(0.0, float((taken[busy].mean() - most_noise) / variances[busy].mean()))
