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
    NEAR_ZERO = "nearer to 0"

    def cost(self, value: float) -> float:
        """The best value has the least."""
        return abs(value) if self is BetterDirection.NEAR_ZERO else -value if self is BetterDirection.HIGHER else value


class Metric(NamedTuple):
    measure: Measure
    meaning: str
    group: MetricGroup
    needs: RequiredInputs
    unit: Unit
    better: BetterDirection | None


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
    name: str = "",
    meaning: str = "",
) -> Callable[[Measure], Measure]:
    """Declare a metric. Unless they are given, its name is the function's, and its meaning the docstring."""

    def declare(measure: Measure) -> Measure:
        key = name or measure.__name__
        if key in METRICS:
            raise ValueError(f"The metric {key} is declared twice.")
        METRICS[key] = Metric(measure, meaning or summary_of(measure), group, needs, unit, better)
        return measure

    return declare
