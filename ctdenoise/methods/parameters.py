"""What a parameter is, and those that several methods share. A method declares any other in its own file."""

import math
import os
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

from ctdenoise.errors import MessageOption, ParameterError

MOST_ITERATIONS = 10_000


def flag(name: str) -> str:
    return MessageOption(name).in_terminal


class Parameter(NamedTuple):
    name: str
    unit: str
    meaning: str
    kind: Callable[[Any], Any] = float
    least: float | None = None  # None: anything above 0
    most: float = 1e30
    choices: tuple[str, ...] = ()
    is_path: bool = False
    is_threshold: bool = False  # giving it turns the noise adaptation off
    is_scale: bool = False  # of a Gaussian, whose cost grows with it
    is_about_speed: bool = False  # giving it leaves the other values automatic
    if_unreported: Any = None  # what it was in a run whose report is older than the parameter
    metavar: str = ""  # where it takes text as well as a number

    def checked(self, value: Any) -> Any:
        if self.is_path:
            if not isinstance(value, str | os.PathLike):
                raise ParameterError(MessageOption(self.name), f" is {value!r}. Give the path of a file.")
            return os.fspath(value)
        if self.choices:
            if value not in self.choices:
                raise ParameterError(MessageOption(self.name), f" is {value!r}. Choose from {', '.join(self.choices)}.")
            return value
        number = float(value) if isinstance(value, Real) else math.nan
        is_in_range = (number > 0 if self.least is None else number >= self.least) and number <= self.most
        if not is_in_range or number != self.kind(number):
            what = "a whole number" if self.kind is int else "a number"
            low = "above 0" if self.least is None else f"at least {self.least:g}"
            high = f" and at most {self.most:g}" if self.most < 1e30 else ""
            raise ParameterError(MessageOption(self.name), f" is {value!r}. It must be {what}, {low}{high}.")
        return self.kind(number)


ITERATIONS = Parameter("iterations", "", "Number of steps.", int, 0, MOST_ITERATIONS)
TIME_STEP = Parameter("time_step", "mm²", "Diffusion time of one step. For platero, in the units of its Eq. (11).")
SIGMA = Parameter(
    "sigma", "mm", "Scale of the Gaussian: before the gradient, or the filter itself.", least=0, is_scale=True
)
KAPPA = Parameter("kappa", "HU/mm", "Gradient at which the diffusivity falls.", is_threshold=True)
NOISE_ADAPTATION = Parameter(
    "noise_adaptation",
    "",
    "How far the thresholds follow the local noise, from 0 to 1. It is 0 when you give a threshold.",
    least=0,
    most=1,
)


def by_name(*parameters: Parameter) -> dict[str, Parameter]:
    return {each.name: each for each in parameters}
