"""The noise as release 0.3.0 measured it, with that release's network."""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.legacy.block_features import BLOCK, BlockSample, normalised_features, sample_blocks
from ctdenoise.legacy.planes import (
    NARROWEST_GRAIN,
    Array,
    SamplingLattice,
    plain_lattice,
    sd_share,
    single_thread_matmul,
    smooth_grid,
)
from ctdenoise.legacy.probes import Found, Image, ProbeSet, ValueProperties, value_properties_of

GROUP = 96  # blocks, at most
_GROUPS_AT_ONCE = 8
LABEL_MAP, WRAPPED_PHASE = "label map", "wrapped phase image"
_FEW_LABELS = 12
_MOST_PAIRS = 200_000
_NO_NOISE = 2e-5  # of the contrast
# Anatomy of these shares of the noise's SD adds 8% and 22% to a block's. The second holds where too few meet the first.
_PURE, _NEARLY_PURE, _ENOUGH_PURE = 0.4, 0.7, 40
_MAP_GAIN = 1.1  # smoothing the map flattens it, and the network leans towards the level
_WIDEST_GRAIN = 8.0  # pixels. The iterations grow with its square


class GroupOutputs(NamedTuple):
    """The columns of what the network says of a group. The texture is that of the noise in tissue."""

    low: Any  # the three quantiles of the level's logarithm, over the group's unit
    level: Any
    high: Any
    grain: Any  # its logarithm, which is negative for fine noise
    along_z: Any
    down: Any
    across: Any
    whiteness: Any  # its logarithm
    detail: Any  # the logarithm of the share of the SD that is as wide as fine anatomy


@cache
def _weights() -> dict[str, Array]:
    with np.load(Path(__file__).with_name("version_3.npz")) as stored:
        return {name: each.astype(np.float32) for name, each in stored.items()}


