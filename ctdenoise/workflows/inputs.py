"""Open a job's inputs."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ctdenoise.errors import ParameterError, SeveralSeries
from ctdenoise.io.names import STREAM, PathLike
from ctdenoise.io.reading import open_image
from ctdenoise.io.staging import Outputs
from ctdenoise.source import Source

# Told the share of the job that is done, from 0 to 1.
Progress = Callable[[float], None]


class Inputs(ExitStack):
    """Closes them at the end, and keeps `outputs` from overwriting them."""

    def __init__(self, outputs: Outputs, series: int | str | None, spacing: tuple[float, ...] | None) -> None:
        super().__init__()
        self._outputs, self._series, self._spacing = outputs, series, spacing
        self._has_read_stream = False
        self.warnings: list[str] = []

    def open(self, name: PathLike, is_main: bool = False) -> Source:
        """`--series` is for the main input, and for any other that would be ambiguous without it."""
        if str(name) == STREAM and self._has_read_stream:
            raise ParameterError("Only one input can come from standard input. Name a file for the others.")
        self._has_read_stream |= str(name) == STREAM
        try:
            source = open_image(name, self._series if is_main else None, self._spacing)
        except SeveralSeries:
            if is_main or self._series is None:
                raise
            source = open_image(name, self._series, self._spacing)
        self._outputs.protect(source.files)
        self.warnings += [note if is_main else f"{Path(name).name}: {note}" for note in source.header.warnings]
        return self.enter_context(source)
