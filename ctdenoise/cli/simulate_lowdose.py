from pathlib import Path
from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.option_groups import GroupedCommand
from ctdenoise.cli.terminal import log, print_warnings, progress_bar
from ctdenoise.formats.file_names import folder_title
from ctdenoise.simulate.choices import MODELS


@click.command("simulate-lowdose", cls=GroupedCommand, common="--noise")
@click.argument("input", type=options.PATH)
@click.argument("output", type=options.PATH)
@click.option("--dose-fraction", type=float, help="Share of the scan's dose, such as 0.25.")
@click.option("--mas", type=float, help="Tube load to simulate, in mAs.")
@click.option("--input-mas", type=float, help="The scan's own mAs, in place of its header's.")
@click.option("--noise", type=float, metavar="SD", help="SD of the noise to add; for CT, in soft tissue.")
@click.option("--snr-db", type=float, metavar="DB", help="Mean square of the image over the added variance.")
@click.option("--density", type=float, help="Share of the pixels that salt-pepper replaces.")
@click.option(
    "--model",
    type=click.Choice(MODELS),
    help="Default: ct for CT, rician for DICOM MR, poisson for DICOM radiographs, else gaussian.",
)
@click.option("--seed", type=int, help="Default: a random one, which the report gives.")
@options.file_option("--noise-image", "Also write the added noise alone.")
@click.option("--max-memory", metavar="SIZE", help="Stay within this much memory, such as 2G.")
@options.reading_options
@options.rescale_option
@options.writing_options
@options.threads_option
@options.common_options(report_by_default=True)
def command(**given: Any) -> None:
    """Add noise to INPUT and write OUTPUT, with a JSON report beside it.

    Give one of --dose-fraction, --mas, --noise, --snr-db or --density. The CT model adds photon and electronic
    noise to projections, and matches the scan's own noise level and texture.

    \b
    Examples:
      ctdenoise simulate-lowdose scan.nii.gz quarter.nii.gz --dose-fraction 0.25 --seed 7
      ctdenoise simulate-lowdose scan.nii.gz - --noise 40 | ctdenoise filter - piped.nii
    """
    with progress_bar("Simulating") as progress:
        report = ctdenoise.simulate_file(**given, progress=progress)
    print_warnings(report)
    folder = folder_title(Path(given["output"]), report["output"]["format"])
    what = f"the {folder} {given['output']}" if folder else given["output"]
    log.info("Wrote %s with the %s model and seed %d.", what, report["model"], report["seed"])
