"""Tables on standard output; progress and messages on standard error."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from ctdenoise.cli.text import printable
from ctdenoise.report.numbers import format_cell

log = logging.getLogger("ctdenoise")


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}.get(record.levelno, "")
        click.echo(prefix + printable(record.getMessage()), err=True)


def set_verbosity(quiet: bool, verbose: bool) -> None:
    if quiet and verbose:
        raise click.UsageError("Give --quiet or --verbose, not both.")
    log.handlers, log.propagate = [_StderrHandler()], False
    log.setLevel(logging.ERROR if quiet else logging.DEBUG if verbose else logging.INFO)


def print_warnings(report: dict[str, Any]) -> None:
    for note in report["warnings"]:
        log.warning("%s", note)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None] | None]:
    if not sys.stderr.isatty() or not log.isEnabledFor(logging.INFO):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    # Standard output may carry an image, so it must not be redirected through the bar.
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda share: bar.update(task, total=1.0, completed=share)


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], note: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    def text(value: Any) -> Text:
        return Text(printable(format_cell(value)))

    console = Console(width=None if sys.stdout.isatty() else 1000, highlight=False)
    headers = [Column(text(name), overflow="fold") for name in columns]
    table = Table(*headers, box=box.SIMPLE_HEAD, show_header=any(columns), show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(text, row))
    with console.capture() as captured:
        console.print(
            *([Text(printable(title), "bold")] if title else []), table, *([text(note)] if note else []), sep="\n"
        )
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()) + "\n")
