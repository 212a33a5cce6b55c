import re
from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.filter_options import filter_options
from ctdenoise.cli.option_groups import GroupedCommand
from ctdenoise.cli.options import window_option
from ctdenoise.cli.scan_table import label_names_option, select_option
from ctdenoise.cli.terminal import log, print_table, print_warnings, progress_bar
from ctdenoise.errors import CtdenoiseError


def _parse_shard(ctx: click.Context, param: click.Parameter, value: str | None) -> tuple[int, int] | None:
    found = re.fullmatch(r"(\d+)/(\d+)", value or "")
    if value is not None and not found:
        raise click.BadParameter(f"{value!r} is not I/N, such as 3/10.")
    return (int(found[1]), int(found[2])) if found else None


def _print_plan(summary: dict[str, Any]) -> None:
    for title, rows, columns in (
        ("", summary["scans"], ["status", "input", *summary["own_columns"], "description", "output"]),
        ("Left out", summary["left_out"], ["input", *summary["own_columns"], "series", "description", "reason"]),
    ):
        if rows:
            print_table(title, columns, [[row.get(key) for key in columns] for row in rows])


def _warn_of_scans(summary: dict[str, Any]) -> None:
    if kinds := summary["warning_kinds"]:
        count = sum(bool(row.get("warnings")) for row in summary["scans"])
        lines = "".join(f"\n  {each['scans']} × {each['kind']}." for each in kinds)
        log.warning(
            "%d of %d scans have warnings, which the summary gives in full:%s", count, len(summary["scans"]), lines
        )


@click.command("batch", cls=GroupedCommand, common="--preset --strength --format")
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="INPUT...")
@click.option("--output-dir", required=True, type=options.PATH, metavar="DIR", help="Gets the outputs and the summary.")
@options.file_option("--manifest", "A CSV file with an input column, and a column for any option.")
@label_names_option
@select_option
@click.option("--jobs", type=int, metavar="N", help="Scans at a time. Default: one for each CPU, as memory allows.")
@click.option("--shard", metavar="I/N", callback=_parse_shard, help="Do part I of N, from 1, as in an array job.")
@click.option("--scheduler", metavar="URL", help="Run on this Dask cluster, which must share the file system.")
@click.option("--dry-run", is_flag=True, help="Show the plan and what it leaves out, and write nothing.")
@filter_options
@click.option("--residual", is_flag=True, help="Also write NAME.residual.nii.gz for each scan.")
@click.option("--noise-map", is_flag=True, help="Also write NAME.noise-map.nii.gz for each scan.")
@click.option("--preview", is_flag=True, help="Also write NAME.png for each scan.")
@window_option
@options.reading_options
@options.rescale_option
@options.writing_options
@options.threads_option
@options.common_options(report_by_default=True)
def command(**given: Any) -> None:
    """Denoise every scan in each INPUT: a volume, a DICOM series, or a tree of them.

    --select and --series choose among the scans. Earlier results of ctdenoise in a tree are left out.

    The outputs mirror the inputs' layout and keep their format. A scan that fails does not stop the others; the
    exit status is then 1. A rerun does only what failed or changed, and --force redoes all. --threads and
    --max-memory are for each scan. The output folder gets a summary as CSV, as JSON and as a page with pictures.

    --target-noise also takes the word common, for the lowest level that all scans but the outliers reach safely. With
    --match common, all first get one sharpness and thickness. The choice is kept in target-noise.json or match.json
    in the output folder, and holds until you delete that file.

    \b
    Examples:
      ctdenoise batch cohort --output-dir cohort_denoised --dry-run
      ctdenoise batch cohort --output-dir cohort_denoised --format nifti --shard 1/2
      ctdenoise batch cohort --output-dir cohort_thin --select 'slice_mm<=3' --dry-run
    """
    with progress_bar("Filtering") as progress:
        summary = ctdenoise.batch(**given, progress=progress)
    print_warnings(summary)
    if given["dry_run"] and given["report"] != "-":
        _print_plan(summary)
    _warn_of_scans(summary)
    tally = ", ".join(f"{count} {status}" for status, count in summary["counts"].items() if count) or "No scans"
    if left_out := len(summary["left_out"]):
        tally += f", {left_out} left out" + ("" if given["dry_run"] else " (--dry-run says why)")
    if level := summary.get("common_noise"):
        tally += f", at a common noise SD of {level['sd']:.3g}"
        if "sharpness_f50" in level:
            tally += f", an f50 of {level['sharpness_f50']:.3g} per mm and slices of {level['target_thickness']:.3g} mm"
    if summary["counts"]["failed"]:
        raise CtdenoiseError(f"{tally}. The summary in {given['output_dir']} gives each cause.")
    log.info("%s.", tally)
