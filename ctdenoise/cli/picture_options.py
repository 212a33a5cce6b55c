"""The options that say what a preview or a page shows."""

import click

from ctdenoise.cli.options import combine_options, file_option
from ctdenoise.pages.presets import CT_WINDOWS

window_option = click.option(
    "--window", metavar="LEVEL,WIDTH|NAME", help=f"The pictures' grey scale. For CT, also {', '.join(CT_WINDOWS)}."
)
picture_options = combine_options(
    file_option("--html", "Also write a page to compare the images by eye."),
    window_option,
    click.option("--slice", type=int, metavar="N", help="The axial slice to show, from 1. Default: the middle one."),
    click.option("--all-slices", is_flag=True, help="Put every slice in the page, though it grows past 25 MB."),
)
