"""The results of the harm suite as sentences and tables, for the terminal, the page and CSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctdenoise.metrics.harm.limits import LEAST_CONTRAST_KEPT, LEAST_D_PRIME_RATIO, MOST_SPECKS, margin
from ctdenoise.metrics.harm.structures import Structure
from ctdenoise.report.document import Report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types import HarmRow, MethodRow, Numbers, StructureRow
from ctdenoise.workflows.bench.common import BenchRun, Row

_INTERVALS = ("contrast_kept", "d_prime_ratio")
_CSV_COLUMNS = (
    *("scan", *StructureRow.__annotations__, "sites"),
    *(name + end for name in _INTERVALS for end in ("", "_low", "_high")),
    *("d_prime_before", "highest_strength", "is_lower_bound", "specks_per_thousand", "noise_sd", "mean_frequency"),
    *("strength", "outcome"),
)


def _label(row: StructureRow) -> str:
    return Structure(row["structure"], row["diameter_mm"], row["contrast"], direction=row["direction"]).label


def _with_interval(value: float, interval: Numbers) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(value, *interval)


def _key(row: Mapping[str, Any]) -> tuple[object, ...]:
    return tuple(row[name] for name in StructureRow.__annotations__)


def _margin(row: HarmRow) -> float:
    return margin((row["contrast_kept"], row["d_prime_ratio"]))


def _setting(method: MethodRow) -> str:
    if "strength" not in method:
        return "as it was given"
    text = f"at strength {method['strength']:g}"
    return f"{text} with {method['keep_noise']:.0%} of what it removed put back" if "outcome" in method else text


def _conclusion(bench: BenchRun, method: MethodRow) -> str:
    name = method["method"]
    rows = [row for row in bench.harm if row["method"] == name]
    before, after = (next(row for row in bench.noise_left if row["method"] == each) for each in ("unfiltered", name))
    harmed, worst = sum(_margin(row) < 0 for row in rows), min(rows, key=_margin)
    text = (
        f"{name}, {_setting(method)}, takes the noise SD from {before['noise_sd']:.3g} to {after['noise_sd']:.3g} HU "
        f"and harms {harmed or 'none'} of the {len(rows)} structures."
    )
    if harmed:
        text += (
            f" The worst is the {_label(worst)}, of {worst['contrast']:+g} HU, which keeps "
            f"{worst['contrast_kept']:.0%} of its contrast and {worst['d_prime_ratio']:.0%} of its d′."
        )
        if advised := next((row["highest_strength"] for row in bench.strength_limits if _key(row) == _key(worst)), 0):
            text += f" It is unharmed at strength {advised:g}."
    if after["specks_per_thousand"] > max(MOST_SPECKS, before["specks_per_thousand"]):
        text += f" The noise that is left has {after['specks_per_thousand']:.2g} specks per thousand voxels, too many."
    return " ".join([text, _target_remark(bench, method)]).strip()


def _target_remark(bench: BenchRun, method: MethodRow) -> str:
    """For a method whose figures are not those at the target."""
    name, outcome = method["method"], method.get("outcome")
    if outcome == "reached" or not any("outcome" in each for each in bench.methods):
        return ""
    if outcome == "already below":
        return f"The noise is already below the target of {method['target_sd']:.3g}, so {name} changed nothing."
    cause = f"missed the target of {method['target_sd']:.3g}" if outcome else "was not held to the target"
    return f"{name} {cause}, so its figures cannot be compared with those of a method that met it."


def _heading(method: MethodRow) -> str:
    return method["method"] + (" (missed the target)" if method.get("outcome") == "out of reach" else "")


def add_tables(bench: BenchRun) -> None:
    for method in bench.methods:
        method["conclusion"] = _conclusion(bench, method)
    bench.warnings += filter(None, (_target_remark(bench, method) for method in bench.methods))
    headings = {"unfiltered": "unfiltered"} | {method["method"]: _heading(method) for method in bench.methods}
    rows = [
        {
            "method": headings[row["method"]],
            "structure": _label(row),
            "HU": row["contrast"],
            "sites": row["sites"],
            "contrast kept": _with_interval(row["contrast_kept"], row["contrast_kept_interval"]),
            "d′ after / before": _with_interval(row["d_prime_ratio"], row["d_prime_ratio_interval"]),
        }
        for row in bench.harm
    ]
    note = (
        "With 95% intervals. d′ is how well a model observer detects the structure in its middle slice. No filter "
        "adds information, so a ratio above 1 means only that neighbouring slices were averaged into that one."
    )
    bench.table("harm", "What is kept of structures that were put into the scan", rows, note)
    note = "In uniform tissue. A speck lies beyond 4 robust SDs; Gaussian noise has 0.1 to 0.2 per thousand."
    rows = [{**row, "method": headings[row["method"]]} for row in bench.noise_left]
    bench.table("noise_left", "The noise that is left", rows, note)
    if bench.strength_limits:
        _add_answer(bench)


def _add_answer(bench: BenchRun) -> None:
    rows: dict[tuple[str, float], Row] = {}
    for limit in bench.strength_limits:
        label, contrast, strength = _label(limit), limit["contrast"], limit["highest_strength"]
        row = rows.setdefault((label, contrast), {"structure": label, "HU": contrast})
        row[limit["method"]] = f"{strength:g} or more" if limit["is_lower_bound"] else f"{strength:.2f}"
    title = (
        f"The highest strength at which each structure keeps {LEAST_CONTRAST_KEPT:.0%} of its contrast "
        f"and {LEAST_D_PRIME_RATIO:.0%} of its d′"
    )
    note = "These are values for --strength, whose default is 1. Each was checked by a run at all the sites."
    if any("outcome" in method for method in bench.methods):
        note += " They hold without --target-noise."
    bench.table("strength_limits", title, list(rows.values()), note)


def write_harm_csv(path: Path, report: Report) -> None:
    """A row for each method and structure. The scan's name is in each, so that files can be joined."""
    limits = {_key(row): row for row in report["strength_limits"]}
    noise = {row["method"]: row for row in report["noise_left"]}
    methods = {row["method"]: row for row in report["methods"]}
    scan = report["input"]["path"] if "input" in report else None
    rows = []
    for row in report["harm"]:
        rows.append(
            {"scan": scan, **methods[row["method"]], **noise[row["method"]], **limits.get(_key(row), {}), **row}
        )
        for name in _INTERVALS:
            rows[-1][f"{name}_low"], rows[-1][f"{name}_high"] = row[f"{name}_interval"]
    write_csv(path, rows, _CSV_COLUMNS)
