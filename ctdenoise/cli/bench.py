from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.filter_options import METHOD_NAME, setting_options
from ctdenoise.cli.option_groups import GroupedCommand
from ctdenoise.cli.terminal import print_table, print_warnings, progress_bar
from ctdenoise.cli.text import printable

command_option = click.option(
    "--command",
    multiple=True,
    metavar="'PROGRAM {input} {output}'",
    help="For harm: test any program that reads and writes NIfTI. No shell is used. Repeat it.",
)


@click.command("bench", cls=GroupedCommand, common="--html")
@click.argument("input", required=False, type=options.PATH)
@click.option(
    "--suite",
    type=click.Choice(["speed", "quality", "papers", "scaling", "harm", "sweep"]),
    default="speed",
    help="Default: speed.",
)
@options.file_option("--reference", "INPUT's full-dose twin. Without it, INPUT is the full dose.")
@options.file_option("--segmentation", "A liver mask of INPUT, for Platero's table.")
@click.option(
    "--size",
    "shape",
    type=options.NumberList(int, (2, 3), reverse=True),
    metavar="X,Y,Z",
    help="Of the built-in phantoms.",
)
@click.option("--repeats", type=int, default=3, help="Timed runs after the warm-up. Default: 3.")
@click.option(
    "--realisations", type=int, default=5, help="Of the noise in Hussain's tables. Default: 5; the paper has 100."
)
@click.option("--cases", type=int, default=500, help="Of the sweep. Default: 500.")
@options.file_option("--html", "Also write the tables and figures as a page.")
@click.option("--method", type=METHOD_NAME, multiple=True, metavar="NAME", help="For harm. Repeat it. Default: hdcs.")
@command_option
@options.file_option("--like", "For harm: the settings in this report.")
@options.file_option("--mask", "For harm: filter and measure only where this image is not 0.")
@options.segment_option
@setting_options
@options.reading_options
@options.rescale_option
@options.threads_option
@options.common_options()
def command(**given: Any) -> None:
    """Run a benchmark suite on built-in phantoms, or on INPUT.

    harm tells what a filter will do to your scans: it puts lesions, calcifications, vessels and nodules into INPUT,
    and measures how much of each is left. It takes the options of filter, and needs no reference.

    speed times every method beside other tools. quality races the default filter against those tools at their best
    settings. papers redoes the four papers' tables. scaling measures time and memory against size and threads; it
    takes minutes and 3 GB of temporary disk. sweep filters many images like MR and micro-CT, and finds the worst.

    \b
    Examples:
      ctdenoise bench --suite speed --size 128,128,16 --repeats 1
      ctdenoise bench --suite harm --size 400,400,6 --method gaussian
    """
    run_suite(**given)


def run_suite(**given: Any) -> None:
    with progress_bar("Measuring") as progress:
        report = ctdenoise.bench(**given, progress=progress)
    print_warnings(report)
    if not given["report"]:
        for table in report["tables"]:
            print_table(
                table["title"], list(table["rows"][0]), [list(row.values()) for row in table["rows"]], table["note"]
            )
            if table["name"] == "noise_left":
                click.echo("".join(printable(method["conclusion"]) + "\n\n" for method in report["methods"]), nl=False)
        if given["suite"] == "harm":  # it times nothing, and ends with its answer
            return
        machine = report["machine"]
        click.echo(
            f"{report['threads']} threads on {machine['cpu']} ({machine['system']}), ctdenoise {report['version']}."
        )
