from collections.abc import Mapping, Sequence
from typing import Any

import click

from ctdenoise.cli import options
from ctdenoise.cli.scan_table import print_scans, select_option
from ctdenoise.cli.terminal import log, print_table, print_warnings, progress_bar

_ACQUISITION = {
    "manufacturer": "Maker",
    "kernel": "Kernel",
    "kvp": "kVp",
    "mas": "mAs (mean)",
    "unit": "Unit of values",
}
_SERIES_COLUMNS = {
    **{"series": "Series", "modality": "Modality", "images": "Images", "description": "Description", "detail": "Part"},
    **{"kernel": "Kernel", "pixel_mm": "Pixel (mm)", "thickness_mm": "Thickness (mm)", "tilt_degrees": "Tilt (°)"},
    "time": "Time",
}


def _print_series(title: str, listing: Sequence[Mapping[str, Any]]) -> None:
    shown = [key for key in _SERIES_COLUMNS if any(series.get(key) for series in listing)]
    rows = [[series.get(key) for key in shown] for series in listing]
    print_table(title, [_SERIES_COLUMNS[key] for key in shown], rows, "Pick one with --series.")
    for series in listing:
        log.debug("Series %s has the UID %s.", series["series"], series.get("uid", "none"))


def _sharpness_rows(report: dict[str, Any]) -> list[tuple[str, Any]]:
    rows = []
    if report.get("sharpness_f50"):
        found = report["sharpness"]
        rows.append(("Sharpness, f50 (per mm)", f"{found['f50']:g} ± {found['doubt']:.0%}, by the {found['edge']}"))
    if "thickness_mm" in report:
        origin = "as stated" if report["thickness_origin"] == "stated" else f"by the {report['thickness_origin']}"
        rows.append(("Slice thickness (mm)", f"{report['thickness_mm']:g}, {origin}"))
    return rows


def _rows(report: dict[str, Any]) -> list[tuple[str, Any]]:
    image, noise = report["input"], report["noise"]
    return [
        ("Format", [image["format"], image["dtype"], *filter(None, [image["modality"]])]),
        *[("Series", series["series"]) for series in report["series"]],
        *[(label, image[key]) for key, label in _ACQUISITION.items() if key in image],
        ("Size (x, y, z)", " × ".join(map(str, image["shape"]))),
        ("Spacing (mm)", image["spacing_mm"]),
        ("First voxel (LPS, mm)", image["origin_mm"]),
        *[
            (f"Direction of {name}", [round(part, 4) for part in axis])
            for name, axis in zip("xyz", image["axes"], strict=True)
        ],
        ("Tilt (degrees)", round(image["tilt_degrees"], 2)),
        ("Noise SD", noise["sd"]),
        ("Bounds of that SD (95% sure)", noise["sd_bounds"]),
        ("Noise SD over the image (5% to 95%)", noise["sd_range"]),
        ("Noise correlation (x, y, z)", noise["correlation"]),
        ("Noise grain (pixels)", noise["grain"]),
        ("Noise whiteness", noise["whiteness"]),
        *([("Streak ratio", noise["streak_ratio"])] if "streak_ratio" in noise else []),
        *_sharpness_rows(report),
        ("Time-step limit (mm²)", report["time_step_limit"]),
        ("Time-step limit in 2-D (mm²)", report["time_step_limit_2d"]),
    ]


@click.command("info")
@click.argument("input", nargs=-1, required=True, type=options.PATH, metavar="INPUT...")
@options.file_option("--csv", "Write a table with a row for each scan.")
@select_option
@click.option("--headers-only", is_flag=True, help="Make the table quickly, without measuring the noise.")
@options.reading_options
@options.rescale_option
@options.threads_option
@options.common_options()
def command(**given: Any) -> None:
    """Show the geometry, noise and sharpness of INPUT, or list its series when it has several.

    A tree or several inputs give a table with a row for each scan. `batch --select` chooses by its columns.

    \b
    Examples:
      ctdenoise info ct_folder
      ctdenoise info scan.nii.gz --report -
      ctdenoise info cohort ct_folder --csv inventory.csv
    """
    from ctdenoise.workflows.info import info_with_listing

    with progress_bar("Measuring") as progress:
        report, listing = info_with_listing(**given, progress=progress)
    if given["report"]:
        print_warnings(report)
    elif "scans" in report:
        print_warnings(report)
        print_scans(report["scans"])
    elif listing:
        _print_series(given["input"][0], listing)
    else:
        print_warnings(report)
        print_table(given["input"][0], ["", ""], _rows(report))
