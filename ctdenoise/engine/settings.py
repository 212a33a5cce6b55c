"""From a preset and the user's options to every value that a run uses."""

import math

import numpy as np

from ctdenoise.engine.auto import fitted_values
from ctdenoise.engine.request import Request
from ctdenoise.errors import SPACING, Message, MessageOption, ParameterError
from ctdenoise.methods.method import Method, Scan, Values, filtered_sizes
from ctdenoise.methods.parameters import MOST_ITERATIONS
from ctdenoise.methods.platero import equation_11

STOP_CAP = 30
_MOST_SCALE = 100  # voxels


def preset_values(method: Method, scan: Scan, preset: str, given: Values, fitted: Values | None = None) -> Values:
    """`fitted` stands in for the shipped rule's values."""
    values = dict(method.presets.paper)
    if preset == "auto":
        values |= {**method.presets.auto, **(fitted or fitted_values(method, scan))}
    elif preset in method.presets.others:
        values |= method.presets.others[preset](scan, values)
    return {name: value(scan, values | given) if callable(value) else value for name, value in values.items()}


def _implied_by_given(request: Request, scan: Scan, values: Values) -> Values:
    """Whoever sets a value by hand gets the published scheme round it, without our additions."""
    given, implied = request.given, Values()
    if not request.is_ours and not request.like:
        implied["tensor_every"] = 1
    if request.gives_threshold:
        implied["noise_adaptation"] = 0.0
    if "blend" in given:
        implied |= {"blend_z": given["blend"], "lambda_b": 0.0}
    if "lambda_h" in given:
        implied |= {"lambda_s": 0.0, "lambda_t": 0.0}
    if "lambda_e" in given:
        implied["lambda_t"] = 0.0
    if given.get("diffusivity") == "tukey":
        implied["kappa"] = values["kappa"] * math.sqrt(5)
    if given and "alpha_th" in values:
        implied["time_step"] = equation_11(scan, values | given)
    return {name: value for name, value in implied.items() if name in values}


def _steps_for(time: float, longest: float) -> tuple[int, float]:
    count = max(1, math.ceil(time / longest - 1e-9))
    return count, time / count


def _iterations_and_step(request: Request, values: Values, limit: float) -> tuple[int, float]:
    """Iterations and step. The preset's diffusion time holds unless the user fixes the iterations."""
    given, strength = request.given, request.strength
    time = values["iterations"] * values["time_step"]
    if "time_step" in given:
        step = given["time_step"]
        if step > limit * (1 + 1e-9):
            raise ParameterError(
                MessageOption("time_step"),
                f" is {step:g} mm², above the stability limit of {limit:.6g} mm² for this voxel size. Leave it out, "
                "and add iterations for more smoothing.",
            )
        return given.get("iterations", max(1, round(time * strength / step))), step
    count, step = values["iterations"], values["time_step"]
    if step > limit:
        count, step = _steps_for(time, limit)
    if "iterations" in given:
        return given["iterations"], min(limit, step * (strength or 1))
    return (count, step) if strength in (0, 1) else _steps_for(time * strength, step)


def _for_fewer_steps(request: Request) -> Message:
    if "time_step" in request.given:
        return Message("Give a longer ", MessageOption("time_step"))
    if request.like:
        return Message("Leave out ", MessageOption("like"))
    if request.preset != "auto":
        return Message("Use ", MessageOption("preset", "auto"))
    return Message("Lower ", MessageOption("strength"), " or ", MessageOption("grain"), ", or check ", SPACING)


def resolve_values(request: Request, scan: Scan, least_put_back: float = 0.0) -> Values:
    method, given = request.method, request.given
    values = dict(request.like or preset_values(method, scan, request.preset, given))
    values |= _implied_by_given(request, scan, values)
    is_idle = request.strength == 0 or (request.is_automatic and scan.noise.level == 0)
    if method.scheme.amount is None:
        count, step = _iterations_and_step(request, values, scan.limit if method.scheme.is_explicit else math.inf)
        values |= given | {"iterations": 0 if is_idle else STOP_CAP if request.stop else count, "time_step": step}
        if values["iterations"] > MOST_ITERATIONS:
            raise ParameterError(
                f"These settings need {count} iterations at this voxel size. ", _for_fewer_steps(request), "."
            )
    else:
        values |= given
        name, power = method.scheme.amount
        values[name] *= 0.0 if is_idle else request.strength**power
    for name, parameter in method.parameters.items():
        if parameter.is_scale and values[name] > _MOST_SCALE * min(filtered_sizes(scan.spacing, scan.planar)):
            raise ParameterError(
                MessageOption(name), f" is {values[name]:g} mm, over {_MOST_SCALE} voxels. Give a smaller one."
            )
    # The rule's share goes with the rule's own values only.
    share = max(values.pop("keep_noise", 0.0), least_put_back) / max(1.0, request.strength)
    values["keep_noise"] = share * request.is_ours if request.keep_noise is None else request.keep_noise
    if method.scheme.is_bounded:
        values["max_removed"] = (
            values.get("max_removed", 0.0) * request.is_ours if request.max_removed is None else request.max_removed
        )
    values["dims"] = 2 if scan.planar else 3
    return values | _rician_values(request, scan) | ({"grain": request.grain} if request.grain else {})


def _rician_values(request: Request, scan: Scan) -> Values:
    if not request.is_rician:
        return {}
    if any(np.any(plane < 0) for plane in scan.measured.probes.values()):
        raise ParameterError(
            MessageOption("rician"), " is for magnitude MR, but this image has negative values. Leave it out."
        )
    level = request.rician_sd or scan.noise.level
    return {"rician_sd": level} if level else {}
