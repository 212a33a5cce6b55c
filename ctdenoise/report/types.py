"""What each command's report holds. The schema is made from these types."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NotRequired, TypedDict

import numpy as np

from ctdenoise.engine.conversion import Conversion
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.stopping import StoppingResult
from ctdenoise.engine.target_noise import TargetNoiseResult
from ctdenoise.image.volume import Array
from ctdenoise.noise.model import FIRST_RECORDED, NoiseModel
from ctdenoise.noise.recorded import Measurement
from ctdenoise.sharpness.measure import Sharpness

Numbers = Annotated[Sequence[float] | Array, {"type": "array", "items": {"type": ["number", "null"]}}]
Figures = Mapping[str, float | None]
Settings = Mapping[str, Any]


class ReportContent(TypedDict):
    """Every report also gets `schema`, `command` and `version`."""

    warnings: list[str]
    threads: NotRequired[int]
    seconds: NotRequired[Figures]


class Image(TypedDict):
    path: str
    format: str
    shape: Annotated[list[int], {"type": "array", "items": {"type": "integer"}, "minItems": 3, "maxItems": 4}]
    spacing_mm: Annotated[Numbers, {"type": "array", "items": {"type": "number"}, "minItems": 3, "maxItems": 3}]
    # Where the header has them.
    manufacturer: NotRequired[str]
    kernel: NotRequired[str]
    kvp: NotRequired[float]
    mas: NotRequired[float]  # the mean over the slices
    unit: NotRequired[str]  # of values that are not HU
    rescale: NotRequired[Numbers]  # the slope and intercept that --rescale gave


class Output(TypedDict):
    path: str
    format: str
    dtype: str


class BrightnessCurve(TypedDict):
    values: Numbers
    sd: Numbers


class Noise(TypedDict):
    sd: float
    correlation: Numbers
    whiteness: NotRequired[float]
    sd_range: Numbers
    sd_bounds: NotRequired[Numbers]
    doubt: NotRequired[float]
    grain: NotRequired[float]
    slice_axis: NotRequired[str]
    plain_blocks: NotRequired[int]
    sure: NotRequired[bool]
    given: NotRequired[bool]
    model: NotRequired[int]
    streak_ratio: NotRequired[float]
    curve: NotRequired[BrightnessCurve]


def describe_noise(model: NoiseModel, streak_ratio: float | None) -> Noise:
    along_z, *correlation = model.correlation
    correlation.insert(model.axis, along_z)
    noise = Noise(
        sd=model.level,
        correlation=correlation[::-1],
        whiteness=model.whiteness,
        sd_range=model.sd_range,
        sd_bounds=[model.level * bound for bound in model.bounds],
        doubt=model.doubt,
        grain=model.grain,
        slice_axis="zyx"[model.axis],
        plain_blocks=int(model.is_pure.sum()),
        sure=not model.caveats,
        given=model.is_given,
        model=model.version,
    )
    if streak_ratio is not None:
        noise["streak_ratio"] = streak_ratio
    if model.curve:
        noise["curve"] = BrightnessCurve(
            values=model.curve.values, sd=[model.level * ratio for ratio in model.curve.ratios]
        )
    return noise


def describe_input_noise(plan: Plan) -> Noise:
    """A run that repeats an old report gives that release's figures, so that its own report repeats too."""
    scan = plan.scan if plan.scan.measured.version < FIRST_RECORDED else plan.input
    return describe_noise(scan.noise, plan.input.streak_ratio)


class SharpnessFound(TypedDict):
    f50: float
    doubt: float
    edge: str
    curve: str  # as --sharpness and --target-sharpness take it
    frequencies: Numbers  # per mm
    mtf: Numbers


def describe_sharpness(found: Sharpness) -> SharpnessFound:
    curve = found.curve
    frequencies = np.round(np.arange(21) * curve.f50 / 10, 4)
    mtf = np.round(np.exp(curve.log_at(frequencies)), 3)
    return {
        "f50": curve.f50,
        "doubt": found.doubt,
        "edge": found.edge,
        "curve": curve.text,
        "frequencies": frequencies,
        "mtf": mtf,
    }


