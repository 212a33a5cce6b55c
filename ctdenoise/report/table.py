"""Figures as the cells of a table, and tables as CSV."""

import csv
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def format_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0:.4g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(format_cell, value))
    return "–" if value is None else str(value)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula. A signed number is none, and stays as it is."""
    is_formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula and not re.fullmatch(r"[-+]\d+([.,]\d+)?", value) else value


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], columns: Iterable[str]) -> None:
    names = list(columns)
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, names))
        writer.writerows([_cell(row.get(name)) for name in names] for row in rows)
