"""What the user asks of a filter."""

from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, TypedDict

from ctdenoise.engine.stopping import STOP_RULES
from ctdenoise.engine.targets import COMMON_TARGET, with_measured_targets
from ctdenoise.errors import Message, MessageOption, ParameterError, join_options
from ctdenoise.methods.method import Method, Values
from ctdenoise.methods.parameters import Parameter
from ctdenoise.methods.registry import METHODS, PRESETS, method_named
from ctdenoise.noise.model import VERSION
from ctdenoise.noise.recorded import Measurement
from ctdenoise.sharpness.curve import curve_of, is_curve_text
from ctdenoise.system.paths import PathLike


class FilterOptions(TypedDict, total=False):
    """The keywords of `denoise`, for editors to complete. A test holds them to the declarations."""

    preset: str | None
    strength: float | None
    noise: float | None
    grain: float | None
    stop: str | None
    dims: int | None
    keep_noise: float | None
    max_removed: float | None
    destreak: str | None
    match: Any
    target_thickness: float | PathLike | None
    target_sharpness: float | PathLike | None
    target_noise: float | PathLike | None
    thickness: float | None
    sharpness: float | str | None
    rician: bool | None
    rician_sd: float | None
    iterations: int | None
    time_step: float | None
    tensor_every: int | None
    sigma: float | None
    rho: float | None
    lambda_e: float | None
    lambda_c: float | None
    lambda_h: float | None
    lambda_s: float | None
    lambda_t: float | None
    t_ec: float | None
    alpha: float | None
    mu_floor: float | None
    lambda_b: float | None
    blend: float | None
    blend_z: float | None
    noise_adaptation: float | None
    delta: float | None
    kappa: float | None
    alpha_th: float | None
    epsilon: float | None
    power: int | None
    weights: PathLike | None
    noise_sd: float | None
    duration: float | None
    diffusivity: str | None
    regularize: str | None


# The options of every method.
GENERAL_PARAMETERS = (
    Parameter(
        "preset",
        "",
        "auto (the default) follows the measured noise; paper and thorax give published values.",
        str,
        choices=PRESETS,
    ),
    Parameter("strength", "", "Scales the diffusion time: 0 changes nothing, 1 is the default.", least=0, most=100),
    Parameter("noise", "", "The noise level, as an SD, in place of the measured one.", least=0),
    Parameter("grain", "pixels", "The width of the noise's grain, in place of the measured one.", least=1, most=16),
    Parameter("stop", "", "Let a rule choose the number of iterations.", str, choices=STOP_RULES),
    Parameter("dims", "", "2 filters slice by slice, and 3 the volume.", int, 2, 3),
    Parameter(
        "keep_noise", "", "The share of what was removed that is put back, for a natural grain.", least=0, most=1
    ),
    Parameter(
        "max_removed", "noise SDs", "The most that a neighbourhood may lose. The rest is put back; 0 is off.", least=0
    ),
    Parameter(
        "destreak",
        "",
        "Even out streaks first. auto (the default) does so in CT that has them, with automatic settings.",
        str,
        choices=("auto", "on", "off"),
    ),
    Parameter("match", "", "Give the result the thickness, sharpness and noise of this CT scan.", str, metavar="FILE"),
    Parameter(
        "target_thickness", "", "Make CT slices this thick in mm, or as thick as those of a scan.", metavar="MM|FILE"
    ),
    Parameter(
        "target_sharpness",
        "",
        "Soften CT to this f50 per mm, or to the kernel of a scan.",
        least=0.01,
        most=1000,
        metavar="F50|FILE",
    ),
    Parameter(
        "target_noise",
        "",
        "The noise SD that the result should have, or a scan with that noise. It sets the strength.",
        metavar="SD|FILE",
    ),
    Parameter(
        "thickness", "", "The scan's own slice thickness in mm, in place of the one that is found.", metavar="MM"
    ),
    Parameter(
        "sharpness",
        "",
        "The scan's own f50 per mm, in place of the measured one.",
        least=0.01,
        most=1000,
        metavar="F50",
    ),
    Parameter("rician", "", "For magnitude MR: also remove the bias that noise leaves in dark tissue.", bool, 0, 1),
    Parameter("rician_sd", "", "As --rician, with this noise SD for the bias in place of the noise level."),
)


def _checked(parameter: Parameter, value: Any) -> Any:
    """The scans that set a target have been measured by now."""
    option = MessageOption(parameter.name)
    if parameter.name in ("match", "target_noise") and value == COMMON_TARGET:
        raise ParameterError(option, " common is for a batch. For one scan, name another that it should be like.")
    if parameter.name == "match":
        raise ParameterError(option, f" is {value!r}. Name a scan.")
    if parameter.name.endswith("sharpness") and is_curve_text(value):
        with suppress(ValueError):
            return curve_of(value).text
    return parameter.checked(value)


