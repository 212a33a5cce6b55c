"""Fine anatomy, and how much of it stands so little above the noise that a filter could take it for noise."""

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import MAD_TO_SD, cut
from ctdenoise.noise.level import BODY, FEW
from ctdenoise.noise.model import NoiseModel
from ctdenoise.system.resources import Workers

_FAINT = (3.0, 8.0)  # SDs of the noise
_MOST_PIXELS = 4 * 512 * 512


def _smoothed(plane: Array, step: int) -> Array:
    for _ in range(2):
        padded = np.concatenate([plane[:1].repeat(step, 0), plane, plane[-1:].repeat(step, 0)])
        plane = (0.5 * plane + 0.25 * (padded[: -2 * step] + padded[2 * step :])).T
    return plane


def detail(plane: Array, step: int) -> Array:
    """What is about two pixels wide with a `step` of 1, and two to four with 2."""
    smooth = _smoothed(plane, 1)
    return np.asarray(smooth - _smoothed(smooth, step))


def some_probes(model: NoiseModel) -> range:
    """Few enough to look at each of their pixels."""
    count, size = len(model.probes), len(model.lattice.y) * len(model.lattice.x)
    return range(0, count, -(-count // max(1, _MOST_PIXELS // size)))


def _inside(plane: Array, model: NoiseModel) -> Array:
    """Between the object's ends in each row, so the lungs count and the air around them does not."""
    offset = model.material.offset
    floor = np.nanmin(plane, initial=np.inf) + 0.2 * model.contrast if offset is None else BODY + offset
    is_object = plane > floor
    return np.logical_or.accumulate(is_object, 1) & np.logical_or.accumulate(is_object[:, ::-1], 1)[:, ::-1]


def faint_share(model: NoiseModel, workers: Workers) -> float | None:
    """Of the object's pixels. Noise alone gives 0.003, and lung vessels in a sharp scan 0.1 or more."""

    def measure(k: int) -> tuple[Array, Array]:
        plane = model.lattice.sample(model.probes[places[k]])
        sizes = abs(detail(plane, 1)) / model.lattice.sample(model.local_sd(places[k]))
        found = sizes[::2][_inside(plane[::2], model)], cut(sizes, model.block)[model.is_pure[k]].ravel()
        return found[0][~np.isnan(found[0])], found[1][~np.isnan(found[1])]

    if np.count_nonzero(model.is_pure) < FEW:
        return None
    places = list(model.probes)
    sizes, noise = map(np.concatenate, zip(*workers.map(measure, some_probes(model)), strict=True))
    if not (sizes.size and noise.size):
        return None
    # The median, since an edge beside a plain block reaches into it.
    low, high = np.multiply(_FAINT, MAD_TO_SD * np.median(noise[::3]))
    return float(np.mean((sizes > low) & (sizes < high)))
