"""The metrics of a report as a table, for the terminal and the page."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ctdenoise.metrics.catalogue import METRICS
from ctdenoise.metrics.metric import BetterDirection, MetricGroup, Unit

_SHOWN_DIGITS = 4


class MetricRow(NamedTuple):
    group: str
    key: str
    unit: str
    values: list[float | None]  # the unfiltered image's first, where there is one
    best: list[int]  # places among the values
    meaning: str


def _best(values: list[float | None], better: BetterDirection | None) -> list[int]:
    """None is best when all look the same."""
    if better is None:
        return []
    costs = {k: better.cost(float(f"{value:.{_SHOWN_DIGITS}g}")) for k, value in enumerate(values) if value is not None}
    best = [k for k, cost in costs.items() if cost == min(costs.values())]
    return best if len(best) < len(costs) else []


def columns_of(report: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [*([report["unfiltered"]] if "unfiltered" in report else []), *report["results"]]


def metric_rows(report: Mapping[str, Any]) -> list[MetricRow]:
    columns, rows = columns_of(report), []
    own_unit = "HU" if report["parameters"]["hu_offset"] is not None else ""
    for key, metric in sorted(METRICS.items(), key=lambda entry: list(MetricGroup).index(entry[1].group)):
        if any(key in column["metrics"] for column in columns):
            values = [column["metrics"].get(key) for column in columns]
            unit = own_unit if metric.unit is Unit.VALUE else metric.unit.value
            meaning = metric.meaning + (f" {metric.better.value.capitalize()} is better." if metric.better else "")
            # An undefined value may be an infinite one, which would be the best.
            is_known = all(column["metrics"].get(key, 0) is not None for column in columns)
            rows.append(
                MetricRow(
                    metric.group.value, key, unit, values, _best(values, metric.better) if is_known else [], meaning
                )
            )
    return rows
