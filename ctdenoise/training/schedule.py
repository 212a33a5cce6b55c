"""A training run: how long it lasts, and its checkpoints."""

import json
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ctdenoise.errors import CtdenoiseError, InputError, OutputError
from ctdenoise.methods.network import Network
from ctdenoise.methods.weights import encoded, load_weights
from ctdenoise.system.syncing import sync_contents, sync_names
from ctdenoise.training.cases import Case
from ctdenoise.training.trainer import Trainer

SECONDS_BETWEEN_CHECKPOINTS = 60.0
_ADAPTING_RATE = 0.25  # of the rate for a fresh network
_log = logging.getLogger("ctdenoise")


@dataclass
class Schedule:
    """One of `steps` and `minutes` is given. `identity` tells this run's checkpoint from any other's."""

    steps: int | None
    minutes: float | None
    seed: int
    identity: dict[str, Any]
    checkpoint: Path
    seconds: float = 0.0  # spent on steps so far

    def start(self, network: Network, is_fresh: bool, force: bool) -> Trainer:
        """From the checkpoint, if this very run left one."""
        trainer = Trainer(network, self.seed, 1.0 if is_fresh else _ADAPTING_RATE)
        if not self.checkpoint.exists():
            return trainer
        try:
            saved = load_weights(str(self.checkpoint))
        except InputError:
            saved = None
        if saved and saved.network.about.get("run") == json.loads(json.dumps(self.identity)):
            trainer.restore(saved.network, saved.extra, saved.network.about["steps"])
            self.seconds = saved.network.about["seconds"]
            _log.info("Resuming from step %d of %s.", trainer.steps, self.checkpoint)
        elif not force:
            raise OutputError(
                f"{self.checkpoint} is not a checkpoint of this run: the scans or options differ, or it is damaged. "
                "Repeat that run's command to resume it, or add --force to start anew."
            )
        return trainer

    def _done(self, trainer: Trainer) -> float:
        return trainer.steps / self.steps if self.steps else self.seconds / (60 * (self.minutes or 0))

    def _save(self, trainer: Trainer) -> None:
        about = {"run": self.identity, "steps": trainer.steps, "seconds": self.seconds}
        partial = self.checkpoint.with_name(f".{self.checkpoint.name}.partial")
        partial.write_bytes(encoded(replace(trainer.network, about=about), trainer.optimiser_state))
        sync_contents(partial)
        partial.replace(self.checkpoint)
        sync_names(self.checkpoint.parent)

    def run(self, trainer: Trainer, cases: list[Case], progress: Callable[[float], None]) -> list[float]:
        """Returns the mean loss between each two checkpoints."""
        curve, losses, saved_at = [], [], self.seconds
        while (done := self._done(trainer)) < 1:
            started = monotonic()
            losses.append(trainer.step(cases, done))
            self.seconds += monotonic() - started
            progress(done)
            if self.seconds - saved_at >= SECONDS_BETWEEN_CHECKPOINTS or self._done(trainer) >= 1:
                if all(map(math.isnan, losses)):
                    raise CtdenoiseError("The loss is no longer a number. Check the scans for extreme values.")
                curve.append(float(np.nanmean(losses)))
                self._save(trainer)
                _log.info(
                    "Step %d, %.0f%% done: loss %.3f.", trainer.steps, 100 * min(1, self._done(trainer)), curve[-1]
                )
                losses, saved_at = [], self.seconds
        return curve
