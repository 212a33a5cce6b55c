"""Tables on standard output; progress and messages on standard error."""

import codecs
import io
import logging
import os
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from ctdenoise.cli.text import printable
from ctdenoise.report.table import format_cell

log = logging.getLogger("ctdenoise")

_IN_ASCII = {"–": "-", "−": "-", "…": "...", "′": "'", "∗": "*", "×": "x", "≥": ">=", "√": "sqrt", "∇": "nabla "}
_IN_ASCII |= {"²": "^2", "³": "^3", "⁴": "^4", "ᵀ": "^T", "λ": "lambda"}


def _spelled_out(fault: UnicodeError) -> tuple[str, int]:
    """For a character that the terminal's encoding lacks."""
    assert isinstance(fault, UnicodeEncodeError)
    char = fault.object[fault.start]
    name = unicodedata.name(char, "").lower()
    other = name.split()[-1] if name.startswith("greek") and len(name.split()) == 4 else ascii(char)[1:-1]
    return _IN_ASCII.get(char, other), fault.start + 1


def discard(descriptor: int) -> None:
    """Point it at the null device, for child processes too."""
    os.dup2(null := os.open(os.devnull, os.O_RDWR), descriptor)
    os.set_inheritable(descriptor, True)
    if null != descriptor:
        os.close(null)


def prepare_streams() -> None:
    """Any of them may be closed, or have an encoding of few characters. A closed standard output stays None."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            discard(descriptor)  # or the next file to be opened would get its number, and what libraries print
    sys.stderr = sys.stderr or open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
    codecs.register_error("spell_out", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def print_message(text: str) -> None:
    """On standard error. That nobody reads it is no reason to give up the work."""
    try:
        click.echo(printable(text), err=True)
    except OSError:
        discard(2)


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}.get(record.levelno, "")
        print_message(prefix + record.getMessage())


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

    console = Console(width=None if sys.stdout and sys.stdout.isatty() else 1000, highlight=False)
    headers = [Column(text(name), overflow="fold") for name in columns]
    table = Table(*headers, box=box.SIMPLE_HEAD, show_header=any(columns), show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(text, row))
    with console.capture() as captured:
        console.print(
            *([Text(printable(title), "bold")] if title else []), table, *([text(note)] if note else []), sep="\n"
        )
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()) + "\n")
