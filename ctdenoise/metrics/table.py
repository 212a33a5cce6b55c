"""The metrics of a report as a table, for the terminal and the page."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ctdenoise.metrics.catalogue import METRICS
from ctdenoise.metrics.metric import BetterDirection, Metric, MetricGroup, Unit

MAIN_METRICS = ("rmse", "psnr", "ssim", "noise_sd")  # for where there is no room for all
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


def unit_of(metric: Metric, own_unit: str) -> str:
    return own_unit if metric.unit is Unit.VALUE else metric.unit.value


def columns_of(report: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [*([report["unfiltered"]] if "unfiltered" in report else []), *report["results"]]


def metric_rows(report: Mapping[str, Any]) -> list[MetricRow]:
    columns, rows = columns_of(report), []
    own_unit = "HU" if report["parameters"]["hu_offset"] is not None else ""
    for key, metric in sorted(METRICS.items(), key=lambda entry: list(MetricGroup).index(entry[1].group)):
        if any(key in column["metrics"] for column in columns):
            values = [column["metrics"].get(key) for column in columns]
            # An undefined value may be an infinite one, which would be the best.
            is_known = all(column["metrics"].get(key, 0) is not None for column in columns)
            best = _best(values, metric.better) if is_known else []
            rows.append(MetricRow(metric.group.value, key, unit_of(metric, own_unit), values, best, metric.explanation))
    return rows


def verdict(report: Mapping[str, Any], names: Mapping[str, str]) -> str:
    """What the metrics show, in a sentence or two. `names` has what to call each path."""
    unit = " HU" if report["parameters"]["hu_offset"] is not None else ""
    before = report.get("unfiltered", {}).get("metrics", {})

    def having(key: str) -> list[tuple[str, Mapping[str, Any]]]:
        found = [(names[result["path"]], result["metrics"]) for result in report["results"]]
        return sorted((each for each in found if each[1].get(key) is not None), key=lambda each: each[1][key])

    if errors := having("rmse"):
        (name, own), others = errors[0], [f"{metrics['rmse']:.3g} for {name}" for name, metrics in errors[1:2]]
        is_lowest = others and own["rmse"] < errors[1][1]["rmse"]
        others += [f"{before['rmse']:.3g} unfiltered"] if before.get("rmse") is not None else []
        text = f"{name} has {'the lowest error, ' if is_lowest else ''}an RMSE of {own['rmse']:.3g}{unit}"
        text += f", against {' and '.join(others)}." if others else "."
        return text + (" So filtering made the image worse." if own["rmse"] > (before.get("rmse") or math.inf) else "")
    levels = [
        f"{metrics['noise_sd']:.3g}{unit} in {name}"
        + (f" ({lost:.0%} of the fine anatomy's contrast lost)" if (lost := metrics.get("residual_structure")) else "")
        for name, metrics in having("noise_sd")
    ]
    levels += [f"{before['noise_sd']:.3g}{unit} unfiltered"] if before.get("noise_sd") is not None else []
    text = f"The noise SD in uniform regions is {', '.join(levels)}. " if levels else ""
    return f"{text}Without a reference, no metric tells how near an image is to the truth."