class PieceSettings(TypedDict):
    parameters: Mapping[str, float | str]
    time_step_limit: float
    noise: Noise
    measurement: NotRequired[Measurement]
    slice_thresholds: NotRequired[Numbers]
    stopping: NotRequired[StoppingResult]
    target_noise: NotRequired[TargetNoiseResult]
    conversion: NotRequired[Conversion]
    error_curve: NotRequired[Numbers]


class EvenRun(PieceSettings):
    first_slice: int
    slices: int


class TimePoints(PieceSettings):
    times: list[int]


class OtherFiles(TypedDict, total=False):
    mask: str
    reference: str
    residual: str
    noise_map: str
    like: str


class FilterReport(ReportContent, PieceSettings, OtherFiles):
    input: Image
    output: Output
    method: str
    citation: str
    preset: str | None
    strength: float
    metrics: Figures
    slab_slices: int
    sharpness: NotRequired[SharpnessFound]
    weights: NotRequired[Mapping[str, str]]
    runs: NotRequired[list[EvenRun]]
    time_points: NotRequired[list[TimePoints]]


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


class ScanColumns(TypedDict, total=False):
    """The columns that `info` and `batch` give for each scan, and that --select takes."""

    series: int | str | None
    part: str
    format: str
    modality: str
    description: str
    maker: str
    kernel: str
    kvp: float | None
    mas: float | None
    slices: int | None
    slice_mm: float | None
    thickness_mm: float | None
    pixel_mm: float | None
    derived: bool
    earlier_result: str
    noise_sd: float | None
    streak_ratio: float | None
    sharpness_f50: float | None
    model: str
    ctdivol: float | None
    contrast: str
    patient_number: int | None
    study_number: int | None


MEASURED_COLUMNS = ("noise_sd", "streak_ratio", "sharpness_f50")  # which need the voxels


class ListedScan(ScanColumns):
    input: str
    error: str


class LeftOut(ScanColumns):
    input: str
    reason: str


class InfoReport(ReportContent):
    series: list[Series]
    scans: NotRequired[list[ListedScan]]
    input: NotRequired[DescribedImage]
    noise: NotRequired[Noise]
    sharpness_f50: NotRequired[float | None]
    sharpness: NotRequired[SharpnessFound]
    thickness_mm: NotRequired[float]
    thickness_origin: NotRequired[str]
    time_step_limit: NotRequired[float]
    time_step_limit_2d: NotRequired[float]


Status = Literal["done", "skipped", "failed", "planned"]


class ScanFigures(TypedDict, total=False):
    """From a scan's own report. With a reference, the metrics against it are among them too."""

    method: str
    iterations: int | None
    mean_shift: float
    noise_before: float
    noise_after: float
    snr_gain: float
    residual_structure: float
    target_sd: float
    expected_sd: float
    outcome: str
    streak_ratio: float | None
    sharpness_before: float | None
    sharpness_after: float | None
    new_thickness_mm: float | None
    new_kernel: str
    # These only while a common target is being settled.
    lowest_noise: float
    own_curve: str
    own_thickness_mm: float
    seconds: float
    warnings: str
    warning_kinds: list[str]


class ScanRow(ScanFigures, ScanColumns):
    input: str
    output: str
    labels: NotRequired[str]
    status: Status
    error: str


class WarningKind(TypedDict):
    kind: str
    scans: int


class LowestLevel(TypedDict):
    name: str  # of the output, from the output folder
    lowest_sd: float
    sharpness_f50: NotRequired[float]
    thickness_mm: NotRequired[float]


class CommonLevel(TypedDict):
    sd: float
    target_sharpness: NotRequired[str]
    sharpness_f50: NotRequired[float]
    target_thickness: NotRequired[float]
    methods: list[str]
    outliers: list[str]
    scans: list[LowestLevel]


class BatchReport(ReportContent):
    shard: NotRequired[tuple[int, int] | None]
    counts: Mapping[str, int]
    scans: list[ScanRow]
    own_columns: NotRequired[list[str]]  # of the manifest, which its scans' rows have as text
    left_out: NotRequired[list[LeftOut]]
    warning_kinds: NotRequired[list[WarningKind]]
    jobs: NotRequired[int]
    common_noise: NotRequired[CommonLevel]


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


