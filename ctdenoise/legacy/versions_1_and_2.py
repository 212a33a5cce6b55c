"""The grain, level and texture, as releases 0.1.0 and 0.2.0 measured them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ctdenoise.legacy.plain_blocks import BLOCKS, FEW, least_level, plainest_blocks
from ctdenoise.legacy.planes import (
    BODY,
    NARROWEST_GRAIN,
    Alterations,
    Array,
    SamplingLattice,
    cut_into_blocks,
    detrended,
    mean_product,
    plain_lattice,
)
from ctdenoise.legacy.probes import (
    CT_CONTRAST,
    Found,
    Image,
    ProbeSet,
    ValueProperties,
    contrast_of,
    value_properties_of,
)

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
# A Laplacian over twice the distance is 4 times as large on a smooth image, and as large in white noise. On CT as
# it is reconstructed it is 1.3 to 2.1 times as large. So the grain is the distance at which that growth falls to:
_GROWTH = 2.2
_GROWTH_IN_BLOCKS = {16: 2.1, 8: 1.75}  # by their size: they hold no anatomy, and have lost their trend
_LEVELLED = 1.95  # at twice that distance. Growth that goes on is anatomy's
_SURELY_RESAMPLED = 2.6  # at one pixel
_SAMPLES, _FEWEST_SAMPLES = 4000, 150
_MOST_OVER_LEAST, _ROUNDING = 6.0, 1e-6
_LOST_IN_SMALL_BLOCKS = 0.65  # for each unit of correlation
_MOST_ANTICORRELATED = -0.15
_LEAST_WHITENESS = 0.08  # half that of the smoothest scans as they are reconstructed
_CLEARLY_FINE = 0.25  # whiteness
_WIDEST_ON_TRUST = 5.0  # pixels of grain. The iterations grow with its square


@dataclass(frozen=True)
class _Model:
    level: float
    grid: Array | None
    value_properties: ValueProperties
    places: list[int]
    probes: list[Array]
    lattice: SamplingLattice
    is_pure: Array
    block: int
    correlation: tuple[float, float, float] = (0.0, 0.0, 0.0)
    whiteness: float = 1.0

    def pure_blocks(self, planes: list[Array]) -> Array:
        _, contrast, alterations, _ = self.value_properties
        whole = (alterations.completed(self.lattice.sample(plane), self.block) for plane in planes)
        chosen = [cut_into_blocks(plane, self.block)[flags] for plane, flags in zip(whole, self.is_pure, strict=True)]
        return detrended(np.concatenate(chosen).astype(np.float32) / np.float32(contrast)) * contrast

    def found(self) -> Found:
        texture = self.correlation, self.whiteness
        return Found(self.value_properties, self.lattice, self.places, self.level, self.grid, self.block, *texture)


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


def _correlation(a: Array, b: Array) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        each = mean_product(a, b) / np.sqrt(mean_product(a, a) * mean_product(b, b))
    each = each[np.isfinite(each)]
    return round(float(np.median(each)), 4) if each.size else 0.0


def _corners(blocks: Array) -> Array:
    """The finest checkerboard, scaled so that white noise keeps its SD."""
    return np.asarray(np.diff(np.diff(blocks, 2, axis=1), 2, axis=2) / 6)


def _with_texture(model: _Model, planes: dict[int, Array]) -> _Model:
    own = model.pure_blocks(model.probes) / model.value_properties.contrast
    following = [planes[place + 1] for place in model.places if place + 1 in planes]
    along_z = _correlation(own, model.pure_blocks(following) / model.value_properties.contrast) if following else 0.0
    in_plane = _correlation(own[:, 1:], own[:, :-1]), _correlation(own[..., 1:], own[..., :-1])
    corners = _corners(own)
    whiteness = float(np.sqrt(np.median(mean_product(corners, corners) / mean_product(own, own))))
    return replace(model, correlation=(along_z, *in_plane), whiteness=round(whiteness, 4))


def _with_trend_restored(model: _Model) -> _Model:
    """A small block's trend takes a share of correlated noise with it, which leaves the rest weaker and finer."""
    along_z, *in_plane = model.correlation
    left = 1 - _LOST_IN_SMALL_BLOCKS * max(0.0, sum(in_plane) / 2) if model.block == BLOCKS[1] else 1.0
    down, across = (round(1 - (1 - each) * left, 4) for each in in_plane)
    # The level gets less than its due of 0.5, since small blocks are used where anatomy adds to it.
    level, whiteness = model.level / left**0.4, round(model.whiteness * left**0.5, 4)
    return replace(model, level=level, correlation=(along_z, down, across), whiteness=whiteness)


