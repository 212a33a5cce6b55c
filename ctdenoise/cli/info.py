from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.terminal import print_table, warn


def _rows(report: dict[str, Any]) -> list[tuple[str, Any]]:
    image, noise = report["input"], report["noise"]
    return [
        ("Format", [image["format"], image["dtype"], *filter(None, [image["modality"]])]),
        *[("Series", series["series"]) for series in report["series"]],
        ("Size (x, y, z)", " × ".join(map(str, image["shape"]))),
        ("Spacing (mm)", image["spacing_mm"]),
        ("First voxel (LPS, mm)", image["origin_mm"]),
        *[
            (f"Direction of {name}", [round(part, 4) for part in axis])
            for name, axis in zip("xyz", image["axes"], strict=True)
        ],
        ("Tilt (degrees)", round(image["tilt_degrees"], 2)),
        ("Noise SD", noise["sd"]),
        ("Noise SD over the image (5% to 95%)", noise["sd_range"]),
        ("Noise correlation (x, y, z)", noise["correlation"]),
        ("Noise whiteness", noise["whiteness"]),
        ("Time-step limit (mm²)", report["time_step_limit"]),
        ("Time-step limit in 2-D (mm²)", report["time_step_limit_2d"]),
    ]


@click.command("info")
@click.argument("input", type=options.PATH)
@options.reading_options
@options.threads_option
@options.common_options()
def command(**given: Any) -> None:
    """Show the geometry, noise and time-step limit of INPUT, or list its series when it has several.

    \b
    Examples:
      ctdenoise info ct_folder
      ctdenoise info scan.nii.gz --report -
    """
    report = ctdenoise.info(**given)
    if "input" in report:  # otherwise the list of series has said it
        warn(report)
    if given["report"]:
        return
    if "input" in report:
        print_table(given["input"], ["", ""], _rows(report))
    else:
        print_table(given["input"], list(report["series"][0]), [list(series.values()) for series in report["series"]])
