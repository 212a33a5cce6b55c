"""What a filter run did to the image, gathered as the slabs go by."""

from functools import cached_property

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.image.volume import Array
from ctdenoise.noise.probes import Gatherer
from ctdenoise.noise.residual import DetailLost, detail_lost, remaining_noise

_LEAST_CHANGE = 0.15  # noise SDs


class Tally:
    """The noise figures are those of the plan's own scan: the first time point, or the longest run."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._model = plan, plan.scan.measured
        self._gatherer = Gatherer(plan.scan.shape, self._model.axis, self._model.probes)
        self.add = self._gatherer.add

    @cached_property
    def _filtered(self) -> list[Array]:
        pairs = zip(self._model.probes.values(), self._gatherer.planes.values(), strict=True)
        return [np.where(np.isnan(before), np.float32(np.nan), after) for before, after in pairs]

    @cached_property
    def _lost(self) -> DetailLost | None:
        return detail_lost(self._model, self._filtered)

    @cached_property
    def metrics(self) -> dict[str, float | None]:
        level, left = self._model.level, remaining_noise(self._model, self._filtered)
        return {
            "noise_before": level,
            "noise_after": (0.0 if level == 0 else None) if left is None else level * left,
            "snr_gain": 1 / left if left else None,
            "residual_structure": self._lost.share if self._lost else None,
        }

    def _removed_little(self) -> bool:
        """Though the settings ask for a real change."""
        plan, request = self._plan, self._plan.request
        if not plan.iterations or request.strength < 0.5 or plan.values["keep_noise"] > 0.5 or not self._model.level:
            return False
        changes = np.ravel(
            [(a - b)[::3, ::3] for a, b in zip(self._model.probes.values(), self._filtered, strict=True)]
        )
        changes = changes[~np.isnan(changes)] / self._model.level
        # The noisiest tenth, since air and background are quiet.
        return bool(changes.size and np.percentile(abs(changes), 90) < _LEAST_CHANGE)

    def warnings(self) -> list[str]:
        plan, request, notes = self._plan, self._plan.request, []
        if plan.scan.noise.level == 0 and request.is_automatic and request.strength:
            notes.append("No noise was found, so the image is unchanged. --noise sets a level.")
        if plan.iterations:
            follows_level = request.preset != "paper" and not request.like and not request.gives_threshold
            notes += [each.message for each in plan.scan.noise.doubts if follows_level or not each.is_about_level]
            notes += request.method.warnings(plan.scan, plan.values)
        if self._lost and self._lost.is_too_much:
            notes.append(
                f"The residual holds anatomy, not only noise: fine detail lost {self._lost.share:.0%} of its contrast. "
                "Look at it with --residual, and lower --strength."
            )
        if self._removed_little():
            notes.append(
                f"Almost nothing was removed from a noise SD of {self._model.level:.3g}. The settings may be for "
                "other units or another noise level: leave them out, or give the true level with --noise."
            )
        if plan.stopping and plan.stopping["iterations"] == plan.stopping["cap"]:
            notes.append(f"The stopping rule reached its cap of {plan.stopping['cap']} iterations.")
        return notes
