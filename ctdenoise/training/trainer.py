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
_OF_MUON, _OF_ADAM = {"momentum": "momentum_buffer"}, {"momentum": "exp_avg", "power": "exp_avg_sq"}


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
        self._shapes = {name: array.shape for name, array in network.weights.items()}
        is_matrix = {name: shape[-2:] == (3, 3) for name, shape in self._shapes.items()}
        self._leaves = {  # Muon takes only matrices
            name: torch.tensor(array.reshape(len(array), -1), device=self.device, requires_grad=True)
            for name, array in network.weights.items()
        }
        matrices, others = ([self._leaves[name] for name in is_matrix if is_matrix[name] == k] for k in (True, False))
        muon = torch.optim.Muon(matrices, _MATRIX_RATE, _DECAY, _MOMENTUM)
        adam = torch.optim.Adam(others, _OTHER_RATE, (_MOMENTUM, 0.99), 1e-9)
        self._optimisers = muon, adam
        self._states = {name: (muon if is_matrix[name] else adam).state[leaf] for name, leaf in self._leaves.items()}
        # By the names that a checkpoint has for them.
        self._moments = {
            f"{kind} of {name}": (name, key)
            for name in self._leaves
            for kind, key in (_OF_MUON if is_matrix[name] else _OF_ADAM).items()
        }

    def _as_array(self, name: str, tensor: Tensor) -> Array:
        return np.array(tensor.detach().cpu().numpy().reshape(self._shapes[name]))

    @property
    def network(self) -> Network:
        return Network(self._design, {name: self._as_array(name, leaf) for name, leaf in self._leaves.items()})

    @property
    def optimiser_state(self) -> dict[str, Array]:
        return {saved: self._as_array(name, self._states[name][key]) for saved, (name, key) in self._moments.items()}

    def restore(self, network: Network, optimiser_state: dict[str, Array], steps: int) -> None:
        self.steps = steps
        for name, leaf in self._leaves.items():
            leaf.detach().copy_(torch.from_numpy(network.weights[name]).view_as(leaf))
            self._states[name]["step"] = torch.tensor(float(steps))
        for saved, (name, key) in self._moments.items():
            self._states[name][key] = torch.tensor(optimiser_state[saved], device=self.device).view_as(
                self._leaves[name]
            )

    def _loss(self, cases: list[Case]) -> Tensor:
        def batched(values: Any) -> Tensor:
            array = np.array(values)
            return torch.from_numpy(array if array.dtype == bool else array.astype(np.float32)).to(self.device)

        random = np.random.default_rng([self._seed, self.steps])
        *columns, blurs = zip(
            *(draw_patch(cases[k], random) for k in random.integers(len(cases), size=BATCH)), strict=True
        )
        image, context, conditions, is_planar, truth, share, gauge, of_insert, of_lesions = map(batched, columns)
        weights = {name: leaf.view(self._shapes[name]) for name, leaf in self._leaves.items()}
        removed = image - filtered(
            self._design, weights, Patches(image, context, conditions, is_planar), self._precision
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
        for optimiser in self._optimisers:
            optimiser.zero_grad()
        torch.autograd.backward(loss)
        self.steps += 1
        if not torch.nn.utils.clip_grad_norm_(self._leaves.values(), 1.0).isfinite():
            return float("nan")
        rate = self._rate * min(1, self.steps / _WARM_UP) * max(0.0, 1 - done)
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = rate * optimiser.defaults["lr"]
            optimiser.step()
        return float(loss.detach())
