"""What a filter run did to the image, gathered as the slabs go by."""

from functools import cached_property

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.image.volume import Array
from ctdenoise.noise.residual import ANATOMY_THRESHOLD, remaining_noise, residual_structure


class Tally:
    """The noise figures are those of the plan's own scan: the first time point, or the longest run."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._model = plan, plan.scan.measured
        self._filtered: list[Array] = []

    def add(self, z0: int, after: Array) -> None:
        for z, plane in enumerate(after, z0):
            if z in self._model.probes:
                self._filtered.append(np.where(np.isnan(self._model.probes[z]), np.nan, plane).astype(np.float32))

    @cached_property
    def metrics(self) -> dict[str, float | None]:
        level, left = self._model.level, remaining_noise(self._model, self._filtered)
        return {
            "noise_before": level,
            "noise_after": (0.0 if level == 0 else None) if left is None else level * left,
            "snr_gain": 1 / left if left else None,
            "residual_structure": residual_structure(self._model, self._filtered),
        }

    def warnings(self) -> list[str]:
        plan, notes = self._plan, []
        if (self.metrics["residual_structure"] or 0) > ANATOMY_THRESHOLD:
            notes.append(
                "The residual holds anatomy, not only noise. Look at it with --residual, and lower --strength."
            )
        if plan.scan.noise.level == 0 and plan.request.is_automatic and plan.request.strength:
            notes.append("No noise was found, so the image is unchanged. --noise sets a level.")
        if plan.stopping and plan.stopping["iterations"] == plan.stopping["cap"]:
            notes.append(f"The stopping rule reached its cap of {plan.stopping['cap']} iterations.")
        return notes
