"""What a filter run did to the image, gathered as the slabs go by."""

from functools import cached_property

import numpy as np

from ctdenoise.engine.pieces import Piece
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.plan_warnings import plan_warnings
from ctdenoise.errors import Message, MessageOption
from ctdenoise.image.volume import Array
from ctdenoise.noise.detail import some_probes
from ctdenoise.noise.probes import PlaneCollector
from ctdenoise.noise.residual import DetailLost, detail_lost, erased_share, remaining_noise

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
        for before, after in zip(self._model.probes.values(), self._gatherer.planes.values(), strict=True):
            after[np.isnan(before)] = np.nan
        return list(self._gatherer.planes.values())

    @cached_property
    def _detail_lost(self) -> DetailLost | None:
        return detail_lost(self._model, self._filtered, self._plan.scan.threads)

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
        before, some = list(self._model.probes.values()), some_probes(self._model)
        changes = abs(np.array([before[k][::3, ::3] - self._filtered[k][::3, ::3] for k in some]))
        # The noisiest tenth, since air and background are quiet.
        changed = np.count_nonzero(changes >= _LEAST_CHANGE * self._model.level)
        return bool(changed < 0.1 * np.count_nonzero(~np.isnan(changes)))

    def _erased_share(self) -> float:
        if not self._plan.iterations:
            return 0.0
        some = some_probes(self._model)
        before, after = (
            [self._model.lattice.sample(planes[k]) for k in some]
            for planes in (list(self._model.probes.values()), self._filtered)
        )
        return erased_share(before, after)

    def warnings(self) -> list[str]:
        plan, request, notes = self._plan, self._plan.request, list[str]()
        if plan.scan.noise.level == 0 and request.is_automatic and request.strength and not self._model.not_a_scan:
            notes.append(Message("No noise was found, so the image is unchanged. ", _NOISE, " sets a level."))
        notes += plan_warnings(self._groups)
        holds_anatomy = "The residual holds anatomy, not only noise: "
        if (lost := self._detail_lost) and lost.is_too_much:
            notes.append(Message(holds_anatomy, f"fine detail lost {lost.share:.0%} of its contrast. ", _LOOK, "."))
        elif self._erased_share() > _MOST_ERASED:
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
