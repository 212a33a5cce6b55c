"""Measure images."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, Unpack, cast

from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.errors import InputError, MessageOption, ParameterError
from ctdenoise.formats.align import check_grid, in_axis_order_of
from ctdenoise.formats.in_memory import Sizes, as_in_memory_image, has_geometry, is_path, mask_source, on_grid_of
from ctdenoise.formats.label_map import LabelMap
from ctdenoise.formats.labels import LabelLayer
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Volume
from ctdenoise.metrics.calculator import rank_results
from ctdenoise.metrics.regions import Region
from ctdenoise.pages.display import DisplayOptions, Window
from ctdenoise.report.document import Report, describe_image
from ctdenoise.report.table import write_csv
from ctdenoise.report.types.evaluate import EvaluationReport, GivenImages, LabelRow, Ranking
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.image_evaluation import ImageEvaluation, NamedSource
from ctdenoise.workflows.inputs import InputOpener
from ctdenoise.workflows.workflow import SharedKeywords, Workflow

Image = Any  # a path, a Volume, a SimpleITK image, a nibabel image or an array
_MASKS = ("mask", "segmentation")


def _name(image: Image, fallback: str) -> str:
    return str(image) if is_path(image) else fallback


def _is_array(image: Image) -> bool:
    return not is_path(image) and not has_geometry(image)


def _listed(images: Image | Iterable[Image]) -> list[Image]:
    is_one = is_path(images) or has_geometry(images) or hasattr(images, "__array__")
    return [images] if is_one or not isinstance(images, Iterable) else list(images)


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


def evaluate(
    images: Image | Iterable[Image],
    *,
    reference: Image | None = None,
    noisy: Image | None = None,
    mask: Image | None = None,
    roi: Iterable[tuple[int, int, int, int]] = (),
    segmentation: Image | None = None,
    labels: Image | None = None,
    csv: PathLike | None = None,
    html: PathLike | None = None,
    window: Window | None = None,
    slice: int | None = None,
    all_slices: bool = False,
    max_memory: str | int | None = None,
    **shared: Unpack[SharedKeywords],
) -> Report:
    """Measure the noise, sharpness and error of images, as `ctdenoise evaluate` does.

    Each image is a path, a Volume, a SimpleITK image, a nibabel image or an array. Arrays lie on the grid of the first
    image that has one; where all are arrays, give `spacing`.

    Parameters
    ----------
    images : image, or several
        What to measure. All must lie on one grid.
    reference : image, optional
        The full-dose or noise-free image.
    noisy : image, optional
        The image before filtering.
    mask : image, optional
        Measure only where it is not 0.
    roi : list of (x, y, z, size), optional
        Uniform squares for the noise, in voxels of the first image, from 0. Default: five that are found.
    segmentation : image, optional
        An organ's mask, for Platero's thresholding experiment.
    labels : image, optional
        A label map. Each result then has the measures of each label.
    csv : path, optional
        Also write the metrics, a row for each image, or with `labels` for each label of each.
    html : path, optional
        Also write a page to compare the images by eye.
    window : (level, width) or str, optional
        The pictures' grey scale. For CT it may be a name, such as "lung".
    slice : int, optional
        The axial slice to show, from 1. Default: the middle one.
    all_slices : bool
        Put every slice in the page, however large it grows.
    max_memory : str or int, optional
        Stay within this much memory, such as "2G". The result does not depend on it.

    Returns
    -------
    dict
        The report. `results` has the `metrics` of each image, in order. A metric that lacks an input is left out.

    Other Parameters
    ----------------
    series : int or str, optional
        Which of several series, by number or UID. "all" takes them as the phases of one 4-D image.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm, in place of the header's.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept.
    segment : int or str, optional
        Which segment of a mask that has several.
    threads : int, optional
        Default: CTDENOISE_THREADS, or every usable CPU.
    report : path or bool, optional
        Where to write the report as JSON. True is the usual place, and False writes none.
    force : bool
        Replace existing outputs.
    progress : callable, optional
        Called with the share of the work that is done, from 0 to 1.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> report = ctdenoise.evaluate(noisy, reference=clean)
    >>> round(report["results"][0]["metrics"]["rmse"])
    20
    """
    todo = _listed(images)
    if not todo or STREAM in (str(csv), str(html)):
        raise ParameterError(
            "Give at least one image, and file names for ", MessageOption("csv"), " and ", MessageOption("html"), "."
        )
    names = [_name(image, f"image {k}") for k, image in enumerate(todo, 1)]
    given = {"reference": reference, "noisy": noisy, "mask": mask, "segmentation": segmentation}
    display, budget = DisplayOptions.of(window, slice, all_slices, has_page=bool(html)), MemoryBudget(max_memory)
    with Workflow("evaluate", shared) as work:
        compared = [
            (given[role], _name(given[role], role)) for role in ("reference", "noisy") if given[role] is not None
        ]
        opened = _ImageOpener(work.inputs, [*zip(todo, names, strict=True), *compared], shared.get("spacing"), budget)
        for image, name in zip(todo, names, strict=True):
            opened.check(image, name)
        others = {role: opened.other(image, role) for role, image in given.items() if image is not None}
        label_map = None if labels is None else opened.labels(labels)
        work.inputs.check_series()
        regions, shown = _regions(roi, opened.grid), len(todo) + len(others.keys() - _MASKS)
        evaluation = ImageEvaluation(opened.grid, shown, display if html else None, work.workers, budget, label_map)
        csv_path, html_path = work.claim_text(csv), work.claim_text(html)
        work.claim_report()

        others |= {role: _random_access_mask(others[role], budget) for role in _MASKS if role in others}
        evaluation.begin(opened.other(todo[0], names[0]).source, others, regions)
        results = []
        for image, name in zip(todo, names, strict=True):
            with opened.opened(image, name) as source:
                results.append(evaluation.measure(name, source))
            work.advance(len(results) / (len(todo) + (1 if "noisy" in others else 0)))

        content: EvaluationReport = {
            "input": describe_image(names[0], opened.grid.header),
            **cast(GivenImages, {role: other.name for role, other in others.items()}),
            **cast(Ranking, rank_results(cast(list[Report], results)) if "reference" in others else {}),
            "results": results,
            "parameters": evaluation.parameters,
            "warnings": [],
        }
        if label_map:
            content["labels"] = _name(labels, "labels")
        if evaluation.reference_labels:
            content["reference_labels"] = cast(list[LabelRow], evaluation.reference_labels)
        if "noisy" in others:
            content["unfiltered"] = evaluation.measure_unfiltered()
        content["warnings"] = evaluation.warnings
        report = work.finish(content)
        if csv_path:
            rows = [
                {"path": result["path"], **figures}
                for result in report["results"]
                for figures in result.get("labels", [result["metrics"]])
            ]
            write_csv(csv_path, rows, dict.fromkeys(key for row in rows for key in row))
        evaluation.save_page(html_path, report)
        return report