def _model(
    probe_set: ProbeSet, lattice: SamplingLattice, value_properties: ValueProperties, version: int = 2
) -> _Model:
    sampled = list(map(lattice.sample, probe_set.probes))
    known = value_properties, probe_set.places, probe_set.probes, lattice
    blocks = plainest_blocks(sampled, value_properties, version)
    if blocks is None or np.count_nonzero(blocks.is_pure) < FEW:
        least = least_level(sampled, value_properties.offset)
        if least <= _ROUNDING * value_properties.contrast:
            least = 0.0
        most = _MOST_OVER_LEAST * least * (2 if lattice.grain > 1 else 1)
        if blocks is None or blocks.level > most:  # a few blocks can pass for noise by chance
            size = min(BLOCKS[0], *sampled[0].shape)
            none = np.zeros((len(sampled), sampled[0].shape[0] // size, sampled[0].shape[1] // size), bool)
            return _Model(least, None, *known, none, size)
    return _with_texture(_Model(blocks.level, blocks.grid, *known, blocks.is_pure, blocks.size), probe_set.planes)


def _widest_grain(model: _Model) -> float:
    """Noise that clearly changes from one pixel to the next, beyond what rounding adds, has no wide grain."""
    if model.is_pure.sum() < FEW:
        return np.inf
    is_rounded = not any(np.any(plane[::4, ::4] % 1 > 0) for plane in model.probes)
    finest = model.whiteness**2 - (1 / (12 * model.level**2) if is_rounded else 0.0)
    return 2.0 if finest > _CLEARLY_FINE**2 else np.inf


def _at_own_grain(probe_set: ProbeSet, value_properties: ValueProperties) -> _Model:
    model = _model(probe_set, probe_set.fitted(plain_lattice(probe_set.probes), BLOCKS[1]), value_properties)
    if model.lattice.repeats_pixels or (model.is_pure.sum() >= FEW and has_fine_grain(model.pure_blocks(model.probes))):
        return model
    lattice, is_smooth = wide_lattice(probe_set, value_properties)
    if 1 < lattice.grain <= _widest_grain(model):
        wide = _model(probe_set, probe_set.fitted(lattice, BLOCKS[1]), value_properties)
        # Ribs and vessels can make the grain look wide, but then they leave little that is plain.
        is_plain = model.is_pure.sum() >= FEW and model.whiteness > 2 * _LEAST_WHITENESS
        needed = FEW if is_plain or lattice.grain > _WIDEST_ON_TRUST else 1
        model = wide if wide.is_pure.sum() >= needed else model
    is_noise = model.is_pure.sum() >= FEW and model.whiteness > _LEAST_WHITENESS
    if is_smooth and value_properties.alterations.fills and not is_noise:
        return replace(model, level=0.0)  # flat regions, and between them only soft edges
    return model


def _is_mr_texture(model: _Model) -> bool:
    """MR noise is nearly white, so a level that is not comes from anatomy."""
    value_properties = model.value_properties
    if (
        value_properties.offset is not None
        or not model.is_pure.any()
        or model.lattice.grain > 1
        or model.whiteness > 0.85
    ):
        return False
    if value_properties.is_magnitude:
        return True
    # With no header to say so: values from 0, too much noise for CT with air, and not anticorrelated as CT's is.
    darkest = min(np.nanmin(plane, initial=np.inf) for plane in model.probes)
    own = model.pure_blocks(model.probes) / model.value_properties.contrast
    apart = min(_correlation(own[:, 2:], own[:, :-2]), _correlation(own[..., 2:], own[..., :-2]))
    is_busy = 0 <= darkest < 0.1 * model.level and model.level > 0.1 * model.value_properties.contrast
    return bool(is_busy and not value_properties.alterations.is_clipped and apart > _MOST_ANTICORRELATED)


def _as_white_noise(model: _Model) -> _Model:
    """The level that the finest checkerboard shows, in the quieter of the blocks."""
    corners = _corners(model.pure_blocks(model.probes))
    level = float(np.percentile(np.sqrt(mean_product(corners, corners)), 25))
    return replace(model, level=level, correlation=(0.0, 0.0, 0.0), whiteness=1.0)


def measure_as_version_1(image: Image) -> Found:
    """It knows no grain, fill or clipping."""
    probe_set = ProbeSet(image)
    contrast = contrast_of(probe_set.probes) if image.offset is None else CT_CONTRAST
    value_properties = ValueProperties(image.offset, contrast, Alterations(), is_magnitude=False)
    return _model(probe_set, SamplingLattice.whole(image.shape[1:]), value_properties, 1).found()


def measure_as_version_2(image: Image) -> Found:
    probe_set = ProbeSet(image)
    model = _at_own_grain(probe_set, value_properties_of(probe_set, image))
    return (_as_white_noise(model) if _is_mr_texture(model) else _with_trend_restored(model)).found()
