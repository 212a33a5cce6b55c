from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.terminal import print_table, progress_bar, warn

_MOST_COLUMNS = 4


def _print(report: dict[str, Any]) -> None:
    for first in range(0, len(report["results"]), _MOST_COLUMNS):
        results = report["results"][first : first + _MOST_COLUMNS]
        keys = dict.fromkeys(key for result in results for key in result["metrics"])
        rows = [[key, *(result["metrics"].get(key) for result in results)] for key in keys]
        if report.get("t_tests"):
            rows.append(["rank", *(result["rank"] for result in results)])
        print_table("", ["metric", *(result["path"] for result in results)], rows)
    if tests := report.get("t_tests"):
        print_table("Paired t-tests over slabs", list(tests[0]), [list(test.values()) for test in tests])


@click.command("evaluate")
@click.argument("images", nargs=-1, required=True, type=options.PATH, metavar="IMAGE...")
@options.file_option("--reference", "The full-dose or noise-free image.")
@options.file_option("--noisy", "The image before filtering.")
@options.file_option("--mask", "Measure only where this image is not 0.")
@click.option(
    "--roi",
    type=options.Numbers(int, (4,)),
    multiple=True,
    metavar="X,Y,Z,SIZE",
    help="A uniform square about this voxel, counted from 0. Repeat it. Default: five that are found.",
)
@options.file_option("--segmentation", "An organ's mask, for Platero's thresholding experiment.")
@options.segment_option
@options.file_option("--csv", "Also write the metrics, a row for each image.")
@options.file_option("--html", "Also write a page to compare the images by eye.")
@options.reading_options
@options.threads_option
@options.common_options()
def command(**given: Any) -> None:
    """Measure the noise, sharpness and error of each IMAGE.

    All images must lie on one grid, in any format and axis order. A metric that lacks an input is left out.

    \b
    Examples:
      ctdenoise evaluate scan.nii.gz
      ctdenoise evaluate scan.nii.gz --reference full.nii.gz --csv errors.csv --html compare.html
    """
    with progress_bar("Measuring") as progress:
        report = ctdenoise.evaluate(**given, progress=progress)
    warn(report)
    if not given["report"]:
        _print(report)
