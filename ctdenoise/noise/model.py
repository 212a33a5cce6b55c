"""The noise model.

CT noise is correlated, so fine-scale estimators read low. The SD and texture are therefore taken in blocks that
hold nothing but noise. Those calibrate a robust fine-scale measure, which then maps the noise through anatomy.
Only a fixed set of planes is read, so the model does not depend on how the volume is later cut into slabs.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctdenoise.noise.blocks import MAD_TO_SD, Array, BlockStats, block_stats, cut, detrended, mean_product
from ctdenoise.noise.field import Field, smooth_grid
from ctdenoise.resources import Workers
from ctdenoise.source import Source

SOFT_TISSUE = (-30.0, 400.0)
_BLOCK = 16
_MOST_PROBES, _PROBE_VOXELS = 12, 12 * 512 * 512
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

    def with_level(self, level: float | None) -> "NoiseModel":
        return self if level is None else replace(self, level=float(level))

    def pure_blocks(self, planes: Any) -> Array:
        """The blocks that hold only noise, detrended, from planes in the places of the probes."""
        chosen = [cut(plane, self.block)[flags] for plane, flags in zip(planes, self.is_pure, strict=True)]
        return detrended(np.concatenate(chosen).astype(np.float32) / np.float32(self.contrast)) * self.contrast

    def report(self) -> dict[str, Any]:
        low, high = self.level * np.percentile(self.field.grid, [5, 95])
        return {"sd": self.level, "correlation": list(self.correlation[::-1]), "sd_range": [low, high]}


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
        choices = [(stats.mean * unit > low) & (stats.mean * unit < SOFT_TISSUE[1]) for low in (SOFT_TISSUE[0], -300)]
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


def _level_without_blocks(planes: list[Array]) -> float:
    rises = np.concatenate([np.diff(np.array(planes, float), axis=axis).ravel() for axis in range(3)])
    rises = rises[~np.isnan(rises)]
    return float(MAD_TO_SD * np.median(abs(rises)) / np.sqrt(2)) if rises.size else 0.0


def measure_noise(source: Source, workers: Workers, mask: Source | None = None) -> NoiseModel:
    shape, where, is_ct = source.header.shape, _probe_planes(source, mask), source.is_ct
    read = {z: open_planes(source, mask, z, z + 1)[0] for z in sorted({*where, *(z + 1 for z in where)} - {shape[0]})}
    probes = {z: read[z] for z in where}
    unit = _contrast(list(probes.values()), is_ct)
    size = min(_BLOCK, *shape[1:])
    no_blocks = np.zeros((len(where), shape[1] // size, shape[2] // size), bool)
    silent = NoiseModel(0.0, (0.0, 0.0, 0.0), Field.uniform(shape), unit, probes, no_blocks, size)
    if size >= 4:
        each = workers.map(lambda plane: block_stats(plane / np.float32(unit), size), probes.values())
        stats = BlockStats(*map(np.array, zip(*each, strict=True)))
    if size < 4 or np.isnan(stats.mean).all():
        return silent.with_level(_level_without_blocks(list(probes.values())))

    is_noise = stats.is_live & stats.is_gaussian & (stats.coarse < _MOST_COARSE if size >= 8 else True)
    if np.count_nonzero(is_noise) <= 0.03 * np.count_nonzero(stats.sd > 0):
        return silent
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
    field = Field.over(np.clip(grid, 0.25, 4), shape, where, size)

    model = replace(silent, level=level * unit, field=field, is_pure=is_pure)
    own = model.pure_blocks(probes.values()) / unit
    along_z = _correlation(own, model.pure_blocks([read[z + 1] for z in where]) / unit) if shape[0] > 1 else 0.0
    in_plane = _correlation(own[:, 1:], own[:, :-1]), _correlation(own[..., 1:], own[..., :-1])
    return replace(model, correlation=(along_z, *in_plane))
