from collections.abc import Mapping
from typing import TypedDict

from ctdenoise.report.types.common import Numbers, ReportContent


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
