"""Fine anatomy, and how much of it stands so little above the noise that a filter could take it for noise."""

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.model import NoiseModel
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