class Table(TypedDict):
    name: str
    title: str
    rows: list[dict[str, Any]]
    note: str


class Curve(TypedDict):
    name: str
    x: Numbers
    y: Numbers
    labels: NotRequired[list[str]]


class Plot(TypedDict):
    title: str
    x_label: str
    y_label: str
    log_x: bool
    series: list[Curve]


class StructureRow(TypedDict):
    method: str
    structure: str
    diameter_mm: float
    contrast: float
    direction: str | None


class HarmRow(StructureRow):
    sites: int
    contrast_kept: float
    contrast_kept_interval: Numbers
    d_prime_before: float
    d_prime_ratio: float
    d_prime_ratio_interval: Numbers


class StrengthRow(StructureRow):
    highest_strength: float
    is_lower_bound: bool
    # Measured at that strength.
    checked_contrast_kept: NotRequired[float]
    checked_d_prime_ratio: NotRequired[float]
    strengths: Numbers
    contrast_kept: Numbers


class NoiseRow(TypedDict):
    method: str
    specks_per_thousand: float
    noise_sd: float
    mean_frequency: float


class MethodRow(TypedDict):
    method: str
    conclusion: NotRequired[str]
    strength: NotRequired[float]  # of one of ours, unless other options fix how much it smooths
    # With --target-noise.
    keep_noise: NotRequired[float]
    target_sd: NotRequired[float]
    outcome: NotRequired[str]
    # Of an outside denoiser.
    command: NotRequired[str]
    calls: NotRequired[int]


class BenchReport(ReportContent):
    suite: str
    input: NotRequired[Image]
    machine: Settings
    repeats: int
    tables: list[Table]
    plots: list[Plot]
    methods: NotRequired[list[MethodRow]]
    harm: NotRequired[list[HarmRow]]
    noise_left: NotRequired[list[NoiseRow]]
    strength_limits: NotRequired[list[StrengthRow]]


class Option(TypedDict):
    option: str
    unit: str
    auto: float | str
    paper: float | str
    meaning: str


class MethodEntry(TypedDict):
    name: str
    summary: str
    equation: str
    citation: str
    dims: list[int]
    options: list[Option]


class MethodsReport(ReportContent):
    methods: list[MethodEntry]


class SimulationReport(ReportContent):
    input: Image
    output: Output
    model: str
    seed: int
    parameters: Settings


class WrittenImage(Image):
    dtype: str


class PhantomReport(ReportContent):
    kind: str
    output: WrittenImage


class Trial(TypedDict):
    case: str
    setting: str
    filters: list[str]
    position: float


class StudyKey(ReportContent):
    study: str
    key: NotRequired[str]
    seed: int
    filters: list[str]
    trials: list[Trial]


class Share(TypedDict):
    count: int
    of: int
    percent: float | None
    low: float | None
    high: float | None


class ChoiceShare(Share):
    setting: str
    filter: str


class ScoreShare(Share):
    score: int
    filter: str


class ReaderShare(Share):
    """How often one reader preferred a filter, and the mean scores that they gave it."""

    reader: str
    filter: str
    mean_artefacts: float | None
    mean_structure: float | None


class Agreement(Share):
    """How often two readers gave the same answer."""

    first: str
    second: str
    question: str
    kappa: float | None


class StudyScore(ReportContent):
    study: str
    readers: int
    answers: int
    forced_choice: list[ChoiceShare]
    artefacts: list[ScoreShare]
    structure: list[ScoreShare]
    by_reader: NotRequired[list[ReaderShare]]
    agreement: NotRequired[list[Agreement]]


class HeldOutRow(TypedDict):
    patient: str
    method: str
    error: float
    lesion_contrast_kept: float | None
    lesion_d_prime_ratio: float | None
    calcification_kept: float | None
    specks: float | None


class TrainingReport(ReportContent):
    weights: Mapping[str, str]
    started_from: str | None
    seed: int
    steps: int
    device: str
    trained_on: list[str]
    loss_curve: Numbers
    held_out: list[HeldOutRow]


class CompilingReport(ReportContent):
    folder: str
