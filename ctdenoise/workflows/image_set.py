"""Open and measure images that share one grid and one reference, whether they are files or in memory."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple

from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.errors import InputError
from ctdenoise.formats.align import check_grid, in_axis_order_of
from ctdenoise.formats.in_memory import Sizes, as_in_memory_image, has_geometry, is_path, mask_source, on_grid_of
from ctdenoise.formats.label_map import LabelMap
from ctdenoise.formats.labels import LabelLayer
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Volume
from ctdenoise.metrics.regions import Region
from ctdenoise.pages.display import DisplayOptions
from ctdenoise.report.types import Result
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.image_evaluation import ImageEvaluation, NamedSource
from ctdenoise.workflows.inputs import InputOpener

Image = Any  # a path, a Volume, a SimpleITK image, a nibabel image or an array
_MASKS = ("mask", "segmentation")


def _name(image: Image, fallback: str) -> str:
    return str(image) if is_path(image) else fallback


def _is_array(image: Image) -> bool:
    return not is_path(image) and not has_geometry(image)


class _ImageOpener:
    """Opens each image again when it is measured, so that only a few are open at a time."""

    def __init__(
        self, inputs: InputOpener, scans: list[tuple[Image, str]], spacing: Sizes | None, budget: MemoryBudget
    ) -> None:
        """The grid is that of the first scan that has one. Arrays lie on it."""
        first, self._grid_name = next((scan for scan in scans if not _is_array(scan[0])), scans[0])
        self._inputs, self._budget, self._first = inputs, budget, first
        if is_path(first):
            self.grid = inputs.open_first(first)
        else:
            volume = as_in_memory_image(first, spacing if _is_array(first) else None, self._grid_name).volume
            self.grid = self._in_units(volume, self._grid_name, is_alone=len(scans) == 1)
        self._kept: dict[Any, Source] = {first: self.grid} if is_path(first) else {}

    def _in_units(self, volume: Volume, name: str, is_alone: bool = False) -> Source:
        source = ArraySource(volume)
        return source if source.header.rescale else self._inputs.in_declared_units(source, name, is_alone)

    def _volume(self, image: Image, name: str) -> Volume:
        if not _is_array(image):
            return as_in_memory_image(image, name=name).volume
        declared = self.grid.header.rescale
        return on_grid_of(image, self._first, declared.own if declared else self.grid.header, name)

    def _already_open(self, image: Image, name: str) -> Source | None:
        if is_path(image):
            return self._kept.get(image)
        return self.grid if image is self._first else self._in_units(self._volume(image, name), name)

    def _check_times(self, source: Source, name: str) -> None:
        if source.header.times != self.grid.header.times:
            raise InputError(f"{name} and {self._grid_name} have different numbers of time points.")

    def check(self, image: Image, name: str) -> None:
        source = self._already_open(image, name) or self._inputs.open(image)
        check_grid(source.header, self.grid.header, name, self._grid_name)
        self._check_times(source, name)
        if is_path(image) and not source.files:  # a pipe cannot be opened twice
            self._kept[image] = source
        elif source is not self.grid:
            source.close()

    def _on_grid(self, image: Image, name: str, budget: MemoryBudget, is_mask: bool = False) -> Source:
        if is_mask and not is_path(image):
            mask = mask_source(self._volume(image, name), self.grid.header, name)
            self._inputs.warnings += [f"{name}: {note}" for note in mask.header.warnings]
            return mask
        if source := self._already_open(image, name):
            return in_axis_order_of(source, self.grid.header, name, self._grid_name)
        return self._inputs.on_grid(image, self.grid, budget, is_mask=is_mask)

    def other(self, image: Image, role: str) -> NamedSource:
        """An image that stays open: the first, a reference or a mask."""
        name = _name(image, role)
        source = self._on_grid(image, name, self._budget, is_mask=role in _MASKS)
        if role not in _MASKS:
            self._check_times(source, name)
        return NamedSource(name, source)

    def labels(self, image: Image) -> LabelMap:
        if is_path(image):
            return self._inputs.labels(image, self.grid, self._budget)
        layer = LabelLayer(ArraySource(self._volume(image, "label map")))
        labels = LabelMap([layer], self.grid.header, "The label map", is_spacing_given=False)
        self._inputs.warnings += [f"labels: {note}" for note in labels.warnings]
        return labels

    @contextmanager
    def opened(self, image: Image, name: str) -> Iterator[Source]:
        source = self._on_grid(image, name, copy(self._budget))  # a copy, since the memory is free again afterwards
        yield source
        if source is not self.grid and source not in self._kept.values():
            source.close()


def _random_access_mask(mask: NamedSource, budget: MemoryBudget) -> NamedSource:
    source = budget.with_random_access(mask.source)
    if not any((abs(slab) > 0).any() for slab in source.slabs()):
        raise InputError(f"{mask.name} is empty: every voxel is 0. Give a mask with the region at 1.")
    return NamedSource(mask.name, source)


def _regions(rois: Iterable[tuple[int, int, int, int]], grid: Source) -> list[Region]:
    regions = [Region(*map(int, roi)) for roi in rois]
    for region in regions:
        region.check((grid.planes, *grid.header.shape[1:]))
    return regions


class MeasuringOptions(NamedTuple):
    spacing: Sizes | None
    max_memory: str | int | None
    body: bool
    label_names: Mapping[int, str]
    rois: Iterable[tuple[int, int, int, int]] = ()
    display: DisplayOptions | None = None  # where there is a page


class ImageSet:
    """Making one opens and checks every input. `results` does the long work."""

    def __init__(
        self,
        images: list[Image],
        given: Mapping[str, Image],
        options: MeasuringOptions,
        inputs: InputOpener,
        workers: Workers,
    ) -> None:
        """`given` may hold the reference, noisy, mask, segmentation and labels."""
        self._images = [(image, _name(image, f"image {k}")) for k, image in enumerate(images, 1)]
        self.names = {role: _name(image, role) for role, image in given.items()}
        self._budget = MemoryBudget(options.max_memory)
        compared = [(given[role], self.names[role]) for role in ("reference", "noisy") if role in given]
        self._opener = opener = _ImageOpener(inputs, [*self._images, *compared], options.spacing, self._budget)
        self.grid, self.first_name = opener.grid, self._images[0][1]
        for image, name in self._images:
            opener.check(image, name)
        self._others = {role: opener.other(image, role) for role, image in given.items() if role != "labels"}
        labels = opener.labels(given["labels"]) if "labels" in given else None
        if labels and options.label_names:
            inputs.warnings += [f"{self.names['labels']}: {note}" for note in labels.rename(options.label_names)]
        inputs.check_series()
        self._regions, shown = _regions(options.rois, self.grid), len(images) + len(compared)
        self.evaluation = ImageEvaluation(
            self.grid, shown, options.display, workers, self._budget, labels, options.body
        )

    def results(self) -> Iterator[Result]:
        masks = {role: _random_access_mask(self._others[role], self._budget) for role in _MASKS if role in self._others}
        self.evaluation.begin(self._opener.other(*self._images[0]).source, self._others | masks, self._regions)
        for image, name in self._images:
            with self._opener.opened(image, name) as source:
                result = self.evaluation.measure(name, source)
            yield result
