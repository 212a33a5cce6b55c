"""Measure a scan's noise: choose the probes, see how they were altered, and let the network read them."""

from dataclasses import replace

import numpy as np

from ctdenoise.image.source import Source, independent_parts
from ctdenoise.image.volume import Array
from ctdenoise.noise.brightness import NoiseCurve, fit_curve
from ctdenoise.noise.caveats import caveats_about
from ctdenoise.noise.estimate import BlockSample, NetworkEstimate, block_pixels, estimate, known_mean, sample_blocks
from ctdenoise.noise.features import BLOCK, CLIPPED, OPEN
from ctdenoise.noise.model import AIR, Caveat, NoiseModel, ValueProperties
from ctdenoise.noise.noise_map import Knots, NoiseMap, smooth_grid
from ctdenoise.noise.non_scans import non_scan_kind
from ctdenoise.noise.probes import NARROWEST_GRAIN, ProbeSet, SamplingLattice, acquired_axis, plain_lattice, read_probes
from ctdenoise.noise.residual import faint_share
from ctdenoise.noise.rician import sd_share
from ctdenoise.system.resources import Workers

_NO_NOISE = 2e-5  # of the contrast
# Anatomy of these shares of the noise's SD adds 8% and 22% to a block's. The second holds where too few meet the first.
_PURE, _NEARLY_PURE, _ENOUGH_PURE = 0.4, 0.7, 40
_MAP_RANGE = (0.25, 4.0)  # around the level, or around the curve
_WIDEST_GRAIN = 8.0  # pixels. The iterations grow with its square


def _sample_on_lattice(
    probe_set: ProbeSet, lattice: SamplingLattice, value_properties: ValueProperties, workers: Workers
) -> BlockSample:
    has_next = probe_set.places[0] + 1 in probe_set.planes
    following = [probe_set.planes[place + 1] for place in probe_set.places] if has_next else []
    planes = workers.map(lattice.sample, [*probe_set.probes, *following])
    return sample_blocks(planes[: len(probe_set.places)], planes[len(probe_set.places) :], value_properties, workers)


def _at_own_grain(
    probe_set: ProbeSet, value_properties: ValueProperties, given: float | None, workers: Workers
) -> tuple[SamplingLattice, BlockSample, NetworkEstimate | None]:
    """A wide grain is read again with one sample for each grain, where it looks like any other noise."""
    shape = probe_set.probes[0].shape
    widest = float(np.clip(min(shape) / (BLOCK + 1), 1, _WIDEST_GRAIN))
    lattice = probe_set.fitted(
        SamplingLattice.at_grain(shape, given) if given else plain_lattice(probe_set.probes), BLOCK
    )
    sample = _sample_on_lattice(probe_set, lattice, value_properties, workers)
    if not len(sample.places):
        return lattice, sample, None
    found = estimate(sample, workers)
    for narrowest in () if given or lattice.repeats_pixels else (NARROWEST_GRAIN, 1.5):
        if min(found.grain, widest / lattice.grain) < narrowest:
            break
        wider = probe_set.fitted(
            SamplingLattice.at_grain(shape, round(min(lattice.grain * found.grain, widest), 2)), BLOCK
        )
        if len((again := _sample_on_lattice(probe_set, wider, value_properties, workers)).places):
            lattice, sample, found = wider, again, estimate(again, workers)
    return lattice, sample, found


def _of_complex_noise(found: NetworkEstimate, sample: BlockSample) -> NetworkEstimate:
    """A magnitude varies less than its complex noise does, most of all where it is dark."""
    level = found.level
    for _ in range(8):
        shares = sd_share(sample.means, level)
        level = found.level / float(np.median(shares[sample.is_tissue]))
    return found._replace(level=level, local=found.local * found.level / (shares * level))


def _on_grid(sample: BlockSample, values: Array, elsewhere: float) -> Array:
    grid = np.full(sample.shape, elsewhere, values.dtype)
    grid[*sample.places.T] = values
    return grid


def _noise_map_grid(sample: BlockSample, found: NetworkEstimate, curve: NoiseCurve | None) -> Array:
    """What the curve leaves unexplained.

    Anatomy can pass for stronger noise, so a busy block may claim little more than plain tissue has.
    """
    local = np.clip(found.local / np.exp(curve.log_at(sample.means)) if curve else found.local, *_MAP_RANGE)
    is_busy = found.anatomy > _PURE
    plain = local[sample.is_tissue & ~is_busy]
    most = 1.05 * (np.median(plain) if len(plain) >= _ENOUGH_PURE else 1)
    return smooth_grid(_on_grid(sample, np.where(is_busy, np.minimum(local, most), local), np.nan))


def _curve_on_grid(curve: NoiseCurve, planes: list[Array]) -> Array:
    """Its mean logarithm in each block. A closed block gets that of its neighbours."""
    logs = known_mean(curve.log_at(block_pixels(planes)))
    return np.where(np.isnan(logs), np.log(smooth_grid(np.exp(logs))), logs)


def _pure_sd(sample: BlockSample, found: NetworkEstimate) -> Array:
    is_whole = (sample.descriptions[:, OPEN] == 1) & (sample.descriptions[:, CLIPPED] < 0.7)
    anatomy = np.where(sample.is_tissue & is_whole, found.anatomy, np.inf)
    limit = np.clip(np.sort(anatomy)[:_ENOUGH_PURE][-1], _PURE, _NEARLY_PURE)
    return _on_grid(sample, np.where(anatomy <= limit, found.level * found.local, np.nan), np.nan)


