"""The learned filter in PyTorch, for patches with no closed voxel."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctdenoise.kernels.network_constants import SOFT_LIMIT
from ctdenoise.methods.network import NetworkDesign
from ctdenoise.training.diffusion import diffuse

Weights = dict[str, Tensor]


class Patches(NamedTuple):
    """Each is (patches, z, y, x), with even sides."""

    image: Tensor  # in noise SDs
    context: Tensor  # (patches, z, 2, y / 2, x / 2): the tissue and the logarithm of the noise map
    conditions: Tensor  # (patches, conditions)
    is_planar: Tensor  # (patches,)


@lru_cache(maxsize=64)
def _open_links(
    links: tuple[tuple[int, ...], ...], shape: tuple[int, ...], planar: tuple[bool, ...], device: Any
) -> Tensor:
    """(links, voxels): 1 where the partner lies in the same patch, or for a planar one in the same plane."""
    flags = np.ones((len(links), len(planar), *shape), np.float32)
    for own, link in zip(flags, links, strict=True):
        for places, offset, size in zip(np.indices(shape), link, shape, strict=True):
            own *= (places + offset >= 0) & (places + offset < size)
        own[np.array(planar) & (link[0] != 0)] = 0
    return torch.from_numpy(flags).flatten(1).to(device)


def _features(planes: Tensor, context: Tensor, below: Tensor, above: Tensor) -> Tensor:
    cells = functional.pixel_unshuffle(planes[:, None], 2)
    mean = cells.mean(1, keepdim=True)
    east, south = functional.pad(mean.diff(dim=3), (0, 1)), functional.pad(mean.diff(dim=2), (0, 0, 0, 1))
    rises = torch.cat(
        [cells - mean, east, south, cells.index_select(0, below) - cells, cells.index_select(0, above) - cells], 1
    )
    return torch.cat([rises * torch.rsqrt(1 + rises * rises * SOFT_LIMIT**-2), context], 1)


def filtered(
    design: NetworkDesign, weights: Weights, patches: Patches, precision: torch.dtype = torch.float32
) -> Tensor:
    """`precision` is that of the layers. The diffusion is always in the image's."""
    image, (count, depth, rows, width) = patches.image, patches.image.shape
    is_deep = ~patches.is_planar[:, None]
    z, first = torch.arange(depth, device=image.device), depth * torch.arange(count, device=image.device)[:, None]
    below, above = (((z + side * is_deep).clamp(0, depth - 1) + first).flatten() for side in (-1, 1))
    conditions = patches.conditions.repeat_interleave(depth, 0)

    def bias(name: str) -> Tensor:
        return (conditions @ weights[f"{name}_bias"]).to(precision)

    def convolve(name: str, planes: Tensor) -> Tensor:
        kernel = weights[name].to(precision).contiguous(memory_format=torch.channels_last)
        planes = planes.to(precision).contiguous(memory_format=torch.channels_last)
        return functional.conv2d(planes, kernel, padding=1) + bias(name)[..., None, None]

    hidden = convolve("read", _features(image.flatten(0, 1), patches.context.flatten(0, 1), below, above))
    for k, borrowed in enumerate(design.layers):
        active = functional.relu(hidden)
        if borrowed:
            low, high, rest = active.permute(0, 2, 3, 1).split([borrowed, borrowed, design.channels - 2 * borrowed], 3)
            active = torch.cat([low.index_select(0, below), high.index_select(0, above), rest], 3).permute(0, 3, 1, 2)
        hidden = hidden + convolve(f"layer{k}", active)
    # Each link has four outputs, one for each pixel of a cell.
    powers = weights["links"].flatten(1).to(precision) @ hidden.permute(0, 2, 3, 1).flatten(0, 2).T
    powers = powers.view(len(powers), count * depth, -1) + bias("links").T[..., None]
    powers = functional.pixel_shuffle(powers.view(len(design.links), 4, -1, width // 2), 2).flatten(1)
    is_open = _open_links(design.links, (depth, rows, width), tuple(patches.is_planar.tolist()), image.device)
    offsets = [(dz * rows + dy) * width + dx for dz, dy, dx in design.links]
    return diffuse(image.flatten(), powers, is_open, offsets, design.steps).view(image.shape)
