from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.filter_options import filter_options
from ctdenoise.cli.terminal import log, progress_bar, warn
from ctdenoise.report.numbers import format_cell


@click.command("filter")
@click.argument("input", type=options.PATH)
@click.argument("output", type=options.PATH)
@filter_options
@options.file_option("--reference", "A full-dose twin: report the error after each iteration, and the metrics.")
@options.file_option("--residual", "Also write the input minus the output.")
@options.file_option("--noise-map", "Also write the measured noise SD of each voxel.")
@options.file_option("--preview", "Also write a PNG picture of before, after and residual.")
@options.reading_options
@options.writing_options
@options.threads_option
@options.common_options(report_by_default=True)
def command(**given: Any) -> None:
    """Denoise INPUT and write OUTPUT, with a JSON report beside it.

    INPUT is a DICOM folder or file, or a .nii, .nii.gz, .mha or .mhd file. OUTPUT's suffix picks its format; any
    other name is a DICOM folder. - streams NIfTI. With no option, the settings follow the scan's own noise.

    \b
    Examples:
      ctdenoise filter ct_folder denoised.nii.gz
      ctdenoise filter scan.nii.gz gentle.nii.gz --strength 0.5 --preview gentle.png
      ctdenoise filter scan.nii.gz paper_series --method eed --preset paper
    """
    with progress_bar("Filtering") as progress:
        report = ctdenoise.filter_file(**given, progress=progress)
    warn(report)
    before, after = (format_cell(report["metrics"][key]) for key in ("noise_before", "noise_after"))
    log.info(
        "Wrote %s in %.1f s. Noise SD: %s before, %s after.", given["output"], report["seconds"]["total"], before, after
    )
