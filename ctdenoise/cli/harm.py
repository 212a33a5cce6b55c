from typing import Any

import click

from ctdenoise.cli import options
from ctdenoise.cli.bench import command_option, run_suite
from ctdenoise.cli.filter_options import METHOD_NAME, setting_options
from ctdenoise.cli.option_groups import GroupedCommand


@click.command("harm", cls=GroupedCommand, common="--html --strength")
@click.argument("scan", required=False, type=options.PATH)
@click.option(
    "--method",
    type=METHOD_NAME,
    multiple=True,
    metavar="NAME",
    help="Repeat it to compare filters. Default: hdcs, unless there is a --command.",
)
@command_option
@options.file_option("--html", "Also write a page, with curves and pictures.")
@options.file_option("--csv", "Also write the figures, a row for each method and structure.")
@options.file_option("--like", "Measure the settings in this report of filter.")
@options.file_option("--mask", "Filter and measure only where this image is not 0.")
@options.segment_option
@click.option(
    "--size",
    "shape",
    type=options.NumberList(int, (2, 3), reverse=True),
    metavar="X,Y,Z",
    help="Of the phantom that is used without SCAN.",
)
@setting_options
@options.reading_options
@options.rescale_option
@options.threads_option
@options.common_options()
def command(scan: str | None, **given: Any) -> None:
    """Measure what a denoiser does to small and faint structures in the CT scan SCAN.

    Lesions, calcifications, vessels and nodules are put into the scan, which is filtered with and without them. The
    last table gives the highest strength at which each keeps 80% of its contrast and 90% of its detectability. No
    reference is needed. Without SCAN, a phantom is used.

    This is the same as bench --suite harm, and it takes the options of filter.

    \b
    Examples:
      ctdenoise harm --size 400,400,6 --method gaussian --csv harm.csv --html harm.html
    """
    run_suite(input=scan, suite="harm", **given)
