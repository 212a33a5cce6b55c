"""Measure images."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, Unpack, cast

from ctdenoise.engine.room import Room
from ctdenoise.errors import InputError, ParameterError
from ctdenoise.formats.align import aligned, check_grid
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Volume
from ctdenoise.metrics.judge import compare
from ctdenoise.metrics.regions import Region
from ctdenoise.pages.display import Look, Window
from ctdenoise.report.document import Report, describe_image
from ctdenoise.report.table import write_csv
from ctdenoise.report.types.evaluating import EvaluationReport, GivenImages, Ranking
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.inputs import Inputs
from ctdenoise.workflows.judging import Judging, Named
from ctdenoise.workflows.workflow import Shared, Workflow

Image = PathLike | Volume
_MASKS = ("mask", "segmentation")


def _name(image: Image, fallback: str) -> str:
    return fallback if isinstance(image, Volume) else str(image)


class _Images:
    """Opens each image again when it is measured, so that only a few are open at a time."""

    def __init__(self, inputs: Inputs, first: Image, room: Room) -> None:
        self._inputs, self._room, self._grid_name = inputs, room, _name(first, "image 1")
        self.grid = ArraySource(first) if isinstance(first, Volume) else inputs.open_first(first)
        self._kept: dict[Any, Source] = {first: self.grid}

    def _at_hand(self, image: Image) -> Source | None:
        return ArraySource(image) if isinstance(image, Volume) else self._kept.get(image)

    def _check_times(self, source: Source, name: str) -> None:
        if source.header.times != self.grid.header.times:
            raise InputError(f"{name} and {self._grid_name} have different numbers of time points.")

    def check(self, image: Image, name: str) -> None:
        source = self._at_hand(image) or self._inputs.open(cast(PathLike, image))
        check_grid(source.header, self.grid.header, name, self._grid_name)
        self._check_times(source, name)
        if not source.files:  # a pipe cannot be opened twice
            self._kept[image] = source
        elif source is not self.grid:
            source.close()

    def _placed(self, image: Image, name: str, room: Room, is_mask: bool = False) -> Source:
        if source := self._at_hand(image):
            return aligned(source, self.grid.header, name, self._grid_name)
        return self._inputs.on_grid(cast(PathLike, image), self.grid, room, is_mask=is_mask)

    def other(self, image: Image, role: str) -> Named:
        """A reference or a mask, which stays open."""
        name = _name(image, role)
        source = self._placed(image, name, self._room, is_mask=role in _MASKS)
        if role not in _MASKS:
            self._check_times(source, name)
        return Named(name, source)

    @contextmanager
    def opened(self, image: Image, name: str) -> Iterator[Source]:
        source = self._placed(image, name, copy(self._room))  # a copy, since the memory is free again afterwards
        yield source
        if source not in self._kept.values():
            source.close()


def _mask_at_hand(mask: Named, room: Room) -> Named:
    source = room.at_hand(mask.source)
    if not any((abs(slab) > 0).any() for slab in source.slabs()):
        raise InputError(f"{mask.name} is empty: every voxel is 0. Give a mask with the region at 1.")
    return Named(mask.name, source)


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
    csv: PathLike | None = None,
    html: PathLike | None = None,
    window: Window | None = None,
    slice: int | None = None,
    all_slices: bool = False,
    max_memory: str | int | None = None,
    **shared: Unpack[Shared],
) -> Report:
    """Do what `ctdenoise evaluate` does, and return the report. Each image is a path or a Volume.

    Each `roi` is (x, y, z, size), in voxels of the first image. `window`, `slice` and `all_slices` are for the page.
    """
    todo: list[Any] = list(images) if isinstance(images, Iterable) and not isinstance(images, str) else [images]
    if not todo or STREAM in (str(csv), str(html)):
        raise ParameterError("Give at least one image, and file names for --csv and --html.")
    names = [_name(image, f"image {k}") for k, image in enumerate(todo, 1)]
    given = {"reference": reference, "noisy": noisy, "mask": mask, "segmentation": segmentation}
    look, room = Look.of(window, slice, all_slices, has_page=bool(html)), Room(max_memory)
    with Workflow("evaluate", shared) as work:
        opened = _Images(work.inputs, todo[0], room)
        for image, name in zip(todo, names, strict=True):
            opened.check(image, name)
        others = {role: opened.other(image, role) for role, image in given.items() if image is not None}
        work.inputs.check_series()
        regions, shown = _regions(roi, opened.grid), len(todo) + len(others.keys() - _MASKS)
        judging = Judging(opened.grid, shown, look if html else None, work.workers, room)
        csv_path, html_path = work.claim_text(csv), work.claim_text(html)
        work.claim_report()

        others |= {role: _mask_at_hand(others[role], room) for role in _MASKS if role in others}
        judging.begin(opened.grid, others, regions)
        results = []
        for image, name in zip(todo, names, strict=True):
            with opened.opened(image, name) as source:
                results.append(judging.measure(name, source))
            work.advance(len(results) / (len(todo) + ("noisy" in others)))

        content: EvaluationReport = {
            "input": describe_image(names[0], opened.grid.header),
            **cast(GivenImages, {role: other.name for role, other in others.items()}),
            **cast(Ranking, compare(cast(list[Report], results)) if "reference" in others else {}),
            "results": results,
            "parameters": judging.parameters,
            "warnings": [],
        }
        if "noisy" in others:
            content["unfiltered"] = judging.measure_unfiltered()
        content["warnings"] = judging.warnings
        report = work.finish(content)
        if csv_path:
            rows = [{"path": result["path"], **result["metrics"]} for result in report["results"]]
            write_csv(csv_path, rows, dict.fromkeys(key for row in rows for key in row))
        judging.save_page(html_path, report)
        return report
