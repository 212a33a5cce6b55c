"""Measure images."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np

from ctdenoise.engine.memory import Budget, plane_bytes, require_memory
from ctdenoise.errors import InputError, ParameterError
from ctdenoise.formats.align import aligned, check_grid
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Volume
from ctdenoise.metrics.images import measured_image
from ctdenoise.metrics.judge import Judge, compare
from ctdenoise.metrics.regions import Region
from ctdenoise.report.document import Report, describe_image
from ctdenoise.report.table import write_csv
from ctdenoise.report.types.evaluating import EvaluationReport, GivenImages, Ranking, Result
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.inputs import Inputs
from ctdenoise.workflows.workflow import Shared, Workflow

Image = PathLike | Volume


def _name(image: Image, fallback: str) -> str:
    return fallback if isinstance(image, Volume) else str(image)


class _Images:
    """Opens each image again when it is needed, so that only a few are in memory or open at a time."""

    def __init__(self, inputs: Inputs, first: Image) -> None:
        self._inputs, self._kept = inputs, dict[Any, Source]()
        self.grid = ArraySource(first) if isinstance(first, Volume) else inputs.open_first(first)
        self._grid_name = _name(first, "image 1")
        self._kept[first] = self.grid

    def _open(self, image: Image) -> Source:
        if isinstance(image, Volume):
            return ArraySource(image)
        source = self._kept.get(image) or self._inputs.open(image)
        if not source.files:  # a pipe cannot be opened twice
            self._kept[image] = source
        return source

    def check(self, image: Image, label: str, is_mask: bool = False) -> None:
        source = self._open(image)
        check_grid(source.header, self.grid.header, _name(image, label), self._grid_name)
        if not is_mask and source.header.times != self.grid.header.times:
            raise InputError(f"{_name(image, label)} and {self._grid_name} have different numbers of time points.")
        self._release(source)

    def place(self, image: Image, label: str, budget: Budget) -> None:
        """A reference or a mask, which stays open."""
        is_mask = label in ("mask", "segmentation")
        if not isinstance(image, Volume) and image not in self._kept:
            self._kept[image] = self._inputs.on_grid(image, self.grid, budget, is_mask)
        self.check(image, label, is_mask)

    def _release(self, source: Source) -> None:
        if source not in self._kept.values():
            source.close()

    def load(self, image: Image, mask: Source | None) -> Any:
        source = self._open(image)
        loaded = measured_image(aligned(source, self.grid.header, "", ""), mask)
        self._release(source)
        return loaded

    def flags(self, image: Image, label: str) -> Any:
        flags = abs(self.load(image, None)) > 0
        if not flags.any():
            raise InputError(f"{_name(image, label)} is empty: every voxel is 0. Give a mask with the region at 1.")
        return np.tile(flags, (self.grid.planes // len(flags), 1, 1))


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
    **shared: Unpack[Shared],
) -> Report:
    """Do what `ctdenoise evaluate` does, and return the report. Each image is a path or a Volume.

    Each `roi` is (x, y, z, size), in voxels of the first image.
    """
    todo: list[Any] = list(images) if isinstance(images, Iterable) and not isinstance(images, str) else [images]
    if not todo or STREAM in (str(csv), str(html)):
        raise ParameterError("Give at least one image, and file names for --csv and --html.")
    names = [_name(image, f"image {k}") for k, image in enumerate(todo, 1)]
    others = {"reference": reference, "noisy": noisy, "mask": mask, "segmentation": segmentation}
    given = {label: image for label, image in others.items() if image is not None}
    with Workflow("evaluate", shared) as work:
        inputs, workers, budget = work.inputs, work.workers, Budget(None)
        opened = _Images(inputs, todo[0])
        grid = opened.grid
        for label, image in zip(names, todo, strict=True):
            opened.check(image, label)
        for label, image in given.items():
            opened.place(image, label, budget)
        inputs.check_series()
        rois = [Region(*map(int, region)) for region in roi]
        for region in rois:
            region.check((grid.planes, *grid.header.shape[1:]))
        require_memory("evaluate", (len(given) + 2) * grid.planes * plane_bytes(grid))
        warnings: list[str] = []
        csv_path, html_path = work.claim_text(csv), work.claim_text(html)
        work.claim_report()

        inside = None
        if mask is not None:
            inside = ArraySource(Volume(opened.flags(mask, "mask"), replace(grid.header, padding=None)))
        truth, unfiltered = (None if image is None else opened.load(image, inside) for image in (reference, noisy))
        organ = None if segmentation is None else opened.flags(segmentation, "segmentation")
        image = opened.load(todo[0], inside)
        judge = Judge(grid, image, workers, truth, unfiltered, organ, rois)
        if not judge.regions:
            warnings.append("No uniform region was found, so noise and SNR are left out. Give --roi.")
        page = None
        if html_path:
            from ctdenoise.pages.comparison import ComparisonPage

            page = ComparisonPage(grid, len(todo) + (truth is not None) + (unfiltered is not None), judge.regions)
            for role, values in (("reference", truth), ("noisy", unfiltered)):
                if values is not None:
                    page.add(_name(given[role], role), role, values, judge.texture(values))
        results = []
        for k, name in enumerate(names):
            image = opened.load(todo[k], inside) if k else image
            results.append({"path": name, **judge.measure(image)})
            if page:
                page.add(name, "image", image, results[-1])
            del image
            work.advance((k + 1) / len(names))
        content: EvaluationReport = {
            "input": describe_image(names[0], grid.header),
            **cast(GivenImages, {label: _name(image, label) for label, image in given.items()}),
            **cast(Ranking, compare(results) if truth is not None else {}),
            "results": cast(list[Result], results),
            "parameters": judge.choices,
            "warnings": warnings,
        }
        document = work.finish(content)
        if csv_path:
            rows = [{"path": result["path"], **result["metrics"]} for result in document["results"]]
            write_csv(csv_path, rows, dict.fromkeys(key for row in rows for key in row))
        if page and html_path:
            page.save(html_path, document)
        return document
