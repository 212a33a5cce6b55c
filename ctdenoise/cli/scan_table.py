"""The table of an archive's scans, and the options that concern tables."""

from typing import Any

import click

from ctdenoise.cli.options import file_option
from ctdenoise.cli.terminal import log, print_table

select_option = click.option(
    "--select",
    multiple=True,
    metavar="CONDITION",
    help="Take only scans that meet this condition on a column of `info --csv`, such as 'kernel=B4*', "
    "'description!=*scout*' or 'slice_mm<=1.5'. Repeat it for conditions that must all hold.",
)
label_names_option = file_option("--label-names", "Name the labels from this CSV file or 3D Slicer colour table.")
_ONLY_IN_CSV = ("format", "maker", "model", "thickness_mm", "error")


def print_scans(rows: list[dict[str, Any]]) -> None:
    """Without the columns that no scan has. A cause is too long for a cell, so it follows as a warning."""
    shown = [key for key in rows[0] if key not in _ONLY_IN_CSV and any(row[key] for row in rows)]
    cells = [[("yes" if row[key] else "") if key == "derived" else row[key] for key in shown] for row in rows]
    print_table("", shown, cells)
    for row in rows:
        if row["error"]:
            log.warning("%s", row["error"] if row["input"] in row["error"] else f"{row['input']}: {row['error']}")
