"""Options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from ctdenoise.cli.terminal import set_verbosity
from ctdenoise.formats.file_names import DTYPES, FORMATS
from ctdenoise.pages.presets import CT_WINDOWS
from ctdenoise.version import __version__

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

PATH = click.Path(readable=False, allow_dash=True)


def combine_options(*decorators: Decorator) -> Decorator:
    return lambda function: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), function)


def file_option(name: str, help: str, **settings: Any) -> Decorator:
    return click.option(name, type=PATH, metavar="FILE", help=help, **settings)


class NumberList(click.ParamType):
    """Numbers with commas between them. `reverse` turns x, y, z into the API's z, y, x."""

    name = "numbers"

    def __init__(self, kind: type, counts: tuple[int, ...], reverse: bool = False) -> None:
        self._kind, self._counts, self._step = kind, counts, -1 if reverse else 1

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            numbers = tuple(map(self._kind, value.split(",")))
        except ValueError:
            numbers = ()
        if len(numbers) not in self._counts:
            what = "whole numbers" if self._kind is int else "numbers"
            self.fail(f"{value!r} is not {' or '.join(map(str, self._counts))} {what} with commas between.", param, ctx)
        return numbers[:: self._step]


def spacing_option(help: str) -> Decorator:
    return click.option("--spacing", type=NumberList(float, (2, 3), reverse=True), metavar="X,Y,Z", help=help)


reading_options = combine_options(
    click.option(
        "--series",
        metavar="N|UID",
        help="Which of several series. all, N.all or N,M,... takes several as the phases of one 4-D image.",
    ),
    spacing_option("Voxel size in mm, in place of the header's."),
)
rescale_option = click.option(
    "--rescale",
    type=NumberList(float, (2,)),
    metavar="SLOPE,INTERCEPT",
    help="Declare the input CT, whose HU are its values times SLOPE plus INTERCEPT.",
)
segment_option = click.option("--segment", metavar="NAME|N", help="Which segment of a mask that has several.")
writing_options = combine_options(
    click.option("--format", type=click.Choice(FORMATS), help="Output format, when the name does not say."),
    click.option(
        "--dtype",
        type=click.Choice(DTYPES),
        metavar="TYPE",
        help=f"Stored type, in place of the input's: {', '.join(DTYPES)}.",
    ),
)
threads_option = click.option(
    "--threads", type=int, metavar="N", help="Threads to use. Default: CTDENOISE_THREADS, or every usable CPU."
)


def common_options(report_by_default: bool = False) -> Decorator:
    """Passes on `report` and `force`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @file_option("--report", "Write the JSON report here; - is standard output.")
        @click.option("--no-report", is_flag=True, help="Write no report.")
        @click.option("--force", is_flag=True, help="Replace existing outputs.")
        @click.option("--quiet", "-q", is_flag=True, help="Print no progress, notes or warnings.")
        @click.option("--verbose", "-v", is_flag=True, help="Print more of what is done.")
        @click.version_option(__version__, prog_name="ctdenoise", message="%(prog)s %(version)s")
        @functools.wraps(function)
        def command(report: str | None, no_report: bool, quiet: bool, verbose: bool, **options: Any) -> None:
            if report and no_report:
                raise click.UsageError("Give --report or --no-report, not both.")
            set_verbosity(quiet, verbose)
            function(report=report or (report_by_default and not no_report), **options)

        return command

    return decorate


window_option = click.option(
    "--window", metavar="LEVEL,WIDTH|NAME", help=f"The pictures' grey scale. For CT, also {', '.join(CT_WINDOWS)}."
)
picture_options = combine_options(
    file_option("--html", "Also write a page to compare the images by eye."),
    window_option,
    click.option("--slice", type=int, metavar="N", help="The axial slice to show, from 1. Default: the middle one."),
    click.option("--all-slices", is_flag=True, help="Put every slice in the page, though it grows past 25 MB."),
)
