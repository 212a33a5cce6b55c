from collections.abc import Sequence
from itertools import groupby
from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.option_groups import GroupedCommand
from ctdenoise.cli.options import picture_options
from ctdenoise.cli.scan_table import label_names_option
from ctdenoise.cli.terminal import print_table, print_warnings, progress_bar
from ctdenoise.report.table import format_cell

_MOST_COLUMNS = 4


def _print(report: dict[str, Any]) -> None:
    from ctdenoise.metrics.table import columns_of, metric_rows

    columns, metrics, lead = columns_of(report), metric_rows(report), 1 if "unfiltered" in report else 0
    names = [column["path"] + (" (unfiltered)" if k < lead else "") for k, column in enumerate(columns)]
    notes = (
        ["* marks the best of a row, unless the smoothest or the unfiltered image would always win it."]
        if any(row.best for row in metrics)
        else []
    )
    if count := len(report["parameters"]["regions"]):
        notes.append(f"noise_sd is of {count} small uniform regions. `info` gives the typical noise level.")
    for first in range(lead, len(columns), _MOST_COLUMNS):
        places = [*range(lead), *range(first, min(first + _MOST_COLUMNS, len(columns)))]
        rows: list[list[Any]] = []
        for group, members in groupby(metrics, key=lambda row: row.group):
            rows.append([group])
            for row in members:
                cells = (format_cell(row.values[k]) + (" *" if k in row.best else "") for k in places)
                rows.append([f"  {row.key}", row.unit, *cells])
        if report.get("t_tests"):
            rows.append(["Rank by slab_rms", "", *(columns[k].get("rank") for k in places)])
        print_table("", ["metric", "unit", *(names[k] for k in places)], rows, "\n".join(notes))
    if tests := report.get("t_tests"):
        rows = [list(test.values()) for test in tests]
        print_table("Paired t-tests over slabs", list(tests[0]), rows, report["t_tests_caveat"])


def _print_over_patients(report: dict[str, Any]) -> None:
    from ctdenoise.metrics.table import MAIN_METRICS

    def main(rows: list[dict[str, Any]], keys: Sequence[str]) -> list[dict[str, Any]]:
        return [row for key in keys for row in rows if row["metric"] == key]

    def interval(row: dict[str, Any]) -> str | None:
        return None if None in row["ci95"] else " to ".join(map(format_cell, row["ci95"]))

    rows = [
        [row["metric"], *row["by"].values(), row["method"], row["n"], row["mean"], row["sd"], interval(row)]
        for row in main(report["groups"], MAIN_METRICS)
    ]
    note = "--csv, --html and --report give every metric."
    print_table(
        "Means over the patients", ["metric", *report["by"], "method", "n", "mean", "SD", "95% interval"], rows, note
    )
    rows = [
        [*row["by"].values(), *row["methods"], row["n"], row["difference"], interval(row), row["p"], row["p_holm"]]
        for row in main(report["comparisons"], ["rmse"])
    ]
    if rows:
        columns = [*report["by"], "first", "second", "n", "first − second", "95% interval", "p", "p (Holm)"]
        print_table(
            "Paired t-tests of rmse over the patients", columns, rows, "Holm's correction is for the pairs of a group."
        )


def _print_labels(report: dict[str, Any]) -> None:
    from ctdenoise.metrics.table import columns_of

    for result in columns_of(report):
        rows = result["labels"]
        title = result["path"] + (" (unfiltered)" if result is report.get("unfiltered") else "")
        keys = [key for key in rows[0] if key != "name" or any(row["name"] for row in rows)]
        biases = [key for key in keys if key.startswith("bias_")]
        tables = {f"Labels in {title}": [key for key in keys if key not in biases]}
        if biases:
            tables[f"Labels in {title}, less the reference"] = [*keys[: keys.index("voxels")], *biases]
        for heading, columns in tables.items():
            print_table(heading, columns, [[row[key] for key in columns] for row in rows])


@click.command("evaluate", cls=GroupedCommand, common="--html")
@click.argument("images", nargs=-1, type=options.PATH, metavar="IMAGE...")
@options.file_option(
    "--manifest", "In place of IMAGE: a CSV file with the columns image, reference, patient and method."
)
@click.option(
    "--by", multiple=True, metavar="COLUMN", help="Compare the methods within each group of this column. Repeat it."
)
@options.file_option("--reference", "The full-dose or noise-free image.")
@options.file_option("--noisy", "The image before filtering.")
@options.file_option("--mask", "Measure only where this image is not 0.")
@click.option("--body", is_flag=True, help="For CT: measure only inside the patient.")
@click.option(
    "--roi",
    type=options.NumberList(int, (4,)),
    multiple=True,
    metavar="X,Y,Z,SIZE",
    help="A uniform square about this voxel, counted from 0. Repeat it. Default: five that are found.",
)
@options.file_option("--segmentation", "An organ's mask, for Platero's thresholding experiment.")
@options.segment_option
@click.option(
    "--labels",
    type=options.PATH,
    metavar="LABEL_MAP",
    help="Also measure each label of this label image, .seg.nrrd, DICOM SEG or RTSTRUCT.",
)
@label_names_option
@options.file_option("--csv", "Also write the metrics, a row for each image; with --labels, for each label of each.")
@picture_options
@click.option("--max-memory", metavar="SIZE", help="Stay within this much memory, such as 2G.")
@options.reading_options
@options.rescale_option
@options.threads_option
@options.common_options()
def command(**given: Any) -> None:
    """Measure the noise, sharpness and error of each IMAGE.

    All images must lie on one grid, in any format and axis order. A metric that lacks an input is left out.

    With --manifest, the methods are compared over the patients, by their means and by paired t-tests.

    \b
    Examples:
      ctdenoise evaluate scan.nii.gz
      ctdenoise evaluate scan.nii.gz --reference full.nii.gz --csv errors.csv --html compare.html
    """
    if given["segment"] and not (given["mask"] or given["segmentation"] or given["manifest"]):
        raise click.UsageError("--segment picks a part of a mask. Give --mask or --segmentation too.")
    with progress_bar("Measuring") as progress:
        report = ctdenoise.evaluate(**given, progress=progress)
    print_warnings(report)
    if given["manifest"] and not given["report"]:
        _print_over_patients(report)
    elif not given["report"]:
        _print(report)
        if given["labels"]:
            _print_labels(report)
