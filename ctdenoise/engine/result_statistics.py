"""What a filter run did to the image, gathered as the slabs go by."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ctdenoise.engine.pieces import Piece
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.plan_warnings import plan_warnings
from ctdenoise.errors import Message, MessageOption
from ctdenoise.image.volume import Array
from ctdenoise.noise.detail import some_probes
from ctdenoise.noise.probes import PlaneCollector
from ctdenoise.noise.residual import DetailLost, detail_lost, erased_share, remaining_noise
from ctdenoise.system.resources import Workers

_LEAST_CHANGE = 0.15  # noise SDs
_MOST_ERASED = 0.02  # of the contrast
_NOISE = MessageOption("noise")
_LOOK = Message("Look at it with ", MessageOption("residual"), ", and lower ", MessageOption("strength"))


class ResultStatistics:
    """The noise figures are those of the plan's own scan: the first time point with noise, or the longest run."""

    def __init__(self, plan: Plan, groups: list[list[Piece]]) -> None:
        self._plan, self._model, self._groups = plan, plan.scan.measured, groups
        self._gatherer = PlaneCollector(plan.scan.shape, self._model.axis, self._model.probes)
        self.add = self._gatherer.add

    @cached_property
    def _filtered(self) -> list[Array]:
        pairs = zip(self._model.probes.values(), self._gatherer.planes.values(), strict=True)
        return [np.where(np.isnan(before), np.float32(np.nan), after) for before, after in pairs]

    @cached_property
    def _detail_lost(self) -> DetailLost | None:
        return detail_lost(self._model, self._filtered)

    @cached_property
    def metrics(self) -> dict[str, float | None]:
        level, left = self._model.level, remaining_noise(self._model, self._filtered)
        return {
            "noise_before": level,
            "noise_after": (0.0 if level == 0 else None) if left is None else level * left,
            "snr_gain": 1 / left if left else None,
            "residual_structure": self._detail_lost.share if self._detail_lost else None,
        }

    def _removed_little(self) -> bool:
        """Though the settings ask for a real change."""
        plan, request = self._plan, self._plan.request
        if not plan.iterations or request.strength < 0.5 or plan.values["keep_noise"] > 0.5 or not self._model.level:
            return False
        changes = np.ravel(
            [a[::3, ::3] - b[::3, ::3] for a, b in zip(self._model.probes.values(), self._filtered, strict=True)]
        )
        changes = changes[~np.isnan(changes)] / self._model.level
        # The noisiest tenth, since air and background are quiet.
        return bool(changes.size and np.percentile(abs(changes), 90) < _LEAST_CHANGE)

    def _erased_share(self, filtered: list[Array]) -> float:
        if not self._plan.iterations:
            return 0.0
        some = some_probes(self._model)
        before, after = (
            [self._model.lattice.sample(planes[k]) for k in some]
            for planes in (list(self._model.probes.values()), filtered)
        )
        return erased_share(before, after)

    def _both_checks(self) -> tuple[DetailLost | None, float]:
        """Side by side, since on a short scan they take half as long as the filter."""
        checks: list[Callable[[], Any]] = [lambda: self._detail_lost, partial(self._erased_share, self._filtered)]
        with Workers(min(2, self._plan.scan.threads)) as workers:
            lost, erased = workers.map(lambda check: check(), checks)
        return lost, erased

    def warnings(self) -> list[str]:
        plan, request, notes = self._plan, self._plan.request, list[str]()
        if plan.scan.noise.level == 0 and request.is_automatic and request.strength and not self._model.not_a_scan:
            notes.append(Message("No noise was found, so the image is unchanged. ", _NOISE, " sets a level."))
        notes += plan_warnings(self._groups)
        holds_anatomy = "The residual holds anatomy, not only noise: "
        lost, erased = self._both_checks()
        if lost and lost.is_too_much:
            notes.append(Message(holds_anatomy, f"fine detail lost {lost.share:.0%} of its contrast. ", _LOOK, "."))
        elif erased > _MOST_ERASED:
            cause = "more was taken from the busy parts than the plain parts vary by. "
            notes.append(Message(holds_anatomy, cause, _LOOK, " or ", _NOISE, "."))
        if self._removed_little():
            cause = f"Almost nothing was removed from a noise SD of {self._model.level:.3g}. "
            remedy = (
                "The settings may be for other units or another noise level: leave them out, or give the true level"
            )
            notes.append(Message(cause, remedy, " with ", _NOISE, "."))
        if plan.stopping and plan.stopping["iterations"] == plan.stopping["cap"]:
            notes.append(f"The stopping rule reached its cap of {plan.stopping['cap']} iterations.")
        return notes
