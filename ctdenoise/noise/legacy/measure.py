"""Measure a scan's noise: choose the probes, see how they were altered, find the grain, then the level and texture."""

from dataclasses import replace

import numpy as np

from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.noise import probes as probing
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.blocks import mean_product
from ctdenoise.noise.lattice import SamplingLattice, plain_lattice
from ctdenoise.noise.legacy.block_stats import block_stats
from ctdenoise.noise.legacy.grain import has_fine_grain, wide_lattice
from ctdenoise.noise.legacy.level import BLOCKS, FEW, least_level, plainest_blocks
from ctdenoise.noise.model import Caveat, NoiseModel, ValueProperties
from ctdenoise.noise.noise_map import NoiseMap
from ctdenoise.noise.probe_set import ProbeSet, contrast_of
from ctdenoise.system.resources import Workers

_CT_CONTRAST, _AIR = 1000.0, -1000.0
_MOST_OVER_LEAST, _ROUNDING = 6.0, 1e-6
_LOST_IN_SMALL_BLOCKS = 0.65  # for each unit of correlation
_MOST_ANTICORRELATED = -0.15
_LEAST_WHITENESS = 0.08  # half that of the smoothest scans as they are reconstructed
_CLEARLY_FINE = 0.25  # whiteness
_WIDEST_ON_TRUST = 5.0  # pixels of grain. The iterations grow with its square
_NOT_CHECKED = Caveat("The noise was measured as an earlier release did it, which can take anatomy for noise.")


def _correlation(a: Array, b: Array) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        each = mean_product(a, b) / np.sqrt(mean_product(a, a) * mean_product(b, b))
    each = each[np.isfinite(each)]
    return round(float(np.median(each)), 4) if each.size else 0.0


def _corners(blocks: Array) -> Array:
    """The finest checkerboard, scaled so that white noise keeps its SD."""
    return np.asarray(np.diff(np.diff(blocks, 2, axis=1), 2, axis=2) / 6)


def _with_texture(model: NoiseModel, planes: dict[int, Array]) -> NoiseModel:
    own = model.pure_blocks(model.probes.values()) / model.contrast
    following = [planes[place + 1] for place in model.probes if place + 1 in planes]
    along_z = _correlation(own, model.pure_blocks(following) / model.contrast) if following else 0.0
    in_plane = _correlation(own[:, 1:], own[:, :-1]), _correlation(own[..., 1:], own[..., :-1])
    corners = _corners(own)
    whiteness = float(np.sqrt(np.median(mean_product(corners, corners) / mean_product(own, own))))
    return replace(model, correlation=(along_z, *in_plane), whiteness=round(whiteness, 4))


def _with_trend_restored(model: NoiseModel) -> NoiseModel:
    """A small block's trend takes a share of correlated noise with it, which leaves the rest weaker and finer."""
    along_z, *in_plane = model.correlation
    left = 1 - _LOST_IN_SMALL_BLOCKS * max(0.0, sum(in_plane) / 2) if model.block == BLOCKS[1] else 1.0
    down, across = (round(1 - (1 - each) * left, 4) for each in in_plane)
    # The level gets less than its due of 0.5, since small blocks are used where anatomy adds to it.
    level, whiteness = model.level / left**0.4, round(model.whiteness * left**0.5, 4)
    return replace(model, level=level, correlation=(along_z, down, across), whiteness=whiteness)


