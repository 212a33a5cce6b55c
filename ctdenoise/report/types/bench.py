from typing import Any, NotRequired, TypedDict

from ctdenoise.report.types.common import Image, Numbers, ReportContent, Settings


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
