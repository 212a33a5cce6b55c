"""Lower the network's loss, a batch of patches at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctdenoise.image.volume import Array
from ctdenoise.methods.network import Network
from ctdenoise.training.cases import Case
from ctdenoise.training.model import Patches, filtered
from ctdenoise.training.patches import draw_patch

BATCH = 4
# On what was removed, averaged over a lesion's width. Without it the network buys its error with faint lesions.
LESION_WEIGHT = 7.0
_MATRIX_RATE, _OTHER_RATE, _DECAY, _MOMENTUM = 0.008, 2e-3, 0.03, 0.95
_WARM_UP = 100  # steps


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Roughly the nearest orthogonal matrix, by a Newton-Schulz iteration, as in the Muon optimiser."""
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * square @ square - 4.775 * square) @ matrix
    return matrix


def _precision(device: torch.device) -> torch.dtype:
    """bfloat16 only where the hardware has it; emulated, it is slower."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float32
    return torch.bfloat16 if getattr(torch.cpu, "_is_avx512_bf16_supported", bool)() else torch.float32


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Conductances near 0 would otherwise become subnormal numbers, which are slow."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(before)


class Trainer:
    """Muon moves the convolutions, and Adam the rest."""

    def __init__(self, network: Network, seed: int, rate: float = 1.0) -> None:
        self._design, self._seed, self._rate, self.steps = network.design, seed, rate, 0
        self.device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self._precision = _precision(self.device)
        self._weights = {
            name: torch.tensor(array, device=self.device, requires_grad=True) for name, array in network.weights.items()
        }
        self._momentum, self._power = (
            {name: torch.zeros_like(weight) for name, weight in self._weights.items()} for _ in range(2)
        )

    @property
    def network(self) -> Network:
        return Network(self._design, {name: each.detach().cpu().numpy().copy() for name, each in self._weights.items()})

    def _moments(self) -> dict[str, Tensor]:
        groups = {"momentum": self._momentum, "power": self._power}
        return {f"{kind} of {name}": each for kind, group in groups.items() for name, each in group.items()}

    @property
    def optimiser_state(self) -> dict[str, Array]:
        return {name: each.cpu().numpy() for name, each in self._moments().items()}

    def restore(self, network: Network, optimiser_state: dict[str, Array], steps: int) -> None:
        self.steps, saved = steps, network.weights | optimiser_state
        for name, each in (self._weights | self._moments()).items():
            each.detach().copy_(torch.from_numpy(saved[name]))

    def _loss(self, cases: list[Case]) -> Tensor:
        def batched(values: Any) -> Tensor:
            array = np.array(values)
            return torch.from_numpy(array if array.dtype == bool else array.astype(np.float32)).to(self.device)

        random = np.random.default_rng([self._seed, self.steps])
        *columns, blurs = zip(
            *(draw_patch(cases[k], random) for k in random.integers(len(cases), size=BATCH)), strict=True
        )
        image, context, conditions, is_planar, truth, share, gauge, of_insert, of_lesions = map(batched, columns)
        removed = image - filtered(
            self._design, self._weights, Patches(image, context, conditions, is_planar), self._precision
        )
        # Only `share` of the noise is known. Taking off that share of what was removed must give the scan, so
        # the filter itself learns to remove the scan's own noise too.
        error = (image - share[:, None, None, None] * removed - truth) ** 2
        along_z, along_y, along_x = map(batched, zip(*blurs, strict=True))
        coarse = (along_z @ (along_y[:, None] @ removed @ along_x[:, None].mT).flatten(2)).view(removed.shape)
        voxels = 1, 2, 3
        fidelity = error.mean(voxels) + LESION_WEIGHT * of_lesions * (coarse**2).mean(voxels)
        lost = (gauge * removed).sum(voxels)
        return (torch.log(fidelity + 1e-4) + of_insert * functional.huber_loss(lost, 0 * lost, "none", 0.5)).mean()

    def step(self, cases: list[Case], done: float) -> float:
        """`done` is the share of the whole run that has passed. Returns the loss."""
        loss = self._loss(cases)
        slopes = torch.autograd.grad(loss, list(self._weights.values()))
        size = float(torch.stack([slope.norm() for slope in slopes]).norm())
        self.steps += 1
        if not np.isfinite(size):
            return float("nan")
        rate, clipping = self._rate * min(1, self.steps / _WARM_UP) * max(0.0, 1 - done), min(1, 1 / (size + 1e-12))
        with torch.no_grad():
            for (name, weight), slope in zip(self._weights.items(), slopes, strict=True):
                slope, momentum, power = slope * clipping, self._momentum[name], self._power[name]
                momentum.lerp_(slope, 1 - _MOMENTUM)
                if weight.shape[-2:] == (3, 3):
                    move = _orthogonalised(slope.lerp(momentum, _MOMENTUM).flatten(1)).reshape(weight.shape)
                    weight.sub_(move + _DECAY * weight, alpha=rate * _MATRIX_RATE)
                else:
                    power.lerp_(slope**2, 0.01)
                    weight.addcdiv_(momentum, (power / (1 - 0.99**self.steps)).sqrt() + 1e-9, value=-rate * _OTHER_RATE)
        return float(loss.detach())
