from typing import NotRequired, TypedDict

from ctdenoise.report.types.common import Content, Figures, Image, Numbers, Settings


class Spectrum(TypedDict):
    frequency: Numbers
    power: Numbers


class Transfer(TypedDict):
    contrast: float
    total_cnr: NotRequired[float]
    f50: float
    d_prime: NotRequired[float]
    frequency: Numbers
    ttf: Numbers


class Result(TypedDict):
    path: str
    metrics: Figures
    rank: NotRequired[int]
    slab_differences: NotRequired[Numbers]
    regions: NotRequired[list[Figures]]
    nps: NotRequired[Spectrum]
    ttf: NotRequired[list[Transfer]]


class TTest(TypedDict):
    first: str
    second: str
    t: float
    p: float


class Ranking(TypedDict, total=False):
    ranking: list[str]
    t_tests: list[TTest]


class GivenImages(TypedDict, total=False):
    reference: str
    noisy: str
    mask: str
    segmentation: str


class EvaluationReport(Content, GivenImages, Ranking):
    input: Image
    parameters: Settings
    results: list[Result]
    unfiltered: NotRequired[Result]
