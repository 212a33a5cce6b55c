"""Open a job's inputs."""

from contextlib import ExitStack
from pathlib import Path
from typing import TypedDict

from ctdenoise.engine.memory import Budget, plane_bytes
from ctdenoise.errors import CtdenoiseError, NoSuchSeries, ParameterError, SeveralSeries
from ctdenoise.formats.align import aligned, is_same_order
from ctdenoise.formats.reading import open_image
from ctdenoise.image.source import Source
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.staging import Outputs


class Reading(TypedDict, total=False):
    """How the inputs are read."""

    series: int | str | None
    spacing: tuple[float, ...] | None
    rescale: tuple[float, float] | None
    segment: int | str | None


class Inputs(ExitStack):
    """Closes them at the end, and keeps `outputs` from overwriting them."""

    def __init__(self, outputs: Outputs, reading: Reading) -> None:
        super().__init__()
        self._outputs, self._series, self._spacing = outputs, reading.get("series"), reading.get("spacing")
        self._has_read_stream = False
        self._series_fault: CtdenoiseError | None = None
        self._has_used_series = False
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
        return self._keep(source, "" if is_main else f"{Path(name).name}: ")

    def open_first(self, name: PathLike) -> Source:
        """The main input of several, any of which `--series` may be meant for. `check_series` must follow."""
        try:
            return self.open(name, is_main=True)
        except (NoSuchSeries, ParameterError) as fault:
            self._series_fault = fault
        try:
            return self._keep(open_image(name, None, self._spacing), "")
        except SeveralSeries:
            raise self._series_fault from None

    def on_grid(self, name: PathLike, grid: Source, budget: Budget, is_mask: bool = False) -> Source:
        """A mask or a reference, in the axis order of `grid`."""
        other = self.open(name)
        if not is_same_order(other.header, grid.header) and sorted(other.header.shape) == sorted(grid.header.shape):
            budget.reserve(f"Turning {name} to the input's axis order", 2 * other.planes * plane_bytes(other))
        return aligned(other, grid.header, name, "the input")

    def check_series(self) -> None:
        if self._series_fault and not self._has_used_series:
            raise self._series_fault

    def _keep(self, source: Source, label: str) -> Source:
        if source.header.format == "dicom" and self._series is not None:
            self._has_used_series |= source.header.native.stack.is_named(str(self._series))
        self._outputs.protect(source.files)
        self.warnings += [label + note for note in source.header.warnings]
        return self.enter_context(source)
