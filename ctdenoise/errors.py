"""The faults that ctdenoise expects. Each message gives a cause and a remedy.

Messages are written with the commands' flags. Only here, on their way to a Python caller, do they get keywords.
"""

import re
import warnings
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

# Not in a quoted command, and not a part of a file name.
_FLAG = re.compile(r"`[^`]*`|(?<![^\s(])--(?P<name>[A-Za-z][\w-]*+)(?![./]\w)(?: (?P<next>\w+(?:[,/-]\w+|\.\w+)*))?")
_OF_OTHER_PROGRAMS = ("raw", "memory-limit")
_KEYWORDS = {"from": "start"}
_SWITCHES = ("force", "rician", "all-slices", "dry-run")
_TAKE_NAMES = ("method", "model", "preset", "format", "dtype", "suite", "from", "series")
_NOT_NAMES = ("is", "and", "or", "keeps", "takes", "picks")
_PLACEHOLDERS = {"X,Y,Z": "(z, y, x)", "SLOPE,INTERCEPT": "(slope, intercept)", "I/N": "(i, n)", "FILE": ""}


def _as_keyword(found: re.Match[str]) -> str:
    name, word = found["name"], found["next"] or ""
    if not name or name in _OF_OTHER_PROGRAMS:
        return found[0]
    keyword = _KEYWORDS.get(name, name.replace("-", "_")) + "=" + "True" * (name in _SWITCHES)
    if word in _PLACEHOLDERS:
        return keyword + _PLACEHOLDERS[word]
    if word and name in _TAKE_NAMES and word not in _NOT_NAMES:
        return f'{keyword}"{word}"'
    if word[:1].isdigit():
        return keyword + (f"({word})" if "," in word else word)
    return f"{keyword} {word}".rstrip()


def with_keywords(message: str) -> str:
    """`--time-step` becomes `time_step=`, and `--dims 2` becomes `dims=2`."""
    return _FLAG.sub(_as_keyword, message)


class CtdenoiseError(Exception):
    """The work failed while running."""

    exit_status = 1
    _with_flags: str | None = None

    @property
    def with_flags(self) -> str:
        """The message for the terminal, also after the fault has passed through a public function."""
        return self._with_flags or str(self)


class ParameterError(CtdenoiseError, ValueError):
    """An option or argument is wrong."""

    exit_status = 2


class InputError(CtdenoiseError):
    """An input is unreadable or ambiguous."""

    exit_status = 3


class SeveralSeries(InputError):
    """A DICOM folder needs `--series`."""

    def __init__(self, message: str, series: list[dict[str, object]] | None = None) -> None:
        super().__init__(message)
        self.series = series or []


class NoSuchSeries(InputError):
    """`--series` names none of a folder's."""


class OutputError(CtdenoiseError):
    """An output was refused."""

    exit_status = 4


class CtdenoiseWarning(UserWarning):
    """Something that the commands put under `warnings` in their report."""


def public(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as the package gives it out. Inside it, as in a batch's summary, faults keep their flags."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except CtdenoiseError as fault:
            fault._with_flags = fault.with_flags
            fault.args = (with_keywords(fault.with_flags),)
            raise

    call.__module__ = "ctdenoise"  # where pickle finds it
    return call


def warn_caller(notes: Iterable[str]) -> None:
    """For a public function that returns no report. The warning points at the line that called it."""
    for note in notes:
        warnings.warn(with_keywords(note), CtdenoiseWarning, stacklevel=4)