def _model(
    probe_set: ProbeSet,
    lattice: SamplingLattice,
    value_properties: ValueProperties,
    shape: tuple[int, ...],
    workers: Workers,
    version: int = 2,
) -> NoiseModel:
    probes, sampled = (
        dict(zip(probe_set.places, probe_set.probes, strict=True)),
        list(map(lattice.sample, probe_set.probes)),
    )
    blocks = plainest_blocks(sampled, value_properties, version, workers)
    if blocks is None or np.count_nonzero(blocks.is_pure) < FEW:
        least = least_level(sampled, value_properties.offset)
        if least <= _ROUNDING * value_properties.contrast:
            least = 0.0
        most = _MOST_OVER_LEAST * least * (2 if lattice.grain > 1 else 1)
        if blocks is None or blocks.level > most:  # a few blocks can pass for noise by chance
            size = min(BLOCKS[0], *sampled[0].shape)
            none = np.zeros((len(probes), sampled[0].shape[0] // size, sampled[0].shape[1] // size), bool)
            return NoiseModel(
                least, NoiseMap.uniform(shape), value_properties, probes, lattice, none, size, probe_set.axis
            )
    field = NoiseMap.over(blocks.grid, shape, probe_set.axis, (probe_set.places, lattice.y, lattice.x), blocks.size)
    model = NoiseModel(
        blocks.level, field, value_properties, probes, lattice, blocks.is_pure, blocks.size, probe_set.axis
    )
    return _with_texture(model, probe_set.planes)


def _widest_grain(model: NoiseModel) -> float:
    """Noise that clearly changes from one pixel to the next, beyond what rounding adds, has no wide grain."""
    if model.is_pure.sum() < FEW:
        return np.inf
    is_rounded = not any(np.any(plane[::4, ::4] % 1 > 0) for plane in model.probes.values())
    finest = model.whiteness**2 - (1 / (12 * model.level**2) if is_rounded else 0.0)
    return 2.0 if finest > _CLEARLY_FINE**2 else np.inf


def _at_own_grain(
    probe_set: ProbeSet, value_properties: ValueProperties, shape: tuple[int, ...], workers: Workers
) -> NoiseModel:
    model = _model(
        probe_set, probe_set.fitted(plain_lattice(probe_set.probes), BLOCKS[1]), value_properties, shape, workers
    )
    if model.lattice.repeats_pixels or (
        model.is_pure.sum() >= FEW and has_fine_grain(model.pure_blocks(model.probes.values()))
    ):
        return model
    lattice, is_smooth = wide_lattice(probe_set, value_properties)
    if 1 < lattice.grain <= _widest_grain(model):
        wide = _model(probe_set, probe_set.fitted(lattice, BLOCKS[1]), value_properties, shape, workers)
        # Ribs and vessels can make the grain look wide, but then they leave little that is plain.
        is_plain = model.is_pure.sum() >= FEW and model.whiteness > 2 * _LEAST_WHITENESS
        needed = FEW if is_plain or lattice.grain > _WIDEST_ON_TRUST else 1
        model = wide if wide.is_pure.sum() >= needed else model
    is_noise = model.is_pure.sum() >= FEW and model.whiteness > _LEAST_WHITENESS
    if is_smooth and value_properties.alterations.fills and not is_noise:
        return replace(model, level=0.0)  # flat regions, and between them only soft edges
    return model


def _is_mr_texture(model: NoiseModel) -> bool:
    """MR noise is nearly white, so a level that is not comes from anatomy."""
    value_properties = model.value_properties
    if value_properties.offset is not None or not model.is_pure.any() or model.grain > 1 or model.whiteness > 0.85:
        return False
    if value_properties.is_magnitude:
        return True
    # With no header to say so: values from 0, too much noise for CT with air, and not anticorrelated as CT's is.
    darkest = min(np.nanmin(plane, initial=np.inf) for plane in model.probes.values())
    own = model.pure_blocks(model.probes.values()) / model.contrast
    apart = min(_correlation(own[:, 2:], own[:, :-2]), _correlation(own[..., 2:], own[..., :-2]))
    is_busy = 0 <= darkest < 0.1 * model.level and model.level > 0.1 * model.contrast
    return bool(is_busy and not value_properties.alterations.is_clipped and apart > _MOST_ANTICORRELATED)


def _as_white_noise(model: NoiseModel) -> NoiseModel:
    """The level that the finest checkerboard shows, in the quieter of the blocks."""
    corners = _corners(model.pure_blocks(model.probes.values()))
    level = float(np.percentile(np.sqrt(mean_product(corners, corners)), 25))
    model = replace(model, level=level, block=BLOCKS[1], correlation=(0.0, 0.0, 0.0), whiteness=1.0)
    stats = [block_stats(model.lattice.sample(plane), model.block) for plane in model.probes.values()]
    is_pure = np.array([each.is_live & (each.sd < 1.4 * level) & (each.mean > 3 * level) for each in stats])
    return replace(model, is_pure=is_pure)


def measure_as_released(
    version: int, source: Source, workers: Workers, mask: Source | None, *, in_acquired_planes: bool, is_magnitude: bool
) -> NoiseModel:
    """Version 1 knows no grain, fill, clipping, offset or acquired planes."""
    header = source.header
    if version == 1:
        probe_set, offset = ProbeSet(source, mask, 0), 0.0 if source.is_plainly_ct else None
        contrast = contrast_of(probe_set.probes) if offset is None else _CT_CONTRAST
        value_properties = ValueProperties(offset, contrast, Alterations(), is_magnitude=False)
        return replace(
            _model(probe_set, SamplingLattice.whole(header.shape[1:]), value_properties, header.shape, workers, 1),
            version=1,
            caveats=(_NOT_CHECKED,),
        )
    offset = source.hu_offset
    probe_set = ProbeSet(source, mask, probing.acquired_axis(header, offset is not None) if in_acquired_planes else 0)
    contrast = contrast_of(probe_set.probes) if offset is None else _CT_CONTRAST
    probe_set.allow_for_alterations(None if offset is None else _AIR + offset)
    is_magnitude |= header.modality == "MR" and not any(np.any(plane < 0) for plane in probe_set.probes)
    model = _at_own_grain(
        probe_set, ValueProperties(offset, contrast, probe_set.alterations, is_magnitude), header.shape, workers
    )
    model = _as_white_noise(model) if _is_mr_texture(model) else _with_trend_restored(model)
    return replace(model, version=2, caveats=(_NOT_CHECKED,))
