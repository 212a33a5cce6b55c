"""A small network that reads a group of blocks together, and tells their noise from their anatomy.

Each round looks at every block, then sums up the group with weights of its own choice, and tells the next round
what it found. So a few plain blocks can show how much of the busy ones is noise. Training runs this same code on
PyTorch's tensors.
"""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import single_thread_matmul
from ctdenoise.noise.features import FEATURES

WEIGHTS_FILE = Path(__file__).with_name("network.npz")
GROUP = 96  # blocks, at most
QUANTILES = (0.025, 0.5, 0.975)
_WIDTH, _HEADS, _WIDE = 64, 4, 128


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


def layer_shapes() -> dict[str, tuple[int, int]]:
    """Of each layer's matrix. A last row holds its bias."""
    sizes = {"read": (FEATURES, _WIDTH), "blocks": (_WIDTH, 2), "answers": (_WIDE, len(GroupOutputs._fields))}
    for k in (0, 1):
        sizes |= {f"look{k}": (_WIDTH, _WIDTH), f"mix{k}": (_WIDTH, _WIDTH), f"weigh{k}": (_WIDTH, _HEADS)}
        sizes |= {f"sum{k}": (_HEADS * _WIDTH, _WIDE), f"think{k}": (_WIDE, _WIDE), f"tell{k}": (_WIDE, _WIDTH)}
    return {name: (rows + 1, columns) for name, (rows, columns) in sizes.items()}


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


@cache
def shipped_weights() -> dict[str, Array]:
    with np.load(WEIGHTS_FILE) as stored:
        return {name: stored[name].astype(np.float32) for name in layer_shapes()}


def _softmax(scores: Array) -> Array:
    powers = np.exp(scores - scores.max(-1, keepdims=True))
    return np.asarray(powers / powers.sum(-1, keepdims=True))


def predict(inputs: Array, weights: Mapping[str, Array] | None = None) -> tuple[Array, Array]:
    return forward(weights or shipped_weights(), inputs, single_thread_matmul, _softmax)
