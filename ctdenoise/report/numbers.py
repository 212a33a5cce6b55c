"""Numbers as people read them in a table."""

from typing import Any


def format_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0:.4g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(format_cell, value))
    return "–" if value is None else str(value)
