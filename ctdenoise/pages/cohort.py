"""The page of a batch: a row and a card for each scan, with those that need a look first."""

import os
from pathlib import Path

import numpy as np

from ctdenoise.noise.blocks import MAD_TO_SD
from ctdenoise.pages.page import data_uri, write_page
from ctdenoise.report.document import Report

# The table's columns, as the summary names them. One that no scan has is left out.
_IN_THE_TABLE = (
    *("noise_before", "noise_after", "snr_gain", "residual_structure", "rmse", "outcome", "method"),
    *("sharpness_before", "sharpness_after", "streak_ratio"),
    *("kernel", "slice_mm", "kvp", "mas", "ctdivol", "contrast", "maker", "model", "description", "status"),
)
# What the cards and the plots use.
_ON_A_CARD = (
    "input",
    "error",
    "warnings",
    "method",
    "noise_before",
    "noise_after",
    "sharpness_before",
    "sharpness_after",
    "target_sd",
    "outcome",
    "description",
    "kernel",
    "slice_mm",
)
_FEWEST_SCANS = 5
_UNUSUAL_SDS = 3.5
_LEAST_SPREAD = 0.1  # of the logarithms, so that in a uniform cohort a few percent is not unusual


def _outliers(values: list[float | None]) -> dict[int, float]:
    """The places of the values that are far from the others, each with its ratio to the median."""
    known = {place: np.log(value) for place, value in enumerate(values) if value}
    if len(known) < _FEWEST_SCANS:
        return {}
    logs = np.array(list(known.values()))
    gaps = logs - np.median(logs)
    spread = max(_LEAST_SPREAD, MAD_TO_SD * float(np.median(abs(gaps))))
    return {
        place: float(np.exp(gap)) for place, gap in zip(known, gaps, strict=True) if abs(gap) > _UNUSUAL_SDS * spread
    }


def outlier_notes(rows: list[Report]) -> list[list[str]]:
    """For each scan, how it stands out."""
    found: list[list[str]] = [[] for _ in rows]
    for key, what in (("noise_before", "Its noise"), ("snr_gain", "The factor by which its noise fell")):
        # With a target, the factor is meant to differ from scan to scan.
        values = [None if key == "snr_gain" and "target_sd" in row else row.get(key) for row in rows]
        for place, ratio in _outliers(values).items():
            found[place].append(f"{what} is {ratio:.2g} times the cohort's median.")
    return found


def write_cohort_page(path: Path, summary: Report, folder: Path, thumbnails: list[bytes | None]) -> None:
    rows = summary["scans"]
    filled = [key for key in _IN_THE_TABLE if any(row.get(key) not in (None, "") for row in rows)]
    columns = [*summary["own_columns"], *filled]
    scans = [
        {key: row.get(key) for key in _ON_A_CARD}
        | {"name": os.path.relpath(row["output"], folder), "unusual": notes}
        | {"cells": [row.get(key) for key in columns]}
        | {"picture": data_uri("jpeg", picture) if picture else None}
        for row, notes, picture in zip(rows, outlier_notes(rows), thumbnails, strict=True)
    ]
    overall = {key: summary[key] for key in ("counts", "warnings", "warning_kinds", "left_out", "own_columns")}
    write_page(path, "cohort", "Batch summary", {"scans": scans, "columns": columns, **overall})