def _unsupported_option_error(method: Method, name: str) -> ParameterError:
    others = [each for each in (*method.parameters, *(option.name for option in GENERAL_PARAMETERS)) if each != name]
    near = get_close_matches(name, others, n=1, cutoff=0.7)
    guess = Message(" Did you mean ", MessageOption(near[0]), "?") if near else ""
    refusal = Message(f"The method {method.name} does not take ", MessageOption(name), ".")
    return ParameterError(refusal, guess, " It takes ", join_options(method.parameters), ".")


@dataclass(frozen=True)
class Request:
    """The filter options of one run, checked as far as is possible without the image."""

    method: Method
    given: Values
    preset: str = "auto"
    strength: float = 1.0
    noise: float | None = None
    grain: float | None = None
    stop: str | None = None
    dims: int | None = None
    keep_noise: float | None = None
    max_removed: float | None = None
    destreak: str = "auto"
    target_thickness: float | None = None
    target_sharpness: float | str | None = None  # an f50, or a curve's text
    target_noise: float | None = None
    thickness: float | None = None
    sharpness: float | str | None = None
    rician: bool = False
    rician_sd: float | None = None
    noise_model: int = VERSION  # an earlier run may have measured the noise in an earlier way
    like: Values | None = None  # an earlier run's values, in place of the preset
    measurement: Measurement | None = None  # and its measurement, which holds on the same scan
    conversion: Any = None  # as does what it found of the thickness and the sharpness

    @staticmethod
    def of(method: str | None = None, **options: object) -> "Request":
        chosen = method_named(method)
        given = {name: value for name, value in options.items() if value is not None}
        setter = "match" if "match" in given and "target_noise" not in given else "target_noise"
        given = with_measured_targets(given)
        if "target_noise" in given and (clashes := sorted(given.keys() & {"strength", "keep_noise"})):
            raise ParameterError(MessageOption(setter), " chooses ", join_options(clashes, " and "), ". Leave one out.")
        general = {
            known.name: _checked(known, given.pop(known.name)) for known in GENERAL_PARAMETERS if known.name in given
        }
        takes = {"stop": chosen.is_iterative, "max_removed": chosen.scheme.is_bounded}
        for name in [*given, *(name for name in takes if general.get(name) and not takes[name])]:
            if name not in chosen.parameters:
                raise _unsupported_option_error(chosen, name)
        own = {name: chosen.parameters[name].checked(value) for name, value in given.items()}
        request = Request(chosen, own, **general)
        request._check_combination()
        return request

    @property
    def conversion_options(self) -> Values:
        names = "target_thickness", "target_sharpness", "thickness", "sharpness"
        return {name: getattr(self, name) for name in names if getattr(self, name)}

    @property
    def is_automatic(self) -> bool:
        given = [self.method.parameters[name] for name in self.given]
        return self.preset == "auto" and not self.like and all(each.is_path or each.is_about_speed for each in given)

    @property
    def is_ours(self) -> bool:
        """The settings and the stopping are ours, so the put-back, the bound and the streak step go with them."""
        return self.is_automatic and not self.stop

    @property
    def gives_threshold(self) -> bool:
        return any(self.method.parameters[name].is_threshold for name in self.given)

    @property
    def is_rician(self) -> bool:
        return self.rician or self.rician_sd is not None

    @property
    def _time_parameters(self) -> set[str]:
        return {self.method.scheme.amount[0]} if self.method.scheme.amount else {"iterations", "time_step"}

    @property
    def takes_strength(self) -> bool:
        """Nothing else sets the diffusion time."""
        return not self.stop and not self._time_parameters <= self.given.keys()

    def _check_combination(self) -> None:
        method = self.method
        if self.preset not in ("auto", "paper", *method.presets.others):
            users = ", ".join(name for name, each in METHODS.items() if self.preset in each.presets.others)
            raise ParameterError(
                MessageOption("preset", self.preset), f" is for {users}. With {method.name}, use auto or paper."
            )
        if self.dims not in (None, *method.dims):
            alike = [
                name for name, each in METHODS.items() if each.about.source == method.about.source and 3 in each.dims
            ]
            raise ParameterError(
                f"{method.name} works slice by slice. For ",
                MessageOption("dims", 3),
                ", use ",
                MessageOption("method", alike[0]),
                ".",
            )
        if self.stop and "iterations" in self.given:
            raise ParameterError(
                MessageOption("stop"),
                " chooses the number of iterations. Give ",
                join_options(["stop", "iterations"], " or "),
                ", not both.",
            )
        if (self.strength not in (0, 1) or self.target_noise) and not self.takes_strength:
            culprit = join_options(["stop"] if self.stop else sorted(self._time_parameters), " with ")
            option = MessageOption("target_noise" if self.target_noise else "strength")
            raise ParameterError(option, " scales the diffusion time, which ", culprit, " sets too. Leave one out.")
