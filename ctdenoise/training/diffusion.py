"""Diffusion along links, in PyTorch. Its gradient is written out, which halves the cost of a training step.

Volumes are flat, so a link is one offset. A link that would cross a border has the conductance 0.
"""

from typing import Any

import torch
from torch import Tensor


def _step(image: Tensor, weights: list[Tensor], offsets: list[int]) -> Tensor:
    result = image.clone()
    for weight, offset in zip(weights, offsets, strict=True):
        flux = (image[offset:] - image[:-offset]).mul_(weight)
        result[:-offset].add_(flux)
        result[offset:].sub_(flux)
    return result


class _Diffusion(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, image: Tensor, powers: Tensor, is_open: Tensor, offsets: list[int], steps: int) -> Tensor:
        sums, links, weights = torch.ones_like(image), [], []
        for power, flags, offset in zip(powers, is_open, offsets, strict=True):
            power = power[:-offset].to(image.dtype)
            link = power.clamp(max=0).exp_().add_(power.clamp(min=0)).mul_(flags[:-offset])
            sums[:-offset].add_(link)
            sums[offset:].add_(link)
            links.append(link)
        for link, offset in zip(links, offsets, strict=True):
            weights.append(link / torch.maximum(sums[:-offset], sums[offset:]))
        images = [image]
        for _ in range(steps):
            images.append(_step(images[-1], weights, offsets))
        context.kept = sums, links, weights, images[:-1], offsets, powers.dtype
        return images[-1]

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        (sums, links, weights, images, offsets, precision), slope = context.kept, slopes[0]
        of_links, of_sums = [torch.zeros_like(link) for link in links], torch.zeros_like(sums)
        for image in reversed(images):
            for of_link, offset in zip(of_links, offsets, strict=True):
                of_link.addcmul_(image[offset:] - image[:-offset], slope[:-offset] - slope[offset:])
            slope = _step(slope, weights, offsets)  # a step is symmetric, so it is its own adjoint
        for of_link, weight, offset in zip(of_links, weights, offsets, strict=True):
            near, far = sums[:-offset], sums[offset:]
            of_larger = of_link.div_(torch.maximum(near, far)) * weight
            of_near = (near - far).sign_().clamp_(min=0).mul_(of_larger)
            of_sums[:-offset].sub_(of_near)
            of_sums[offset:].sub_(of_larger.sub_(of_near))
        of_powers = sums.new_zeros((len(links), len(sums)), dtype=precision)
        for of_power, of_link, link, offset in zip(of_powers, of_links, links, offsets, strict=True):
            of_power[:-offset] = of_link.add_(of_sums[:-offset]).add_(of_sums[offset:]).mul_(link.clamp(max=1))
        return slope, of_powers, None, None, None


def diffuse(image: Tensor, powers: Tensor, is_open: Tensor, offsets: list[int], steps: int) -> Tensor:
    """`image` is (voxels,). `powers` and `is_open` are (links, voxels).

    A conductance is exp(power) below 0, and 1 + power above.
    """
    return _Diffusion.apply(image, powers, is_open, offsets, steps)
