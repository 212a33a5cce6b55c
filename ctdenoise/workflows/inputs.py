"""Open a job's inputs."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TypedDict

from ctdenoise.engine.memory import MemoryBudget, plane_bytes
from ctdenoise.errors import CtdenoiseError, NoSuchSeries, ParameterError, SeveralSeries
from ctdenoise.formats.align import in_axis_order_of, is_same_order
from ctdenoise.formats.label_map import LabelMap
from ctdenoise.formats.labels import LabelLayer
from ctdenoise.formats.masks import mask_on_grid
from ctdenoise.formats.reading import open_image, open_labels, open_segment
from ctdenoise.formats.segments import one_label
from ctdenoise.image.source import Source, checked_rescale, rescaled
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.staging import StagedOutputs

_AIR = -1000.0


class ReadKeywords(TypedDict, total=False):
    """How the inputs are read."""

    series: int | str | None
    spacing: tuple[float, ...] | None
    rescale: tuple[float, float] | None
    segment: int | str | None


class InputOpener(ExitStack):
    """Closes them at the end, and keeps `outputs` from overwriting them."""

    def __init__(self, outputs: StagedOutputs, reading: ReadKeywords) -> None:
        super().__init__()
        self._outputs, self._series, self._spacing = outputs, reading.get("series"), reading.get("spacing")
        self._rescale = None if (rescale := reading.get("rescale")) is None else checked_rescale(rescale)
        self._segment = reading.get("segment")
        self._has_read_stream = False
        self._series_fault: CtdenoiseError | None = None
        self._has_used_series = False
        self.warnings: list[str] = []

    def open(self, name: PathLike, is_main: bool = False) -> Source:
        """`--series` is for the main input, and for any other that would be ambiguous without it."""
        source = self._keep(self._open(name, is_main), "" if is_main else f"{Path(name).name}: ")
        return self.in_declared_units(source, name, is_alone=is_main)

    def open_first(self, name: PathLike) -> Source:
        """The main input of several, any of which `--series` may be meant for. `check_series` must follow."""
        try:
            source = self._open(name, is_main=True)
        except (NoSuchSeries, ParameterError) as fault:
            self._series_fault = fault
            try:
                source = open_image(name, None, self._spacing)
            except SeveralSeries:
                raise fault from None
        return self.in_declared_units(self._keep(source, ""), name, is_alone=False)

    def on_grid(self, name: PathLike, grid: Source, budget: MemoryBudget, is_mask: bool = False) -> Source:
        """A reference in the axis order of `grid`, or a mask laid on it."""
        if is_mask:
            return self._mask(name, grid, budget)
        other = self.open(name)
        if not is_same_order(other.header, grid.header) and sorted(other.header.shape) == sorted(grid.header.shape):
            budget.reserve(f"Turning {name} to the input's axis order", 2 * other.planes * plane_bytes(other))
        return in_axis_order_of(other, grid.header, name, "the input")

    def labels(self, name: PathLike, grid: Source, budget: MemoryBudget) -> LabelMap:
        """A label image, or a file of named segments, laid on `grid`."""
        notes = list[str]()
        layers: Iterable[LabelLayer] | None = open_labels(name, grid.header, self._spacing, notes)
        if layers is None:
            image = self.enter_context(self._open(name, is_main=False))
            layers = [LabelLayer(image)]
            if not is_same_order(image.header, grid.header):
                budget.reserve(f"Laying {name} on the image's grid", grid.planes * plane_bytes(grid) // 2)
        labels = LabelMap(layers, grid.header, name, is_spacing_given=bool(self._spacing))
        self._outputs.protect(labels.files)
        self.warnings += [f"{Path(name).name}: {note}" for note in dict.fromkeys(labels.warnings + notes)]
        return labels

    def check_series(self) -> None:
        if self._series_fault and not self._has_used_series:
            raise self._series_fault

    def _open(self, name: PathLike, is_main: bool) -> Source:
        if str(name) == STREAM and self._has_read_stream:
            raise ParameterError("Only one input can come from standard input. Name a file for the others.")
        self._has_read_stream |= str(name) == STREAM
        try:
            return open_image(name, self._series if is_main else None, self._spacing)
        except SeveralSeries:
            if is_main or self._series is None:
                raise
        source = open_image(name, self._series, self._spacing)
        self._has_used_series = True
        return source

    def in_declared_units(self, source: Source, name: PathLike, is_alone: bool) -> Source:
        """Of several inputs, one may be in HU already, as DICOM written with the same --rescale is."""
        if not self._rescale:
            return source
        slope, intercept = self._rescale
        moves_air = abs(_AIR * slope + intercept - _AIR) > 200
        if not is_alone and moves_air and source.shows_air:
            self.warnings.append(f"{Path(name).name}: Its values are HU already, so --rescale is not applied to it.")
            return source
        return self.enter_context(rescaled(source, slope, intercept))

    def _mask(self, name: PathLike, grid: Source, budget: MemoryBudget) -> Source:
        label = f"{Path(name).name}: "
        drawn = open_segment(name, grid.header, self._segment, self._spacing)
        if drawn is None:
            drawn = self.enter_context(self._open(name, is_main=False))
            drawn = drawn if self._segment is None else one_label(drawn, Path(name), str(self._segment))
        self._keep(drawn, label)
        if is_same_order(drawn.header, grid.header):
            return in_axis_order_of(drawn, grid.header, name, "the input")
        bits = (drawn.planes * plane_bytes(drawn) + grid.planes * plane_bytes(grid)) // 32
        budget.reserve(f"Laying {name} on the input's grid", 2 * bits)
        return self._keep(mask_on_grid(drawn, grid.header, name, is_spacing_given=bool(self._spacing)), label)

    def _keep(self, source: Source, label: str) -> Source:
        self._has_used_series |= str(self._series) in source.header.acquisition.names
        self._outputs.protect(source.files)
        self.warnings += [label + note for note in source.header.warnings]
        return self.enter_context(source)
