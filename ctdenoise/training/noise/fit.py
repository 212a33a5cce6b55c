"""Fit the noise network with PyTorch, which only this file needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ctdenoise.image.volume import Array
from ctdenoise.noise.features import normalised_features
from ctdenoise.noise.network import GROUP, QUANTILES, forward, layer_shapes
from ctdenoise.training.noise.examples import Examples

_BLOCKS_IN_BATCH, _RATE, _DECAY = 4096, 3e-3, 0.05
_GROUP_SIZES = (4, 12, 32, 64, 64, GROUP, GROUP, GROUP)
# Of each answer's absolute error. A quantile in the tail has little loss of its own, and matters most.
_WEIGHTS = torch.tensor([8.0, 2.0, 3.0, 1.5, 0.6, 0.6, 0.6, 0.3, 0.6])
_SHARES = torch.tensor([*QUANTILES, *[0.5] * 6])


def _batch(examples: Examples, random: np.random.Generator) -> tuple[Any, Any, Any]:
    size = random.choice(_GROUP_SIZES)
    scenes = random.integers(len(examples.of_groups), size=min(128, _BLOCKS_IN_BATCH // size))
    blocks = scenes[:, None], (random.integers(GROUP) + np.arange(size)) % GROUP
    inputs, unit = normalised_features(examples.descriptions[blocks])
    of_groups = examples.of_groups[scenes]
    of_groups[:, : len(QUANTILES)] -= unit[:, None]
    return torch.from_numpy(inputs), torch.from_numpy(of_groups), torch.from_numpy(examples.of_blocks[blocks])


def _loss(weights: dict[str, Any], inputs: Any, of_groups: Any, of_blocks: Any) -> Any:
    answers, local = forward(weights, inputs, torch.matmul, lambda scores: scores.softmax(-1))
    errors = of_groups - answers
    pinball = torch.maximum(_SHARES * errors, (_SHARES - 1) * errors)
    return (pinball.mean(0) * _WEIGHTS).sum() + (abs(local - of_blocks).mean((0, 1)) * torch.tensor([1.4, 0.4])).sum()


def fit_network(
    examples: Examples, steps: int, save: Callable[[int, float, dict[str, Array]], None], seed: int = 0
) -> None:
    """`save` gets the step, the recent loss and the weights, twenty times in all."""
    random, weights, losses = np.random.default_rng(seed), {}, []
    for name, (rows, columns) in layer_shapes().items():
        gain = 0.1 if name in ("answers", "blocks") else 0.4 if name.startswith(("mix", "think", "tell")) else 1
        start = gain * random.standard_normal((rows, columns), np.float32) / np.float32(np.sqrt(rows))
        weights[name] = torch.tensor(start, requires_grad=True)
    is_hidden = {name: min(each.shape) > 16 for name, each in weights.items()}
    hidden, outputs = ([each for name, each in weights.items() if is_hidden[name] == kind] for kind in (True, False))
    optimisers = (
        torch.optim.Muon(hidden, _RATE, weight_decay=_DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(outputs, _RATE, betas=(0.9, 0.99), weight_decay=_DECAY),
    )
    for step in range(1, steps + 1):
        loss = _loss(weights, *_batch(examples, random))
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = _RATE * min(step / 200, 1 - (step - 1) / steps)
            optimiser.step()
            optimiser.zero_grad()
        losses.append(loss.item())
        if step % max(1, steps // 20) == 0 or step == steps:
            save(step, float(np.mean(losses[-500:])), {name: each.detach().numpy() for name, each in weights.items()})
