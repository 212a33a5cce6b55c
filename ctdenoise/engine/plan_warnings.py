"""What a user should know about the settings that were chosen, before any voxel is filtered."""

from ctdenoise.engine.conversion import conversion_warnings, what_changes
from ctdenoise.engine.pieces import Piece
from ctdenoise.engine.plan import Plan
from ctdenoise.errors import Message, MessageOption

_MUCH_PUT_BACK = 0.5
_WORTH_THE_GUARANTEES = 3.5  # streak ratio


def _target_warnings(plan: Plan) -> list[str]:
    target = plan.target
    unchanged = "nothing more was done to it" if any(what_changes(plan.conversion)) else "the image is unchanged"
    if target is None or target["outcome"] == "reached":
        return []
    wanted, left = f"{target['sd']:.3g}", f"{target['expected_sd']:.3g}"
    if target["outcome"] == "already below":
        return [f"The noise SD of {left} is already at or below the target of {wanted}, so {unchanged}."]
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
