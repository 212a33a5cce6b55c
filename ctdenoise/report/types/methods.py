from typing import TypedDict

from ctdenoise.report.types.common import ReportContent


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
