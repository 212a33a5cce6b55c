from collections.abc import Mapping
from typing import Literal, NotRequired, TypedDict

from ctdenoise.report.types.common import ReportContent
from ctdenoise.report.types.info import LeftOut, ScanColumns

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
