"""The page of `evaluate --manifest`: the methods, compared over the patients."""

from pathlib import Path

from ctdenoise.metrics.catalogue import METRICS
from ctdenoise.metrics.table import MAIN_METRICS, unit_of
from ctdenoise.pages.page import write_page
from ctdenoise.report.document import Report


def write_methods_page(path: Path, report: Report) -> None:
    unit = report["parameters"]["unit"]
    about = {key: {"unit": unit_of(metric, unit), "meaning": metric.explanation} for key, metric in METRICS.items()}
    write_page(path, "methods", "Methods over patients", {"report": report, "about": about, "main": MAIN_METRICS})
