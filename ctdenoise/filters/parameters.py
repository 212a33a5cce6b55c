"""Every filter parameter, declared once. The options, `methods`, the man pages and the report come from here."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

from ctdenoise.errors import ParameterError

PRESETS = ("auto", "paper", "thorax")
STOP_RULES = ("bazan", "mrazek", "weickert")
MOST_ITERATIONS = 10_000


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class Parameter(NamedTuple):
    name: str
    unit: str
    meaning: str
    kind: Callable[[Any], Any] = float
    least: float | None = None  # None: anything above 0
    most: float = 1e30
    choices: tuple[str, ...] = ()

    def checked(self, value: Any) -> Any:
        if self.choices:
            if value not in self.choices:
                raise ParameterError(f"{flag(self.name)} is {value!r}. Choose from {', '.join(self.choices)}.")
            return value
        number = float(value) if isinstance(value, Real) else math.nan
        is_in_range = (number > 0 if self.least is None else number >= self.least) and number <= self.most
        if not is_in_range or number != self.kind(number):
            what = "a whole number" if self.kind is int else "a number"
            low = "above 0" if self.least is None else f"at least {self.least:g}"
            high = f" and at most {self.most:g}" if self.most < 1e30 else ""
            raise ParameterError(f"{flag(self.name)} is {value!r}. It must be {what}, {low}{high}.")
        return self.kind(number)


PARAMETERS = {
    parameter.name: parameter
    for parameter in (
        Parameter("iterations", "", "Number of steps.", int, 0, MOST_ITERATIONS),
        Parameter("time_step", "mm²", "Diffusion time of one step. For platero, in the units of its Eq. (11)."),
        Parameter("sigma", "mm", "Scale of the Gaussian: before the gradient, or the filter itself.", least=0),
        Parameter("rho", "mm", "Scale over which the structure tensor is averaged.", least=0),
        Parameter("lambda_e", "HU/mm", "Edge contrast: diffusion across a steeper gradient stops."),
        Parameter("lambda_c", "", "Coherence contrast: higher diffuses less along tubes. In (HU/mm)² for hfh and hfl."),
        Parameter("lambda_h", "HU/mm", "Hybrid contrast: small structures above it are kept."),
        Parameter(
            "lambda_s",
            "HU/mm",
            "Stronger structures diffuse less in every direction. 0, the default with --lambda-h, is off.",
            least=0,
        ),
        Parameter("t_ec", "(HU/mm)²", "Switch from EED to CED where the eigenvalues differ by more.", least=0),
        Parameter("alpha", "", "The least diffusivity of CED.", least=0, most=1),
        Parameter("mu_floor", "(HU/mm)²", "Added to an eigenvalue before dividing by it."),
        Parameter("blend", "", "Stencil in the plane, from 0 (compact) to 1 (central differences).", least=0, most=1),
        Parameter("blend_z", "", "The same between slices. Follows --blend when only that is given.", least=0, most=1),
        Parameter("delta", "HU", "Differences below it count as noise.", least=0),
        Parameter("kappa", "HU/mm", "Gradient at which the diffusivity falls."),
        Parameter(
            "diffusivity",
            "",
            "How diffusion falls with the gradient.",
            str,
            choices=("rational", "exponential", "tukey"),
        ),
        Parameter(
            "regularize", "", "Take the diffusivity from a median-filtered copy.", str, choices=("none", "median")
        ),
        Parameter("power", "", "p in 1/|gradient|^p: 0 linear, 1 total variation, 2 BFB, 3 Platero's.", int, 0, 3),
        Parameter("alpha_th", "HU", "Differences below it are smoothed, those above it sharpened."),
        Parameter("epsilon", "HU", "Added to the gradient, to bound the diffusivity."),
        Parameter(
            "noise_adaptation",
            "",
            "How far the thresholds follow the local noise, from 0 to 1. It is 0 when you give a threshold.",
            least=0,
            most=1,
        ),
    )
}

THRESHOLDS = frozenset({"lambda_e", "lambda_h", "t_ec", "delta", "kappa"})
