"""The results of the harm suite as tables, for the terminal and for CSV."""

from pathlib import Path

from ctdenoise.metrics.harm.limits import LEAST_CONTRAST_KEPT
from ctdenoise.metrics.harm.structures import Structure
from ctdenoise.report.document import Report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types.bench import StructureRow
from ctdenoise.report.types.common import Numbers
from ctdenoise.workflows.bench.common import BenchRun, Row

_INTERVALS = ("contrast_kept", "d_prime_ratio")
_CSV_COLUMNS = (
    *("scan", *StructureRow.__annotations__, "sites"),
    *(name + end for name in _INTERVALS for end in ("", "_low", "_high")),
    *("d_prime_before", "highest_strength", "is_lower_bound", "specks_per_thousand", "noise_sd", "mean_frequency"),
)


def _label(row: StructureRow) -> str:
    return Structure(row["structure"], row["diameter_mm"], row["contrast"], direction=row["direction"]).label


def _with_interval(value: float, interval: Numbers) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(value, *interval)


def add_tables(bench: BenchRun) -> None:
    rows = [
        {
            "method": row["method"],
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
    bench.table("noise_left", "The noise that is left", [dict(row) for row in bench.noise_left], note)
    if bench.strength_limits:
        _add_answer(bench)


def _add_answer(bench: BenchRun) -> None:
    rows: dict[tuple[str, float], Row] = {}
    for limit in bench.strength_limits:
        label, contrast, strength = _label(limit), limit["contrast"], limit["highest_strength"]
        row = rows.setdefault((label, contrast), {"structure": label, "HU": contrast})
        row[limit["method"]] = f"{strength:g} or more" if limit["is_lower_bound"] else f"{strength:.2f}"
    title = f"The highest strength at which each structure keeps {LEAST_CONTRAST_KEPT:.0%} of its contrast"
    note = "These are values for --strength, whose default is 1. They are interpolated between the strengths tried."
    bench.table("strength_limits", title, list(rows.values()), note)


def write_harm_csv(path: Path, report: Report) -> None:
    """A row for each method and structure. The scan's name is in each, so that files can be joined."""

    def key(row: Row) -> tuple[object, ...]:
        return tuple(row[name] for name in StructureRow.__annotations__)

    limits = {key(row): row for row in report["strength_limits"]}
    noise = {row["method"]: row for row in report["noise_left"]}
    scan = report["input"]["path"] if "input" in report else None
    rows = []
    for row in report["harm"]:
        rows.append({"scan": scan, **noise[row["method"]], **limits.get(key(row), {}), **row})
        for name in _INTERVALS:
            rows[-1][f"{name}_low"], rows[-1][f"{name}_high"] = row[f"{name}_interval"]
    write_csv(path, rows, _CSV_COLUMNS)
