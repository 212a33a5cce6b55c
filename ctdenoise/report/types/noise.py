"""The noise model, as `filter` and `info` report it."""

from typing import NotRequired, TypedDict

from ctdenoise.noise.model import NoiseModel
from ctdenoise.report.types.common import Numbers


class Noise(TypedDict):
    sd: float
    correlation: Numbers
    whiteness: NotRequired[float]
    sd_range: Numbers


def describe_noise(model: NoiseModel) -> Noise:
    return Noise(
        sd=model.level, correlation=model.correlation[::-1], whiteness=model.whiteness, sd_range=model.sd_range
    )
