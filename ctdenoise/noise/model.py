"""The noise model.

CT noise is correlated, so fine-scale estimators read low. The SD and texture are therefore taken in blocks that
hold nothing but noise. Those calibrate a robust fine-scale measure, which then maps the noise through anatomy.
Only a fixed set of planes is read, so the model does not depend on how the volume is later cut into slabs.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import MAD_TO_SD, BlockStats, block_stats, cut, detrended, mean_product
from ctdenoise.noise.field import Field, smooth_grid
from ctdenoise.system.resources import Workers

SOFT_TISSUE = (-30.0, 400.0)
_BODY = -300.0
_BLOCKS = (16, 8)
_FEW, _PLENTY = 20, 100  # blocks
_LEAST_SHARE, _CLEARLY_LOWER, _MOST_OVER_LEAST = 0.06, 0.75, 6.0
_MOST_OVER_AIR = 3.5  # tissue has 2 to 3 times the noise of the air around it
_NORMAL_QUARTILE = 0.3186  # of |x|
_ROUNDING = 1e-6
_MOST_PROBES, _PROBE_VOXELS = 12, 12 * 512 * 512
_BAND_PIXELS = 256 * 512
_CT_CONTRAST = 1000.0
_MOST_COARSE = 0.6


@dataclass(frozen=True)
class NoiseModel:
    level: float  # SD in soft tissue, or in the object; 0 when there is no noise
    correlation: tuple[float, float, float]  # between neighbours along z, y and x
    field: Field  # local SD over the level
    contrast: float  # the span of the anatomy's values
    probes: dict[int, Array]  # the planes that were measured
    is_pure: Array  # for each probe and block: noise alone
    block: int
    whiteness: float = 1.0  # amplitude of the finest checkerboard: 1 in white noise, far less after back-projection

    def with_level(self, level: float | None) -> "NoiseModel":
        return self if level is None else replace(self, level=float(level))

    def blocks(self, plane: Array) -> Array:
        """A plane, cut as the probes were."""
        return cut(plane, self.block)

    def pure_blocks(self, planes: Any) -> Array:
        """The blocks that hold only noise, detrended, from planes in the places of the probes."""
        chosen = [self.blocks(plane)[flags] for plane, flags in zip(planes, self.is_pure, strict=True)]
        return detrended(np.concatenate(chosen).astype(np.float32) / np.float32(self.contrast)) * self.contrast

    @property
    def sd_range(self) -> Array:
        """The map's 5th and 95th percentile."""
        return np.asarray(self.level * np.percentile(self.field.grid, [5, 95]))

    def warnings(self) -> list[str]:
        return []


def open_planes(source: Source, mask: Source | None, z0: int, z1: int) -> Array:
    """float32, with NaN for padding, infinity and what lies outside the mask."""
    values = source.read(z0, z1)
    closed = closed_voxels(source, mask, values, z0)
    with np.errstate(over="ignore", invalid="ignore"):
        planes = values.astype(np.float32)
        planes += planes * 0
    if closed is not None:
        planes[closed] = np.nan
    return planes


def closed_voxels(source: Source, mask: Source | None, values: Array, z0: int) -> Array | None:
    padding = source.padding(values, z0)
    if mask is None:
        return padding
    outside = ~(abs(mask.read(z0, z0 + len(values))) > 0)
    return outside if padding is None else outside | padding


