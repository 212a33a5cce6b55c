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
    lowest_noise: float  # only while a common level is being settled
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


class CommonLevel(TypedDict):
    sd: float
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
