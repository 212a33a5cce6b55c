"""The faults that ctdenoise expects. Each message gives a cause and a remedy.

A message holds the options that it names as data, so the terminal can show a flag where Python shows a keyword.
"""

import warnings
from collections.abc import Iterable
from typing import NamedTuple, Self


class Placeholder(NamedTuple):
    """Stands for a value that the user has to choose."""

    in_terminal: str
    in_python: str


class MessageOption(NamedTuple):
    """An option that a message names, with or without a value."""

    keyword: str
    value: object = None
    flag: str | None = None  # where it does not follow from the keyword

    @property
    def in_terminal(self) -> str:
        flag = self.flag or "--" + self.keyword.replace("_", "-")
        if self.value is None or self.value is True:
            return flag
        return f"{flag} {self.value.in_terminal if isinstance(self.value, Placeholder) else self.value}"

    @property
    def in_python(self) -> str:
        if self.value is None:
            return f"`{self.keyword}`"
        return f"`{self.keyword}={self.value.in_python if isinstance(self.value, Placeholder) else repr(self.value)}`"


SPACING = MessageOption("spacing", Placeholder("X,Y,Z", "(z, y, x)"))
RESCALE = MessageOption("rescale", Placeholder("SLOPE,INTERCEPT", "(slope, intercept)"))


class Message(str):
    """Text and options in a row. As a string it has flags, which is how the terminal and the reports show it."""

    parts: tuple[str | MessageOption, ...]

    def __new__(cls, *parts: str | MessageOption) -> Self:
        text = "".join(part.in_terminal if isinstance(part, MessageOption) else part for part in parts)
        message = super().__new__(cls, text)
        message.parts = parts
        return message


def join_options(keywords: Iterable[str], separator: str = ", ") -> Message:
    """Several options, with the separator between them."""
    parts: list[str | MessageOption] = []
    for keyword in keywords:
        parts += [separator, MessageOption(keyword)]
    return Message(*parts[1:])


def _with_keywords(part: str | MessageOption) -> str:
    if isinstance(part, Message):
        return "".join(map(_with_keywords, part.parts))
    return part.in_python if isinstance(part, MessageOption) else part


def for_python(message: str) -> str:
    """Options become keywords. Plain text stays as it is, and gets a hint if it names a flag."""
    text = _with_keywords(message)
    if text.startswith("--") or " --" in text:
        return f"{text} (In Python, each of ctdenoise's --options is a keyword, with _ for -.)"
    return text


class CtdenoiseError(Exception):
    """The work failed while running."""

    exit_status = 1

    def __init__(self, *parts: str | MessageOption) -> None:
        # It keeps its flags, also after a public function has put keywords into `args`.
        self.message = Message(*parts)
        super().__init__(str(self.message))


class ParameterError(CtdenoiseError, ValueError):
    """An option or argument is wrong."""

    exit_status = 2


class UnknownKeyword(ParameterError, TypeError):
    """A public function has no such keyword."""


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


def warn_caller(notes: Iterable[str]) -> None:
    """For a public function that returns no report. The warning points at the line that called it."""
    for note in notes:
        warnings.warn(for_python(note), CtdenoiseWarning, stacklevel=4)
