from collections.abc import Mapping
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
    # With a manifest, whose own columns are here too.
    reference: NotRequired[str]
    patient: NotRequired[str]
    method: NotRequired[str]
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
    t_tests_caveat: str


class GivenImages(TypedDict, total=False):
    reference: str
    noisy: str
    mask: str
    segmentation: str
    labels: str


class Group(TypedDict):
    by: Mapping[str, str]
    method: str
    metric: str
    n: int
    mean: float
    sd: float
    ci95: Numbers


class Comparison(TypedDict):
    by: Mapping[str, str]
    methods: list[str]
    metric: str
    n: int
    difference: float  # the first method less the second
    ci95: Numbers
    p: float
    p_holm: float


class MissingResult(TypedDict):
    by: Mapping[str, str]
    patient: str
    method: str


class OverPatients(TypedDict, total=False):
    manifest: str
    by: list[str]
    own_columns: list[str]
    groups: list[Group]
    comparisons: list[Comparison]
    missing: list[MissingResult]


class EvaluationReport(ReportContent, GivenImages, Ranking, OverPatients):
    input: NotRequired[Image]  # not with a manifest
    parameters: Settings
    results: list[Result]
    unfiltered: NotRequired[Result]
    reference_labels: NotRequired[list[LabelRow]]
