"""From a preset and the user's options to every value that a run uses."""

import math
from dataclasses import dataclass

from ctdenoise.errors import ParameterError
from ctdenoise.filters.auto import fitted_values
from ctdenoise.filters.method import Method, Scan, Values
from ctdenoise.filters.parameters import MOST_ITERATIONS, PARAMETERS, PRESETS, STOP_RULES, THRESHOLDS, Parameter, flag
from ctdenoise.filters.registry import method_named

STOP_CAP = 30
_MOST_SCALE = 100  # voxels
# Mendrik's Table II: up to this noise SD, these contrasts and iterations.
_THORAX = ((40, 10.0, 3), (60, 15.0, 4), (80, 20.0, 5), (math.inf, 30.0, 6))
_GENERAL = (
    Parameter("preset", "", "", str, choices=PRESETS),
    Parameter("stop", "", "", str, choices=STOP_RULES),
    Parameter("strength", "", "", least=0, most=100),
    Parameter("noise", "", "", least=0),
    Parameter("dims", "", "", int, 2, 3),
)


@dataclass(frozen=True)
class Request:
    """The filter options of one run, checked as far as is possible without the image."""

    method: Method
    given: Values
    preset: str = "auto"
    strength: float = 1.0
    noise: float | None = None
    stop: str | None = None
    dims: int | None = None
    like: Values | None = None  # an earlier run's values, in place of the preset

    @staticmethod
    def of(method: str | None = None, **options: object) -> "Request":
        chosen = method_named(method or "hdcs")
        given = {name: value for name, value in options.items() if value is not None}
        general = {known.name: known.checked(given.pop(known.name)) for known in _GENERAL if known.name in given}
        for name in [*given, *(["stop"] if "stop" in general and not chosen.is_iterative else [])]:
            if name not in chosen.paper:
                takes = ", ".join(map(flag, chosen.paper))
                raise ParameterError(f"The method {chosen.name} does not take {flag(name)}. It takes {takes}.")
        request = Request(chosen, {name: PARAMETERS[name].checked(value) for name, value in given.items()}, **general)
        request._check_together()
        return request

    @property
    def is_automatic(self) -> bool:
        return self.preset == "auto" and not self.given and not self.like

    def _check_together(self) -> None:
        name = self.method.name
        if self.preset == "thorax" and not self.method.has_thorax_preset:
            raise ParameterError(f"--preset thorax is for hdcs, eed and ced. With {name}, use auto or paper.")
        if self.dims not in (None, *self.method.dims):
            raise ParameterError(f"{name} works slice by slice. For --dims 3, use --method 3df.")
        if self.stop and "iterations" in self.given:
            raise ParameterError("--stop chooses the number of iterations. Give --stop or --iterations, not both.")
        fixed = {"iterations", "time_step"} if self.method.is_iterative else {"sigma"}
        if self.strength not in (0, 1) and (self.stop or fixed <= self.given.keys()):
            culprit = "--stop" if self.stop else " with ".join(map(flag, sorted(fixed)))
            raise ParameterError(f"--strength scales the diffusion time, which {culprit} sets too. Leave one out.")


def preset_values(method: Method, scan: Scan, preset: str) -> Values:
    values = dict(method.paper)
    if preset == "auto":
        values |= {**method.auto, **fitted_values(method, scan)}
    elif preset == "thorax":
        _, contrast, steps = next(row for row in _THORAX if scan.noise.level < row[0])
        values |= {name: contrast for name in ("lambda_e", "lambda_h") if name in values} | {"iterations": steps}
    return {name: value(scan) if callable(value) else value for name, value in values.items()}


def _steps_for(time: float, longest: float) -> tuple[int, float]:
    count = max(1, math.ceil(time / longest - 1e-9))
    return count, time / count


def _timing(request: Request, values: Values, limit: float) -> tuple[int, float]:
    """Iterations and step. The preset's diffusion time holds unless the user fixes the iterations."""
    given, strength = request.given, request.strength
    time = values["iterations"] * values["time_step"]
    if "time_step" in given:
        step = given["time_step"]
        if step > limit * (1 + 1e-9):
            raise ParameterError(
                f"--time-step is {step:g} mm², above the stability limit of {limit:.6g} mm² for this voxel size. "
                "Leave it out, and add iterations for more smoothing."
            )
        return given.get("iterations", max(1, round(time * strength / step))), step
    count, step = values["iterations"], values["time_step"]
    if step > limit:
        count, step = _steps_for(time, limit)
    if "iterations" in given:
        return given["iterations"], min(limit, step * (strength or 1))
    return (count, step) if strength in (0, 1) else _steps_for(time * strength, step)


def settle(request: Request, scan: Scan) -> Values:
    method, given = request.method, request.given
    values = dict(request.like or preset_values(method, scan, request.preset))
    if given or not request.like:
        values |= method.follow(values, given | {"stop": request.stop})
    if THRESHOLDS & given.keys() and "noise_adaptation" in values:
        values["noise_adaptation"] = 0.0
    is_idle = request.strength == 0 or (request.is_automatic and scan.noise.level == 0)
    if method.is_iterative:
        count, step = _timing(request, values, scan.limit if method.is_explicit else math.inf)
        values |= given | {"iterations": 0 if is_idle else STOP_CAP if request.stop else count, "time_step": step}
        if values["iterations"] > MOST_ITERATIONS:
            raise ParameterError(f"These settings need {count} iterations at this voxel size. Use --preset auto.")
    else:
        values |= given
        values["sigma"] *= 0.0 if is_idle else math.sqrt(request.strength)
    for name in ("sigma", "rho"):
        if values.get(name, 0) > _MOST_SCALE * min(scan.spacing[scan.planar :]):
            raise ParameterError(f"{flag(name)} is {values[name]:g} mm, over {_MOST_SCALE} voxels. Give a smaller one.")
    return values | {"dims": 3 - scan.planar}
