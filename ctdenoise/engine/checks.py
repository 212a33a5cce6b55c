"""The last step of a run: measure the result, and say what the user should know of it and of its settings."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ctdenoise.engine.conversion import conversion_warnings, restated, what_changes
from ctdenoise.engine.pieces import Piece
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.target_noise import confirm_target
from ctdenoise.errors import Message, MessageOption
from ctdenoise.image.volume import Acquisition, Array
from ctdenoise.noise.measure import measure_again
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.probes import PlaneCollector
from ctdenoise.noise.residual import DetailLost, detail_lost, erased_share, some_probes
from ctdenoise.sharpness.measure import places_to_measure, sharpness_in
from ctdenoise.system.resources import Workers
from ctdenoise.system.spool import MakeSpool

_MUCH_PUT_BACK = 0.5
_WORTH_THE_GUARANTEES = 3.5  # streak ratio


def _target_warnings(plan: Plan) -> list[str]:
    target = plan.target
    unchanged = "nothing more was done to it" if any(what_changes(plan.conversion)) else "the image is unchanged"
    if target is None or target["outcome"] == "reached":
        return []
    wanted, left = f"{target['sd']:.3g}", f"{target['expected_sd']:.3g}"
    if target["outcome"] == "already below":
        when = "After the conversion, the" if any(what_changes(plan.conversion)) else "The"
        return [f"{when} noise SD of {left} is already at or below the target of {wanted}, so {unchanged}."]
    if target["outcome"] == "in doubt":
        cause = f"The noise cannot be measured well enough to tell whether it is above the target of {wanted}"
        return [Message(cause, f", so {unchanged}. Give its SD with ", MessageOption("noise"), ".")]
    if target["outcome"] == "missed":
        return [f"The noise SD of the result is more than 5% off the target of {wanted}. Report the measured one."]
    cause = f"The target of {wanted} cannot be reached without harm. The noise SD comes down to about {left}."
    return [Message(cause, " Raise ", MessageOption("target_noise"), ", or leave this scan out of the comparison.")]


def _settings_warnings(plan: Plan) -> list[str]:
    """What the noise model and the settings give cause to say."""
    request, noise = plan.request, plan.scan.noise
    if noise.not_a_scan:
        cause = f"The image looks like a {noise.not_a_scan}, whose values must not be averaged."
        if plan.iterations:
            return [f"{cause} It was filtered as asked."]
        return [Message(cause, " It is unchanged; ", MessageOption("noise"), " filters it even so.")]
    if not plan.iterations:
        return _target_warnings(plan)
    follows_level = request.preset != "paper" and not request.like and not request.gives_threshold
    notes = [each.message for each in noise.caveats if follows_level or not each.is_about_level]
    is_ours = request.is_automatic and request.keep_noise is None and not plan.target
    if is_ours and plan.values["keep_noise"] > _MUCH_PUT_BACK:
        cause = "The anatomy is so fine that the filter would take much of it along with the noise"
        outcome = f", so {plan.values['keep_noise']:.0%} of what it removed was put back. "
        notes.append(Message(cause, outcome, MessageOption("keep_noise"), " sets that share."))
    is_held_back = request.method.scheme.promises_mean and request.destreak == "auto" and request.is_ours
    if is_held_back and (ratio := plan.input.streak_ratio or 0) >= _WORTH_THE_GUARANTEES:
        cause = f"The scan has strong streaks, with a streak ratio of {ratio:.1f}. "
        price = " lowers the error, but a result can then lie outside the range of the voxels around it."
        notes.append(Message(cause, MessageOption("destreak", "on"), price))
    return notes + _target_warnings(plan) + request.method.warnings(plan.scan, plan.values)


def _time_point_warnings(groups: list[list[Piece]]) -> list[str]:
    if len(groups) == 1 or not groups[-1][0].source.time:
        return []
    levels = [
        f"{group[0].plan.scan.measured.level:.3g} in {len(group)} from time point {group[0].source.time} on"
        for group in groups
    ]
    return [f"The noise differs between the time points, so their settings do too. Its SD is {'; '.join(levels)}."]


def plan_warnings(groups: list[list[Piece]]) -> list[str]:
    """For the pieces that share each plan."""
    plans = [group[0].plan for group in groups]
    notes = dict.fromkeys(
        note for plan in plans for note in conversion_warnings(plan.conversion) + _settings_warnings(plan)
    )
    return [*notes, *_time_point_warnings(groups)]


_LEAST_CHANGE = 0.15  # noise SDs
_MOST_ERASED = 0.02  # of the contrast
_NOISE = MessageOption("noise")
_LOOK = Message("Look at it with ", MessageOption("residual"), ", and lower ", MessageOption("strength"))


class _ResultNoise:
    """Gathers the planes of one piece's result in which its noise is measured."""

    def __init__(self, piece: Piece, spool: MakeSpool) -> None:
        self._plan, self._model = piece.plan, piece.plan.input.measured
        self.collector = PlaneCollector(piece.source.header.shape, self._model.axis, self._model.planes_read, spool)

    @cached_property
    def filtered(self) -> list[Array]:
        """In the places of the probes."""
        planes = self.collector.planes
        for place, before in self._model.probes.items():
            planes[place][np.isnan(before)] = np.nan
        return [planes[place] for place in self._model.probes]

    def measure(self, is_rounded: bool, workers: Workers) -> NoiseModel:
        pairs = zip(self.filtered, self._model.probes.values(), strict=True)
        if all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            return self._model
        planes = {
            place: np.rint(plane) if is_rounded else plane.copy() for place, plane in self.collector.planes.items()
        }
        return measure_again(self._model, planes, workers)


