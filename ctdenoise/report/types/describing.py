from typing import NotRequired, TypedDict

from ctdenoise.report.types.common import Content, Image
from ctdenoise.report.types.noise import Noise


class Series(TypedDict):
    series: str
    images: int


class InfoReport(Content):
    series: list[Series]
    input: NotRequired[Image]
    noise: NotRequired[Noise]
    time_step_limit: NotRequired[float]
    time_step_limit_2d: NotRequired[float]