def _without_noise(probe_set: ProbeSet, value_properties: ValueProperties, shape: tuple[int, ...]) -> NoiseModel:
    rows, width = probe_set.probes[0].shape
    block, probes = min(BLOCK, rows, width), dict(zip(probe_set.places, probe_set.probes, strict=True))
    none = np.full((len(probes), rows // block, width // block), np.nan)
    return NoiseModel(
        0.0,
        NoiseMap.uniform(shape),
        value_properties,
        probes,
        SamplingLattice.whole((rows, width)),
        none,
        block,
        probe_set.axis,
    )


def measure_noise(
    source: Source,
    workers: Workers,
    mask: Source | None = None,
    *,
    in_acquired_planes: bool = False,
    is_magnitude: bool = False,
    grain: float | None = None,
) -> NoiseModel:
    """The probes are stored planes, unless `in_acquired_planes`. DICOM MR counts as a magnitude in any case."""
    header, offset = source.header, source.hu_offset
    probe_set = ProbeSet(source, mask, acquired_axis(header, offset is not None) if in_acquired_planes else 0)
    is_magnitude |= header.modality == "MR" and not any(np.any(plane < 0) for plane in probe_set.probes)
    return _with_faint_share(*_measured(probe_set, header.shape, offset, is_magnitude, grain, workers), workers)


def measure_again(model: NoiseModel, planes: dict[int, Array], workers: Workers) -> NoiseModel:
    """In the same scan after filtering, as `measure_noise` would. `planes` are those of `model.planes_read`."""
    offset, is_magnitude = model.value_properties.offset, model.value_properties.is_magnitude
    probe_set, shape = ProbeSet.of(planes, list(model.probes), model.axis), tuple(map(len, model.field.positions))
    return _measured(probe_set, shape, offset, is_magnitude, None, workers)[0]


def measure_prepared(model: NoiseModel, source: Source, grain: float | None, workers: Workers) -> NoiseModel:
    """In the same places, and with what is known of the values. `source` is the scan after its preparations."""
    probe_set = ProbeSet.of(read_probes(source, None, model.axis, list(model.probes)), list(model.probes), model.axis)
    probe_set.close_fill(model.value_properties.alterations)
    return _with_faint_share(
        *_read_by_network(probe_set, source.header.shape, model.value_properties, grain, workers), workers
    )


def _with_faint_share(model: NoiseModel, detail: float, workers: Workers) -> NoiseModel:
    return replace(model, faint_share=faint_share(model, detail, workers)) if model.level else model


def _measured(
    probe_set: ProbeSet,
    shape: tuple[int, ...],
    offset: float | None,
    is_magnitude: bool,
    grain: float | None,
    workers: Workers,
) -> tuple[NoiseModel, float]:
    """With the share of the noise's SD that is as wide as fine anatomy."""
    kind, value_properties = non_scan_kind(probe_set.probes), ValueProperties.of(probe_set.probes, offset)
    probe_set.allow_for_alterations(None if offset is None else AIR + offset)
    value_properties = value_properties._replace(alterations=probe_set.alterations, is_magnitude=is_magnitude)
    if kind:
        caveat = Caveat(f"The image looks like a {kind}. Its values must not be averaged, so no noise was measured.")
        return replace(_without_noise(probe_set, value_properties, shape), not_a_scan=kind, caveats=(caveat,)), 0.0
    return _read_by_network(probe_set, shape, value_properties, grain, workers)


def _read_by_network(
    probe_set: ProbeSet,
    shape: tuple[int, ...],
    value_properties: ValueProperties,
    grain: float | None,
    workers: Workers,
) -> tuple[NoiseModel, float]:
    lattice, sample, found = _at_own_grain(probe_set, value_properties, grain, workers)
    if found is None or found.level < _NO_NOISE * value_properties.contrast:
        return _without_noise(probe_set, value_properties, shape), 0.0
    found = _of_complex_noise(found, sample) if value_properties.is_magnitude else found
    has_blocks = min(len(lattice.y), len(lattice.x)) >= BLOCK
    # In CT the noise follows the rays, and not the value.
    curve = (
        fit_curve(sample.means, found.local, found.level) if value_properties.offset is None and has_blocks else None
    )
    grid = _noise_map_grid(sample, found, curve)
    if curve:
        grid *= np.exp(_curve_on_grid(curve, workers.map(lattice.sample, probe_set.probes)))
    knots = Knots.of(grid, probe_set.axis, probe_set.places, lattice.y, lattice.x, BLOCK)
    model = replace(
        _without_noise(probe_set, value_properties, shape),
        level=found.level,
        bounds=found.bounds,
        field=NoiseMap.through(knots, shape),
        lattice=lattice,
        grain=lattice.grain,
        curve=curve,
        follows_brightness=curve is not None,
        correlation=found.correlation if shape[probe_set.axis] > 1 else (0.0, *found.correlation[1:]),
        whiteness=found.whiteness,
    )
    if has_blocks:
        model = replace(model, pure_sd=_pure_sd(sample, found))
    return replace(model, caveats=caveats_about(model, len(sample.places))), found.detail


def main_noise(source: Source, workers: Workers) -> NoiseModel:
    """What `info` reports: that of the first time point, or of the longest even run."""
    return measure_noise(max(independent_parts(source), key=lambda part: part.planes), workers, in_acquired_planes=True)
