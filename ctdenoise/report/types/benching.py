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


class BenchReport(Content):
    suite: str
    input: NotRequired[Image]
    machine: Settings
    repeats: int
    tables: list[Table]
    plots: list[Plot]
