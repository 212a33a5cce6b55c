from collections.abc import Mapping
from typing import Literal, TypedDict

from ctdenoise.report.types.common import Content


class ScanRow(TypedDict):
    input: str
    output: str
    status: Literal["done", "skipped", "failed", "planned"]
    error: str


class BatchReport(Content):
    counts: Mapping[str, int]
    scans: list[ScanRow]
