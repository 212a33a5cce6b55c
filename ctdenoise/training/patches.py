"""Random patches of the cases, some with a small structure put in."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.kernels.network_constants import TISSUE_SCALE
from ctdenoise.methods.network import conditions
from ctdenoise.training.cases import Case
from ctdenoise.training.inserts import draw_insert

SHAPE = (6, 40, 40)
_PLANAR_SHARE, _TURNED_SHARE = 0.15, 0.25
_LESION_MM = 1.6  # the SD of a Gaussian as wide as a small lesion
_LESIONS_ELSEWHERE = 0.3  # how much they count in other images than CT
_LESION_DEPTH = 0.8  # of that, along z


class Patch(NamedTuple):
    image: Array  # noisy, in noise SDs
    context: Array
    conditions: Array
    is_planar: bool
    truth: Array
    share: float  # of the noise variance that was added
    gauge: Array  # its product with what is removed is the share of the insert's contrast that is lost
    insert_weight: float
    lesion_weight: float
    blurs: tuple[Array, ...]  # matrices that average over a lesion along z, y and x


def context_of(image: Array, noise_map: Array, is_ct: bool) -> Array:
    """For each cell of 2 × 2 pixels: its tissue, and the logarithm of the noise map."""
    mean = (image[:, ::2, ::2] + image[:, 1::2, ::2] + image[:, ::2, 1::2] + image[:, 1::2, 1::2]) / 4
    tissue = mean / TISSUE_SCALE * is_ct
    return np.stack([tissue / np.sqrt(1 + tissue**2), np.log(noise_map[:, ::2, ::2])], 1)


def _blur(size: int, width: float) -> Array:
    weights = np.exp(-0.5 * (np.subtract.outer(np.arange(size), np.arange(size)) / width) ** 2)
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def draw_patch(case: Case, random: np.random.Generator) -> Patch:
    scan, depth = case.scan, min(SHAPE[0], len(case.truth))
    box = case.corner((depth, *SHAPE[1:]), random)
    # Noise from a little way off, or negated, is as good as new.
    moves = [
        np.clip(random.integers(-4, 5), -side.start, n - side.stop)
        for side, n in zip(box, case.truth.shape, strict=True)
    ]
    noise = case.noise[tuple(slice(side.start + d, side.stop + d) for side, d in zip(box, moves, strict=True))]
    planes = np.array([case.truth[box], noise * random.choice([-1, 1]), scan.measured.field.box(box)], np.float32)
    planes = np.flip(planes[:, np.arange(SHAPE[0]) % depth], tuple(1 + np.flatnonzero(random.random(3) < 0.5)))
    truth, noise, noise_map = planes.swapaxes(2, 3) if random.random() < _TURNED_SHARE else planes
    is_planar = depth < SHAPE[0] or random.random() < _PLANAR_SHARE
    level, is_ct = scan.level * np.exp(random.normal(0, 0.1)), scan.is_ct
    steps, insert = np.divide(scan.spacing, scan.pixel), draw_insert(scan, truth, noise / case.share**0.5, random)
    truth = truth + insert.added
    image = truth + noise
    widths = (_LESION_MM / scan.pixel if is_ct else 2.0) / steps * [1e-3 if is_planar else _LESION_DEPTH, 1, 1]
    centre = image.mean()
    return Patch(
        (image - centre) / level,
        context_of(image, noise_map, is_ct),
        conditions(scan.as_planar(is_planar), level),
        is_planar,
        (truth - centre) / level,
        case.share,
        insert.gauge * level,
        insert.weight,
        1.0 if is_ct else _LESIONS_ELSEWHERE,
        tuple(map(_blur, SHAPE, widths)),
    )