def forward(
    weights: Mapping[str, Any], inputs: Any, times: Callable[[Any, Any], Any], softmax: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """For each group, the columns of `GroupOutputs`. For each block, the logarithms of its noise over the level,
    and of its anatomy over its noise."""

    def layer(name: str, values: Any) -> Any:
        return times(values, weights[name][:-1]) + weights[name][-1]

    blocks, summary = layer("read", inputs).clip(0), 0.0
    for k in (0, 1):
        blocks = blocks + layer(f"mix{k}", layer(f"look{k}", blocks).clip(0))
        pooled = softmax(layer(f"weigh{k}", blocks).swapaxes(1, 2)) @ blocks
        summary = summary + layer(f"sum{k}", pooled.reshape(len(pooled), -1)).clip(0)
        summary = summary + layer(f"think{k}", summary).clip(0)
        blocks = (blocks + layer(f"tell{k}", summary)[:, None]).clip(0)
    return layer("answers", summary), layer("blocks", blocks)


def _softmax(scores: Array) -> Array:
    powers = np.exp(scores - scores.max(-1, keepdims=True))
    return np.asarray(powers / powers.sum(-1, keepdims=True))


class NetworkEstimate(NamedTuple):
    level: float
    bounds: tuple[float, float]  # over the level
    grain: float
    correlation: tuple[float, float, float]
    whiteness: float
    detail: float  # the share of the SD that is as wide as fine anatomy
    local: Array  # for each block: its noise over the level
    anatomy: Array  # for each block: the SD of its anatomy over that of its noise


def _groups(is_tissue: Array) -> Array:
    """Indices of the blocks. Each group gets its share of the tissue, from all over the scan."""
    shuffled = np.argsort(np.arange(len(is_tissue)) * (5**0.5 - 1) / 2 % 1)
    order = shuffled[np.argsort(~is_tissue[shuffled], kind="stable")]
    count = -(-len(order) // GROUP)
    return np.resize(order, (-(-len(order) // count), count)).T


def _four_digits(value: float) -> float:
    return round(float(value), 4)


def estimate(sample: BlockSample) -> NetworkEstimate:
    """The sample has at least one block."""

    def ask(groups: Array) -> tuple[Array, Array]:
        inputs, unit = normalised_features(sample.descriptions[groups])
        of_groups, of_blocks = forward(_weights(), inputs, single_thread_matmul, _softmax)
        of_groups[:, :3] += unit[:, None]
        return of_groups, of_blocks

    groups = _groups(sample.is_tissue)
    answers = map(ask, np.array_split(groups, -(-len(groups) // _GROUPS_AT_ONCE)))
    of_groups, in_groups = map(np.concatenate, zip(*answers, strict=True))
    of_blocks = np.empty((len(sample.places), 2), np.float32)
    of_blocks[groups] = np.exp(in_groups)
    found = GroupOutputs(*np.median(of_groups, axis=0).astype(float))
    along_z, down, across = map(_four_digits, np.clip([found.along_z, found.down, found.across], -0.9, 0.99))
    return NetworkEstimate(
        float(np.exp(found.level) * sample.scale.contrast),
        (_four_digits(np.exp(min(0, found.low - found.level))), _four_digits(np.exp(max(0, found.high - found.level)))),
        float(np.exp(found.grain)),
        (along_z, down, across),
        _four_digits(np.exp(found.whiteness)),
        float(np.exp(found.detail)),
        *of_blocks.T,
    )


def _neighbours(planes: list[Array]) -> tuple[Array, Array]:
    """Pairs along some rows and columns."""
    planes = planes[:: -(-len(planes) // 4)]
    step = max(1, 2 * planes[0].size * len(planes) // _MOST_PAIRS)
    lines = [each[::step] for plane in planes for each in (plane, plane.T)]
    first, second = (np.concatenate([each[:, side].ravel() for each in lines]) for side in (np.s_[:-1], np.s_[1:]))
    is_known = ~np.isnan(first) & ~np.isnan(second)
    return first[is_known], second[is_known]


def _is_label_map(first: Array, second: Array) -> bool:
    """Whole numbers that mostly repeat their neighbour's, and otherwise jump, or have very few values."""
    if not np.array_equal(first, np.rint(first)) or not 0.5 < np.mean(first == second) < 1:
        return False
    values, counts = np.unique(first, return_counts=True)
    background = values[counts.argmax()]
    is_inside = (first != background) & (second != background)
    repeats = np.mean((first == second)[is_inside]) if is_inside.any() else 0.0
    # The steps of a smooth scan that was rounded lead to the next value.
    steps = abs(first - second)[first != second]
    return bool((len(values) <= _FEW_LABELS and repeats > 0.5) or (repeats > 0.75 and np.mean(steps == 1) < 0.5))


def _is_wrapped(first: Array, second: Array) -> bool:
    """The values fill their range to both ends with no pile there, and neighbours leap from one end to the other."""
    low, span = first.min(), np.ptp(first.astype(float))
    shares = (first - low) / span
    ends = [np.mean((distance > 0.001) & (distance < 0.03)) for distance in (shares, 1 - shares)]
    if min(ends) < 0.001 or max(np.mean(shares == 0), np.mean(shares == 1)) > 0.5 * min(ends) + 0.002:
        return False
    # Two materials with sharp edges leap too, but a phase also passes through all the values between.
    if np.histogram(shares, 8, (0, 1))[0].min() < 0.2 * min(ends) * len(shares):
        return False
    leaps = abs(first - second) / span
    longest, long = np.count_nonzero(leaps > 0.9), np.count_nonzero((leaps > 0.8) & (leaps <= 0.9))
    # Between unrelated values, as in a phase image's background, the longest leaps are a third as many as the long.
    is_turn = np.isclose(span, [2 * np.pi, 2000 * np.pi, 360, 4095, 8191], rtol=0.003, atol=0).any()
    return bool(longest >= 20 and (is_turn or longest > long / 3 + 5 * np.sqrt(longest)))


def non_scan_kind(planes: list[Array]) -> str | None:
    first, second = _neighbours(planes)
    if first.size < 100 or first.min() == first.max():
        return None
    return LABEL_MAP if _is_label_map(first, second) else WRAPPED_PHASE if _is_wrapped(first, second) else None


def _sample_on_lattice(probe_set: ProbeSet, lattice: SamplingLattice, value_properties: ValueProperties) -> BlockSample:
    has_next = probe_set.places[0] + 1 in probe_set.planes
    following = [probe_set.planes[place + 1] for place in probe_set.places] if has_next else []
    planes = list(map(lattice.sample, [*probe_set.probes, *following]))
    return sample_blocks(planes[: len(probe_set.places)], planes[len(probe_set.places) :], value_properties)


def _at_own_grain(
    probe_set: ProbeSet, value_properties: ValueProperties, given: float | None
) -> tuple[SamplingLattice, BlockSample, NetworkEstimate | None]:
    """A wide grain is read again with one sample for each grain, where it looks like any other noise."""
    shape = probe_set.probes[0].shape
    widest = float(np.clip(min(shape) / (BLOCK + 1), 1, _WIDEST_GRAIN))
    lattice = probe_set.fitted(
        SamplingLattice.at_grain(shape, given) if given else plain_lattice(probe_set.probes), BLOCK
    )
    sample = _sample_on_lattice(probe_set, lattice, value_properties)
    if not len(sample.places):
        return lattice, sample, None
    found = estimate(sample)
    for narrowest in () if given or lattice.repeats_pixels else (NARROWEST_GRAIN, 1.5):
        if min(found.grain, widest / lattice.grain) < narrowest:
            break
        wider = probe_set.fitted(
            SamplingLattice.at_grain(shape, round(min(lattice.grain * found.grain, widest), 2)), BLOCK
        )
        if len((again := _sample_on_lattice(probe_set, wider, value_properties)).places):
            lattice, sample, found = wider, again, estimate(again)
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


def measure_as_version_3(image: Image, grain: float | None) -> Found:
    probe_set = ProbeSet(image)
    kind, values = non_scan_kind(probe_set.probes), value_properties_of(probe_set, image)
    nothing = Found(values, SamplingLattice.whole(probe_set.probes[0].shape), probe_set.places)
    if kind:
        return nothing
    lattice, sample, found = _at_own_grain(probe_set, values, grain)
    if found is None or found.level < _NO_NOISE * values.contrast:
        return nothing
    found = _of_complex_noise(found, sample) if values.is_magnitude else found
    correlation = found.correlation if image.shape[image.axis] > 1 else (0.0, *found.correlation[1:])
    grid = _noise_map_grid(sample, found)
    return Found(
        values, lattice, probe_set.places, found.level, grid, BLOCK, correlation, found.whiteness, found.bounds
    )
