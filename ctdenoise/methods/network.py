"""The network behind `learned`: its design, its weights, and what it is told about a scan.

The compiled kernel and the training code both follow this description.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.kernels.network_constants import FEATURES
from ctdenoise.methods.method import Scan

CONDITIONS = 9


class NetworkDesign(NamedTuple):
    channels: int
    # For each residual 3 × 3 layer: the channels that it takes from the plane below, and as many from that above.
    layers: tuple[int, ...]
    links: tuple[tuple[int, int, int], ...]  # from a voxel to its partner, as (z, y, x)
    steps: int

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of every array of weights, in the order of the file. A bias has a row for each condition."""
        kernels = {"read": (self.channels, FEATURES, 3, 3)}
        kernels |= {f"layer{k}": (self.channels, self.channels, 3, 3) for k in range(len(self.layers))}
        kernels["links"] = (4 * len(self.links), self.channels, 1, 1)
        shapes: dict[str, tuple[int, ...]] = {}
        for name, shape in kernels.items():
            shapes |= {name: shape, f"{name}_bias": (CONDITIONS, shape[0])}
        return shapes

    @property
    def multiply_adds(self) -> int:
        """For each voxel."""
        return sum(int(np.prod(shape)) for shape in self.shapes().values() if len(shape) == 4) // 4


@dataclass(frozen=True)
class Network:
    design: NetworkDesign
    weights: dict[str, Array]
    about: dict[str, Any] = field(default_factory=dict)  # its training


_IN_PLANE = tuple((0, far * y, far * x) for far in (1, 2) for y, x in ((0, 1), (1, 0), (1, 1), (1, -1)))
_BETWEEN_PLANES = ((1, 0, 0), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0), (2, 0, 0))
DESIGN = NetworkDesign(32, (4, 4, 0, 4, 4), _IN_PLANE + _BETWEEN_PLANES, 3)


def fresh_network(design: NetworkDesign, random: np.random.Generator) -> Network:
    weights = {}
    for name, shape in design.shapes().items():
        gain = 0.0 if len(shape) == 2 else 1.0 if name.startswith("read") else 0.1 if name.startswith("links") else 0.5
        weights[name] = (gain * random.standard_normal(shape) / math.sqrt(math.prod(shape[1:]))).astype(np.float32)
        if name.startswith("links") and len(shape) == 2:
            weights[name][-1] = -2.5  # so that it starts as a gentle blur
    return Network(design, weights)


def conditions(scan: Scan, level: float) -> Array:
    """What the biases depend on, each held within the range of the training. The last is a constant."""
    along_z, *in_plane = scan.measured.correlation
    is_ct = scan.is_ct
    return np.array(
        [
            0.0 if scan.planar else np.clip(np.log(scan.slice_step / scan.pixel), -1, 2.3) - 0.7,
            0.0 if scan.planar else (np.clip(along_z, 0, 0.9) - 0.3) * 3,
            1.0 if scan.planar else 0.0,
            np.clip(np.log(level / (0.05 * scan.measured.contrast)), -1.6, 1.2),
            (np.clip(np.mean(in_plane), 0, 0.75) - 0.35) * 4,
            (min(scan.measured.whiteness, 1.0) - 0.45) * 3,
            3 * np.clip(np.log(scan.pixel / 0.8), -0.5, 0.4) if is_ct else 0.0,
            0.0 if is_ct else 1.0,
            1.0,
        ],
        np.float32,
    )
