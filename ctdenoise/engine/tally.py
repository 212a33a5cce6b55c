"""What a filter run did to the image, gathered as the slabs go by."""

from functools import cached_property

import numpy as np

from ctdenoise.engine.pieces import Piece
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.target import Target
from ctdenoise.image.volume import Array
from ctdenoise.noise.probes import Gatherer
from ctdenoise.noise.residual import DetailLost, detail_lost, erases_anatomy, remaining_noise

_LEAST_CHANGE = 0.15  # noise SDs
_MUCH_PUT_BACK = 0.5


def _about_target(target: Target | None) -> list[str]:
    if target is None or target["outcome"] == "reached":
        return []
    wanted, left = f"{target['sd']:.3g}", f"{target['expected_sd']:.3g}"
    if target["outcome"] == "already below":
        return [f"The noise SD of {left} is already at or below the target of {wanted}, so the image is unchanged."]
    return [
        f"The target of {wanted} cannot be reached without harm to the anatomy. The noise SD comes down to about "
        f"{left}. Raise --target-noise, or leave this scan out of the comparison."
    ]


def _before_filtering(plan: Plan) -> list[str]:
    """What the noise model and the settings give cause to say."""
    request, noise = plan.request, plan.scan.noise
    if noise.not_a_scan:
        outcome = "It was filtered as asked." if plan.iterations else "It is unchanged; --noise filters it even so."
        return [f"The image looks like a {noise.not_a_scan}, whose values must not be averaged. {outcome}"]
    if not plan.iterations:
        return _about_target(plan.target)
    follows_level = request.preset != "paper" and not request.like and not request.gives_threshold
    notes = [each.message for each in noise.doubts if follows_level or not each.is_about_level]
    if (
        request.is_automatic
        and request.keep_noise is None
        and not plan.target
        and plan.values["keep_noise"] > _MUCH_PUT_BACK
    ):
        notes.append(
            "The anatomy is so fine that the filter would take much of it along with the noise, so "
            f"{plan.values['keep_noise']:.0%} of what it removed was put back. --keep-noise sets that share."
        )
    return notes + _about_target(plan.target) + request.method.warnings(plan.scan, plan.values)


def _about_time_points(groups: list[list[Piece]]) -> list[str]:
    if len(groups) == 1 or not groups[-1][0].source.time:
        return []
    levels = [
        f"{group[0].plan.scan.measured.level:.3g} in {len(group)} from time point {group[0].source.time} on"
        for group in groups
    ]
    return [f"The noise differs between the time points, so their settings do too. Its SD is {'; '.join(levels)}."]


class Tally:
    """The noise figures are those of the plan's own scan: the first time point with noise, or the longest run."""

    def __init__(self, plan: Plan, groups: list[list[Piece]]) -> None:
        self._plan, self._model, self._groups = plan, plan.scan.measured, groups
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
        if plan.scan.noise.level == 0 and request.is_automatic and request.strength and not self._model.not_a_scan:
            notes.append("No noise was found, so the image is unchanged. --noise sets a level.")
        notes += dict.fromkeys(note for group in self._groups for note in _before_filtering(group[0].plan))
        notes += _about_time_points(self._groups)
        if self._lost and self._lost.is_too_much:
            notes.append(
                f"The residual holds anatomy, not only noise: fine detail lost {self._lost.share:.0%} of its contrast. "
                "Look at it with --residual, and lower --strength."
            )
        elif plan.iterations and erases_anatomy(list(self._model.probes.values()), self._filtered):
            notes.append(
                "The residual holds anatomy, not only noise: more was removed than the image's plainest parts vary by. "
                "Look at it with --residual, and lower --noise or --strength."
            )
        if self._removed_little():
            notes.append(
                f"Almost nothing was removed from a noise SD of {self._model.level:.3g}. The settings may be for "
                "other units or another noise level: leave them out, or give the true level with --noise."
            )
        if plan.stopping and plan.stopping["iterations"] == plan.stopping["cap"]:
            notes.append(f"The stopping rule reached its cap of {plan.stopping['cap']} iterations.")
        return notes