class ResultStatistics:
    """The noise figures are those of the main piece: the first time point with noise, or the longest run."""

    def __init__(self, main: Piece, groups: list[list[Piece]], workers: Workers, spool: MakeSpool) -> None:
        self._spool = spool
        self._main, self._plan, self._groups, self._workers = main, main.plan, groups, workers
        # A conversion is meant to blur, so what the filter did is judged from the converted scan.
        start = main.plan.scan if any(what_changes(main.plan.conversion)) else main.plan.input
        self._model, self._result = start.measured, _ResultNoise(main, spool)
        self._for_sharpness: PlaneCollector | None = None
        self._other: _ResultNoise | None = None
        self.is_rounded = False  # to whole numbers by the output, which adds noise too

    def watch_sharpness(self) -> None:
        """Call it before the first slab. A result within a mask has no one sharpness."""
        if self._plan.input.sharpness and not self._main.mask:
            header = self._main.source.header
            axis, places = places_to_measure(header)
            wanted = {*places, *(place + 1 for place in places)} - {header.shape[axis]}
            self._for_sharpness = PlaneCollector(header.shape, axis, wanted, self._spool)

    def sharpness_metrics(self) -> dict[str, float | None]:
        before, after, source = self._plan.input.sharpness, None, self._main.source
        if self._for_sharpness:
            header, thickness = source.header, restated(self._plan.conversion).thickness
            header = replace(header, acquisition=Acquisition(thickness=thickness)) if thickness else header
            after = sharpness_in(self._for_sharpness.planes, header, source.hu_offset or 0.0, self._workers)
        return {"sharpness_before": before and before.curve.f50, "sharpness_after": after and after.curve.f50}

    def add(self, piece: Piece, z0: int, after: Array) -> None:
        """Slabs come in order."""
        if piece is self._main:
            for collector in filter(None, (self._result.collector, self._for_sharpness)):
                collector.add(z0, after)
        elif piece.plan.target and any(piece is group[0] for group in self._groups):
            self._other = self._other or _ResultNoise(piece, self._spool)
            self._other.collector.add(z0, after)

    def finish(self, piece: Piece) -> None:
        """Each plan with a target has its result measured, once the run of its first piece has freed its memory."""
        if piece.plan.target and (self._other or piece is self._main):
            measured = self._other.measure(self.is_rounded, self._workers) if self._other else self._noise_after
            confirm_target(piece.plan.target, piece.plan.input, measured)
        self._other = None

    @property
    def _filtered(self) -> list[Array]:
        return self._result.filtered

    @cached_property
    def _noise_after(self) -> NoiseModel:
        return self._result.measure(self.is_rounded, self._workers)

    @cached_property
    def _detail_lost(self) -> DetailLost | None:
        return detail_lost(self._model, self._filtered, self._plan.scan.threads)

    @cached_property
    def metrics(self) -> dict[str, float | None]:
        before, after = self._plan.input.measured.level, self._noise_after.level
        return {
            "noise_before": before,
            "noise_after": after if after or not before else None,
            "noise_after_doubt": self._noise_after.doubt if after else None,
            "snr_gain": before / after if after else None,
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
        # Streaks make blocks busy too, so it starts where the diffusion did.
        some, start = some_probes(self._model), self._plan.scan.measured.probes
        before, after = (
            [self._model.lattice.sample(planes[k]) for k in some] for planes in (list(start.values()), self._filtered)
        )
        return erased_share(before, after, self._model.value_properties)

    def warnings(self) -> list[str]:
        plan, request, notes = self._plan, self._plan.request, list[str]()
        if plan.scan.noise.level == 0 and request.is_automatic and request.strength and not self._model.not_a_scan:
            outcome = "it was only converted" if any(what_changes(plan.conversion)) else "the image is unchanged"
            notes.append(Message(f"No noise was found, so {outcome}. ", _NOISE, " sets a level."))
        notes += plan_warnings(self._groups)
        holds_anatomy = "The residual holds anatomy, not only noise: "
        if (lost := self._detail_lost) and lost.is_too_much:
            notes.append(Message(holds_anatomy, f"fine detail lost {lost.share:.0%} of its contrast. ", _LOOK, "."))
        elif self._erased_share() > _MOST_ERASED:
            cause = "where the image has much detail, more was removed than its noise explains. "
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
