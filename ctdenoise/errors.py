"""The faults that ctdenoise expects. Each message gives a cause and a remedy."""


class CtdenoiseError(Exception):
    """The work failed while running."""

    exit_status = 1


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
