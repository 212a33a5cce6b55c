"""How wide the noise's grain is, from the growth of the Laplacian with distance."""

from itertools import pairwise

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.lattice import NARROWEST_GRAIN, SamplingLattice
from ctdenoise.noise.legacy.level import BLOCKS
from ctdenoise.noise.model import BODY, ValueProperties
from ctdenoise.noise.probe_set import ProbeSet

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
# A Laplacian over twice the distance is 4 times as large on a smooth image, and as large in white noise. On CT as
# it is reconstructed it is 1.3 to 2.1 times as large. So the grain is the distance at which that growth falls to:
_GROWTH = 2.2
_GROWTH_IN_BLOCKS = {16: 2.1, 8: 1.75}  # by their size: they hold no anatomy, and have lost their trend
_LEVELLED = 1.95  # at twice that distance. Growth that goes on is anatomy's
_SURELY_RESAMPLED = 2.6  # at one pixel
_SAMPLES, _FEWEST_SAMPLES = 4000, 150


def _laplacian_size(planes: list[Array], points: list[Array], lag: int) -> float:
    sizes = []
    for plane, (y, x) in zip(planes, points, strict=True):
        fits = (y >= lag) & (y < plane.shape[0] - lag) & (x >= lag) & (x < plane.shape[1] - lag)
        y, x = y[fits], x[fits]
        sizes.append(
            abs(plane[y - lag, x] + plane[y + lag, x] + plane[y, x - lag] + plane[y, x + lag] - 4 * plane[y, x])
        )
    known = np.sort(np.concatenate(sizes))
    known = known[~np.isnan(known)]
    # The mean of the smaller ones: edges do not move it, and rounded values do not make it jump.
    return float(known[: int(0.7 * len(known))].mean(dtype=float)) if len(known) >= _FEWEST_SAMPLES else np.nan


def _width(planes: list[Array], floor: float) -> tuple[float, bool]:
    """And whether the image is smooth from pixel to pixel."""
    random, points = np.random.default_rng(0), []
    for plane in planes:
        places = np.flatnonzero(plane > floor)
        places = random.choice(places, min(len(places), _SAMPLES)) if len(places) > _SAMPLES else places
        points.append(np.array(np.unravel_index(np.sort(places), plane.shape)))

    def growth(lag: int) -> float:
        with np.errstate(invalid="ignore", divide="ignore"):
            return float(np.divide(_laplacian_size(planes, points, 2 * lag), _laplacian_size(planes, points, lag)))

    first = before = growth(1)
    # Rounding to whole numbers adds white noise, which hides a wide grain at the shortest distances.
    is_rounded = all(np.array_equal(plane[*at], np.rint(plane[*at])) for plane, at in zip(planes, points, strict=True))
    if is_rounded and _laplacian_size(planes, points, 1) < 1.3 and growth(3) > _GROWTH:
        before = np.inf
    for last, lag in pairwise(_LAGS):
        if not before > _GROWTH:
            break
        now = growth(lag) if lag > 2 or np.isfinite(before) else np.inf
        if now <= _GROWTH:
            width = float(np.interp(_GROWTH, [now, min(before, 4.0)], [lag, last]))
            is_noise = first > _SURELY_RESAMPLED or not growth(round(2 * width)) > _LEVELLED
            return width if width >= NARROWEST_GRAIN and is_noise else 1.0, first > _SURELY_RESAMPLED
        before = now
    return 1.0, first > _SURELY_RESAMPLED


def has_fine_grain(blocks: Array) -> bool:
    """Whether these blocks of plain noise need no coarser lattice."""

    def size(lag: int) -> float:
        inner = slice(lag, -lag)
        around = blocks[:, 2 * lag :, inner] + blocks[:, : -2 * lag, inner]
        around += blocks[:, inner, 2 * lag :] + blocks[:, inner, : -2 * lag]
        return float(np.mean(abs(around - 4 * blocks[:, inner, inner])))

    return size(2) < _GROWTH_IN_BLOCKS[blocks.shape[-1]] * size(1)


def wide_lattice(probe_set: ProbeSet, value_properties: ValueProperties) -> tuple[SamplingLattice, bool]:
    """One sample for each grain, and whether the image is smoother than any scan as it is reconstructed."""
    planes = probe_set.unclipped()
    sample = np.concatenate([plane[::4, ::4].ravel() for plane in planes])
    sample, shape = sample[~np.isnan(sample)], planes[0].shape
    if not sample.size or min(shape) < BLOCKS[0]:
        return SamplingLattice.whole(shape), False
    is_ct = value_properties.offset is not None
    floor = (
        BODY + (value_properties.offset or 0) if is_ct else np.percentile(sample, 2) + 0.2 * value_properties.contrast
    )
    width, is_smooth = _width(planes[:: -(-len(planes) // 4)], floor if np.mean(sample > floor) > 0.05 else -np.inf)
    return SamplingLattice.at_grain(shape, round(width, 2)), is_smooth
