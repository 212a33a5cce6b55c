"""What a metric is. `catalogue.py` declares them all."""

import inspect
from collections.abc import Callable
from enum import Enum, StrEnum
from typing import NamedTuple

from ctdenoise.metrics.baseline import RequiredInputs
from ctdenoise.metrics.measurements import ImageMeasurements

# NaN where the metric is undefined, which reports show as null. None leaves it out.
Measure = Callable[[ImageMeasurements], float | None]


class MetricGroup(StrEnum):
    """The headings of a table, in their order."""

    ERROR = "Error against the reference"
    TISSUE = "Error by tissue"
    CHANGE = "Change from the unfiltered image"
    NOISE = "Noise"
    SHARPNESS = "Sharpness"
    SEGMENTATION = "Segmentation"


class Unit(StrEnum):
    NONE = ""
    VALUE = "value"  # the image's own: HU for CT
    DECIBEL = "dB"
    PER_MM = "1/mm"
    PERCENT = "%"


class BetterDirection(Enum):
    LOWER = "lower"
    HIGHER = "higher"

    def cost(self, value: float) -> float:
        """The best value has the least."""
        return -value if self is BetterDirection.HIGHER else value


class Favours(StrEnum):
    """The image that wins a metric by its nature, so that winning it shows no merit."""

    SMOOTHEST = "The smoothest image wins, whatever it has lost."
    UNFILTERED = "The unfiltered image wins, however noisy it is."


class Metric(NamedTuple):
    measure: Measure
    meaning: str
    group: MetricGroup
    needs: RequiredInputs
    unit: Unit
    better: BetterDirection | None
    favours: Favours | None

    @property
    def explanation(self) -> str:
        hint = self.favours or (self.better and f"{self.better.value.capitalize()} is better.")
        return f"{self.meaning} {hint}" if hint else self.meaning


METRICS: dict[str, Metric] = {}


def summary_of(function: Callable[..., object]) -> str:
    """The first paragraph of its docstring, on one line."""
    return " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split())


def metric(
    group: MetricGroup,
    *,
    needs: RequiredInputs,
    unit: Unit = Unit.NONE,
    better: BetterDirection | None = None,
    favours: Favours | None = None,
    name: str = "",
    meaning: str = "",
) -> Callable[[Measure], Measure]:
    """Declare a metric. Unless they are given, its name is the function's, and its meaning the docstring."""

    def declare(measure: Measure) -> Measure:
        key = name or measure.__name__
        if key in METRICS:
            raise ValueError(f"The metric {key} is declared twice.")
        METRICS[key] = Metric(measure, meaning or summary_of(measure), group, needs, unit, better, favours)
        return measure

    return declare
