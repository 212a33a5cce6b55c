from typing import Any, NotRequired, TypedDict

from ctdenoise.report.types.common import Content, Image, Numbers, Settings


class Table(TypedDict):
    name: str
    title: str
    rows: list[dict[str, Any]]
    note: str


class Curve(TypedDict):
    name: str
    x: Numbers
    y: Numbers


class Plot(TypedDict):
    title: str
    x_label: str
    y_label: str
    log_x: bool
    series: list[Curve]


class HarmRow(TypedDict):
    method: str
    structure: str
    diameter_mm: float
    contrast: float
    direction: str | None
    sites: int
    contrast_kept: float
    contrast_kept_interval: Numbers
    d_prime_before: float
    d_prime_ratio: float
    d_prime_ratio_interval: Numbers


class NoiseRow(TypedDict):
    method: str
    specks_per_thousand: float
    noise_sd: float
    mean_frequency: float


class BenchReport(Content):
    suite: str
    input: NotRequired[Image]
    machine: Settings
    repeats: int
    tables: list[Table]
    plots: list[Plot]
    harm: NotRequired[list[HarmRow]]
    noise_left: NotRequired[list[NoiseRow]]
