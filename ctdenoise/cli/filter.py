from pathlib import Path
from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.filter_options import filter_options
from ctdenoise.cli.option_groups import GroupedCommand
from ctdenoise.cli.options import picture_options
from ctdenoise.cli.terminal import log, print_warnings, progress_bar
from ctdenoise.engine.conversion import what_changes
from ctdenoise.formats.file_names import folder_title
from ctdenoise.report.table import format_cell


@click.command("filter", cls=GroupedCommand, common="--preset --strength --noise --preview")
@click.argument("input", type=options.PATH)
@click.argument("output", type=options.PATH)
@filter_options
@options.file_option("--reference", "A full-dose twin: report the error after each iteration, and the metrics.")
@options.file_option("--residual", "Also write the input minus the output.")
@options.file_option("--noise-map", "Also write the measured noise SD of each voxel.")
@options.file_option("--preview", "Also write a PNG picture of before, after and residual.")
@picture_options
@options.reading_options
@options.rescale_option
@options.writing_options
@options.threads_option
@options.common_options(report_by_default=True)
def command(**given: Any) -> None:
    """Denoise INPUT and write OUTPUT, with a JSON report beside it.

    INPUT is DICOM (a folder, file or zip), NIfTI, MetaImage, NRRD, TIFF or PNG. OUTPUT's suffix picks its format, and a
    name with none is a DICOM folder. - streams NIfTI. With no option, the settings follow the scan's own noise.

    \b
    Examples:
      ctdenoise filter ct_folder denoised.nii.gz
      ctdenoise filter scan.nii.gz gentle.nii.gz --strength 0.5 --preview gentle.png
      ctdenoise filter scan.nii.gz paper_series --method eed --preset paper
    """
    if given["segment"] and not given["mask"]:
        raise click.UsageError("--segment picks a part of a mask. Give --mask too.")
    with progress_bar("Filtering") as progress:
        report = ctdenoise.filter_file(**given, progress=progress)
    print_warnings(report)
    before, after = (format_cell(report["metrics"][key]) for key in ("noise_before", "noise_after"))
    folder = folder_title(Path(given["output"]), report["output"]["format"])
    what = f"the {folder} {given['output']}" if folder else given["output"]
    thickness, sharpness = what_changes(report.get("conversion", {}))
    if thickness:
        log.info("Thickened the slices from %.3g to %.3g mm.", thickness["mm"], thickness["target_mm"])
    if sharpness:
        log.info("Softened the kernel from an f50 of %.3g to %.3g per mm.", sharpness["f50"], sharpness["target_f50"])
    log.info(
        "Wrote %s in %.1f s. Typical noise SD: %s before, %s after.", what, report["seconds"]["total"], before, after
    )
