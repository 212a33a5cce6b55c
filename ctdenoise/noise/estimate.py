"""Ask the network about a sample of blocks, a group at a time, and join its answers."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.features import normalised_features
from ctdenoise.noise.network import GROUP, GroupOutputs, predict
from ctdenoise.noise.sampling import BlockSample
from ctdenoise.system.resources import Workers

_GROUPS_AT_ONCE = 8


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


def estimate(sample: BlockSample, workers: Workers) -> NetworkEstimate:
    """The sample has at least one block."""

    def ask(groups: Array) -> tuple[Array, Array]:
        inputs, unit = normalised_features(sample.descriptions[groups])
        of_groups, of_blocks = predict(inputs)
        of_groups[:, :3] += unit[:, None]
        return of_groups, of_blocks

    groups = _groups(sample.is_tissue)
    answers = workers.map(ask, np.array_split(groups, -(-len(groups) // _GROUPS_AT_ONCE)))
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