def _probe_planes(source: Source, mask: Source | None) -> list[int]:
    depth, rows, width = source.header.shape
    usable = np.arange(max(1, depth - 1))
    if mask is not None:
        filled = np.concatenate([slab.any(axis=(1, 2)) for slab in mask.slabs()])
        usable = usable[filled[usable]] if filled[usable].any() else usable
    count = min(len(usable), _MOST_PROBES, max(3, _PROBE_VOXELS // (rows * width)))
    return usable[((np.arange(count) + 0.5) * len(usable) / count).astype(int)].tolist()


def _contrast(planes: list[Array], is_ct: bool) -> float:
    if is_ct:
        return _CT_CONTRAST
    step = max(1, planes[0].size * len(planes) // 200_000) | 1
    values = np.concatenate([plane.ravel()[::step] for plane in planes])
    values = values[~np.isnan(values)].astype(float)
    return float(np.ptp(np.percentile(values, [1, 99])) or np.ptp(values) or 1.0) if values.size else 1.0


def _tissue(stats: BlockStats, is_noise: Array, is_ct: bool, unit: float) -> Array:
    """The blocks whose noise counts as the level."""
    if is_ct:
        choices = [(stats.mean * unit > low) & (stats.mean * unit < SOFT_TISSUE[1]) for low in (SOFT_TISSUE[0], _BODY)]
    else:
        # An MR background has less noise than the object, so leave out the darkest blocks.
        low, high = np.percentile(stats.mean[stats.is_live], [2, 95])
        choices = [stats.mean > low + 0.2 * (high - low)]
    enough = min(30, max(4, 0.02 * np.count_nonzero(is_noise)))
    return next((c & stats.is_live for c in choices if np.count_nonzero(c & is_noise) >= enough), stats.is_live)


def _correlation(a: Array, b: Array) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        each = mean_product(a, b) / np.sqrt(mean_product(a, a) * mean_product(b, b))
    each = each[np.isfinite(each)]
    return round(float(np.median(each)), 4) if each.size else 0.0


def _least_level(probes: list[Array], is_ct: bool) -> float:
    """For an image with no plain block. Exact for white noise; low, which is the safe side, for any other."""
    middle = tuple(slice(max(0, n // 2 - 256), n // 2 + 256) for n in probes[0].shape)
    planes = np.array([plane[middle] for plane in probes], float)
    # Air is far quieter than tissue, and may fill most of the image.
    has_body = is_ct and np.mean(planes > _BODY) > _LEAST_SHARE
    for axes in ((1, 2), (2,), (1,)):  # one axis, where a narrow image or scattered NaN leaves no room for two
        rises, is_object = planes, planes > (_BODY if has_body else np.nanmin(planes, initial=np.inf))
        for axis in axes:
            rises, is_object = (
                np.diff(rises, 2, axis) / np.sqrt(6),
                is_object.take(range(1, planes.shape[axis] - 1), axis),
            )
        sizes = abs(rises[is_object & ~np.isnan(rises)])
        if sizes.size >= 8:
            # Rounding can make the quartile 0.
            return float(np.percentile(sizes, 25) / _NORMAL_QUARTILE or MAD_TO_SD * np.median(sizes))
    return 0.0


class _Blocks(NamedTuple):
    size: int
    level: float
    is_pure: Array
    grid: Array
    is_in_air: bool


def _measure_blocks(planes: list[Array], size: int, is_ct: bool, unit: float, workers: Workers) -> _Blocks | None:
    """None when too few blocks look like noise."""
    rows, width = planes[0].shape
    # Bands, so that one large image is shared among the threads too.
    height = size * max(1, _BAND_PIXELS // (size * width))
    bands = [plane[y : y + height] for plane in planes for y in range(0, rows - size + 1, height)]
    each = workers.map(lambda band: block_stats(band / np.float32(unit), size), bands)
    stats = BlockStats(
        *(np.concatenate(part).reshape(len(planes), rows // size, -1) for part in zip(*each, strict=True))
    )
    is_noise = stats.is_live & stats.is_gaussian & (stats.coarse < _MOST_COARSE)
    if np.count_nonzero(is_noise) <= _LEAST_SHARE * np.count_nonzero(stats.sd > 0):
        return None
    tissue = _tissue(stats, is_noise, is_ct, unit)
    # At full dose, only a tenth of the soft tissue may be free of anatomy.
    coarse = np.sort(stats.coarse[tissue & is_noise])
    plainest = coarse[max(len(coarse) // 12, min(len(coarse) // 3, 6))]
    is_pure = tissue & is_noise & (stats.coarse <= 1.4 * plainest)
    # Picking the plainest blocks also picks quiet ones, which the 60th percentile offsets.
    level = float(np.percentile(stats.sd[is_pure], 60))
    local = np.minimum(np.median(stats.sd[is_pure] / stats.fine[is_pure]) * stats.fine, 1.1 * stats.sd)
    # Bowel and spongy bone look like strong noise, so only a plain block may claim much more than the level.
    local = np.where(is_noise & (stats.coarse <= 2.5 * plainest), local, np.minimum(local, 1.2 * level))
    grid = smooth_grid(np.where(stats.is_live, local / level, np.nan))
    if size == _BLOCKS[0]:  # the trend takes a part of coarse noise with it; the factor is measured on blurred noise
        level /= 1 - 0.8 * float(np.clip(np.median(stats.coarse[is_pure]) - 0.05, 0, 0.25))
    is_air = is_ct and bool(np.median(stats.mean[is_pure]) * unit < _BODY)
    return _Blocks(size, level * unit, is_pure, np.clip(grid, 0.25, 4), is_air)


def _is_better(small: _Blocks, large: _Blocks) -> bool:
    if large.is_in_air and not small.is_in_air and np.count_nonzero(small.is_pure) >= 2 * _FEW:
        return small.level < _MOST_OVER_AIR * large.level
    return small.level < _CLEARLY_LOWER * large.level


def _plainest_blocks(planes: list[Array], is_ct: bool, unit: float, workers: Workers) -> _Blocks | None:
    """Large blocks measure correlated noise best, but may not fit between the edges of a small or busy image."""
    best = None
    for size in _BLOCKS:
        found = _measure_blocks(planes, size, is_ct, unit, workers) if size <= min(planes[0].shape) else None
        if found and (best is None or _is_better(found, best)):
            best = found
        if best and not best.is_in_air and np.count_nonzero(best.is_pure) >= _PLENTY:
            break
    return best


def measure_noise(source: Source, workers: Workers, mask: Source | None = None) -> NoiseModel:
    shape, where, is_ct = source.header.shape, _probe_planes(source, mask), source.is_ct
    read = {z: open_planes(source, mask, z, z + 1)[0] for z in sorted({*where, *(z + 1 for z in where)} - {shape[0]})}
    probes = {z: read[z] for z in where}
    unit = _contrast(list(probes.values()), is_ct)
    blocks = _plainest_blocks(list(probes.values()), is_ct, unit, workers)
    if blocks is None or np.count_nonzero(blocks.is_pure) < _FEW:
        least = _least_level(list(probes.values()), is_ct)
        least *= least > _ROUNDING * unit
        if blocks is None or blocks.level > _MOST_OVER_LEAST * least:  # a few blocks can pass for noise by chance
            size = min(_BLOCKS[0], *shape[1:])
            none = np.zeros((len(where), shape[1] // size, shape[2] // size), bool)
            return NoiseModel(least, (0.0, 0.0, 0.0), Field.uniform(shape), unit, probes, none, size)

    field = Field.over(blocks.grid, shape, where, blocks.size)
    model = NoiseModel(blocks.level, (0.0, 0.0, 0.0), field, unit, probes, blocks.is_pure, blocks.size)
    own = model.pure_blocks(probes.values()) / unit
    along_z = _correlation(own, model.pure_blocks([read[z + 1] for z in where]) / unit) if shape[0] > 1 else 0.0
    in_plane = _correlation(own[:, 1:], own[:, :-1]), _correlation(own[..., 1:], own[..., :-1])
    corners = np.diff(np.diff(own, 2, axis=1), 2, axis=2) / 6
    whiteness = float(np.sqrt(np.median(mean_product(corners, corners) / mean_product(own, own))))
    return replace(model, correlation=(along_z, *in_plane), whiteness=round(whiteness, 4))
