from typing import NotRequired, TypedDict

from ctdenoise.report.types.common import Content, Image, Numbers
from ctdenoise.report.types.noise import Noise


class Series(TypedDict):
    series: str
    modality: NotRequired[str]
    kernel: NotRequired[str]
    detail: NotRequired[str]
    images: int
    pixel_mm: NotRequired[list[float] | None]
    thickness_mm: NotRequired[float]
    tilt_degrees: NotRequired[float]
    time: NotRequired[str]  # of day


class DescribedImage(Image):
    dtype: str
    modality: str | None
    origin_mm: Numbers
    axes: list[Numbers]
    tilt_degrees: float
    evenly_spaced: bool


class InfoReport(Content):
    series: list[Series]
    input: NotRequired[DescribedImage]
    noise: NotRequired[Noise]
    time_step_limit: NotRequired[float]
    time_step_limit_2d: NotRequired[float]
