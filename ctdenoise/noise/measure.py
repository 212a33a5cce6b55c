"""Measure a scan's noise: choose the probes, see how they were altered, and let the network read them."""

from dataclasses import replace

import numpy as np

from ctdenoise.image.source import Source, independent_parts
from ctdenoise.image.volume import Array
from ctdenoise.noise.caveats import caveats_about
from ctdenoise.noise.detail import faint_share
from ctdenoise.noise.estimate import NetworkEstimate, estimate
from ctdenoise.noise.featureless import may_be_fine_material
from ctdenoise.noise.features import BLOCK, CLIPPED, OPEN
from ctdenoise.noise.lattice import NARROWEST_GRAIN, SamplingLattice, plain_lattice
from ctdenoise.noise.model import Caveat, NoiseModel, ValueProperties
from ctdenoise.noise.noise_map import NoiseMap, smooth_grid
from ctdenoise.noise.non_scans import non_scan_kind
from ctdenoise.noise.probe_set import ProbeSet, contrast_of
from ctdenoise.noise.probes import acquired_axis
from ctdenoise.noise.rician import sd_share
from ctdenoise.noise.sampling import BlockSample, sample_blocks
from ctdenoise.system.resources import Workers

_CT_CONTRAST, _AIR = 1000.0, -1000.0
_NO_NOISE = 2e-5  # of the contrast
# Anatomy of these shares of the noise's SD adds 8% and 22% to a block's. The second holds where too few meet the first.
_PURE, _NEARLY_PURE, _ENOUGH_PURE = 0.4, 0.7, 40
_MAP_GAIN = 1.1  # smoothing the map flattens it, and the network leans towards the level
_LEAST_IN_MATERIAL = 0.03  # the share of what looks like noise that is taken as sure to be noise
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


def _noise_map_grid(sample: BlockSample, found: NetworkEstimate) -> Array:
    """Anatomy can pass for stronger noise, so a busy block may claim little more than plain tissue has."""
    local, is_busy = found.local**_MAP_GAIN, found.anatomy > _NEARLY_PURE
    plain = local[sample.is_tissue & ~is_busy]
    most = 1.05 * (np.median(plain) if len(plain) >= _ENOUGH_PURE else 1)
    return np.clip(smooth_grid(_on_grid(sample, np.where(is_busy, np.minimum(local, most), local), np.nan)), 0.25, 4)


def _is_pure(sample: BlockSample, found: NetworkEstimate) -> Array:
    is_whole = (sample.descriptions[:, OPEN] == 1) & (sample.descriptions[:, CLIPPED] < 0.7)
    anatomy = np.where(sample.is_tissue & is_whole, found.anatomy, np.inf)
    limit = np.clip(np.sort(anatomy)[:_ENOUGH_PURE][-1], _PURE, _NEARLY_PURE)
    return _on_grid(sample, anatomy <= limit, False)


def _without_noise(probe_set: ProbeSet, value_properties: ValueProperties, shape: tuple[int, ...]) -> NoiseModel:
    rows, width = probe_set.probes[0].shape
    block, probes = min(BLOCK, rows, width), dict(zip(probe_set.places, probe_set.probes, strict=True))
    none = np.zeros((len(probes), rows // block, width // block), bool)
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
    is_in_pairs: bool = False,
) -> NoiseModel:
    """The probes are stored planes, unless `in_acquired_planes`. DICOM MR counts as a magnitude in any case.

    With `is_in_pairs`, a plane is the neighbour only of the other one in its pair.
    """
    header, offset = source.header, source.hu_offset
    probe_set = ProbeSet(
        source, mask, acquired_axis(header, offset is not None) if in_acquired_planes else 0, is_in_pairs
    )
    kind, contrast = non_scan_kind(probe_set.probes), contrast_of(probe_set.probes) if offset is None else _CT_CONTRAST
    probe_set.allow_for_alterations(None if offset is None else _AIR + offset)
    is_magnitude |= header.modality == "MR" and not any(np.any(plane < 0) for plane in probe_set.probes)
    value_properties = ValueProperties(offset, contrast, probe_set.alterations, is_magnitude)
    if kind:
        caveat = Caveat(f"The image looks like a {kind}. Its values must not be averaged, so no noise was measured.")
        return replace(_without_noise(probe_set, value_properties, header.shape), not_a_scan=kind, caveats=(caveat,))
    lattice, sample, found = _at_own_grain(probe_set, value_properties, grain, workers)
    if found is None or found.level < _NO_NOISE * contrast:
        return _without_noise(probe_set, value_properties, header.shape)
    found = _of_complex_noise(found, sample) if is_magnitude else found
    grid = _noise_map_grid(sample, found)
    model = replace(
        _without_noise(probe_set, value_properties, header.shape),
        level=found.level,
        bounds=found.bounds,
        field=NoiseMap.over(grid, header.shape, probe_set.axis, (probe_set.places, lattice.y, lattice.x), BLOCK),
        lattice=lattice,
        correlation=found.correlation if header.shape[probe_set.axis] > 1 else (0.0, *found.correlation[1:]),
        whiteness=found.whiteness,
    )
    if min(len(lattice.y), len(lattice.x)) >= BLOCK:
        model = replace(model, is_pure=_is_pure(sample, found))
    if may_be_fine_material(model):
        model = replace(model, bounds=(min(_LEAST_IN_MATERIAL, found.bounds[0]), found.bounds[1]))
    return replace(
        model, caveats=caveats_about(model, len(sample.places)), faint_share=faint_share(model, found.detail, workers)
    )


def main_noise(source: Source, workers: Workers) -> NoiseModel:
    """What `info` reports: that of the first time point, or of the longest even run."""
    return measure_noise(max(independent_parts(source), key=lambda part: part.planes), workers, in_acquired_planes=True)
