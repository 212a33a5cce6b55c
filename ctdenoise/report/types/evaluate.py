from typing import NotRequired, TypedDict

from ctdenoise.report.types.common import Figures, Image, Numbers, ReportContent, Settings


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


class LabelRow(TypedDict):
    label: int
    name: str
    time: NotRequired[int]  # in a 4-D image, from 0
    voxels: int
    volume_ml: float
    mean: float
    sd: float
    median: float
    p15: float
    below_950: NotRequired[float]
    agatston: NotRequired[float]
    bias_mean: NotRequired[float]
    bias_sd: NotRequired[float]
    bias_median: NotRequired[float]
    bias_p15: NotRequired[float]
    bias_below_950: NotRequired[float]
    bias_agatston: NotRequired[float]


class Result(TypedDict):
    path: str
    metrics: Figures
    labels: NotRequired[list[LabelRow]]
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
    labels: str


class EvaluationReport(ReportContent, GivenImages, Ranking):
    input: Image
    parameters: Settings
    results: list[Result]
    unfiltered: NotRequired[Result]
    reference_labels: NotRequired[list[LabelRow]]
