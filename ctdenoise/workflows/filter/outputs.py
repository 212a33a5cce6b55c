"""The files that a run of `filter` names, and the images among them, which one stream of slabs feeds."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.engine.conversion import restated, what_changes
from ctdenoise.engine.filtering import FilteredSlab, FilterInputs
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.engine.plan import Plan
from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.formats.file_names import output_format
from ctdenoise.formats.scan_facts import OutputKind
from ctdenoise.formats.writing import ImageOutput
from ctdenoise.pages.display import DisplayOptions
from ctdenoise.report.document import Report
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.workflow import Workflow


@dataclass(frozen=True)
class FilterFiles:
    """Making one checks the names, before anything is read."""

    input: PathLike
    output: PathLike
    mask: PathLike | None
    reference: PathLike | None
    residual: PathLike | None
    noise_map: PathLike | None
    preview: PathLike | None
    html: PathLike | None
    thumbnail: PathLike | None
    display: DisplayOptions
    like: PathLike | None
    format: str | None
    dtype: Any

    def __post_init__(self) -> None:
        output_format(Path(self.output), self.format)
        if STREAM in map(str, (self.residual, self.noise_map, self.preview, self.html, self.thumbnail)):
            raise ParameterError("Only the image or the report can go to standard output. Name a file for the others.")
        if self.preview and Path(self.preview).suffix.lower() != ".png":
            raise ParameterError(
                MessageOption("preview"), f" writes PNG, but the name is {self.preview}. End it with .png."
            )


def describe_plan(plan: Plan) -> str:
    values = (
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in plan.values.items()
    )
    return f"{plan.request.method.name}: {', '.join(values)}"


class FilterOutputs:
    def __init__(self, work: Workflow, files: FilterFiles, images: FilterInputs, budget: MemoryBudget) -> None:
        """Claims every output."""
        outputs, source = work.outputs, images.source
        self._work, self.images, self._plane = work, images, source.header.shape[1:]
        self.image = ImageOutput(outputs, files.output, source, files.format, files.dtype)
        self._residual, self._noise_map = (
            ImageOutput(outputs, name, source, is_difference=True) if name else None
            for name in (files.residual, files.noise_map)
        )
        self._preview = self._assessment = None
        self._pictures = [outputs.claim(Path(name)) if name else None for name in (files.preview, files.thumbnail)]
        if any(self._pictures):
            from ctdenoise.pages.preview import Preview

            self._preview = Preview(source, files.display)
        self._page = work.claim_text(files.html)
        work.claim_report(beside=files.output, by_default=True)
        if images.reference or self._page:
            from ctdenoise.workflows.filter.evaluation import FilterResultEvaluation

            self._assessment = FilterResultEvaluation(files, images, work.workers, budget)
        self._done, self._shift = 0, 0.0

    @contextmanager
    def open(self, plan: Plan) -> Iterator[None]:
        method = plan.request.method.name
        with ExitStack() as writing:
            for target, label, kind in (
                (self.image, f"denoised {method}", OutputKind.DENOISED),
                (self._residual, "residual", OutputKind.RESIDUAL),
                (self._noise_map, "noise map", OutputKind.NOISE),
            ):
                if target:
                    writing.enter_context(target.open(label, describe_plan(plan), kind, restated(plan.conversion)))
            yield
            picture, thumbnail = self._pictures
            if self._preview and picture:
                shown = f"converted, {method}" if any(what_changes(plan.conversion)) else method
                self._preview.save(picture, shown, plan.input.noise.level)
            if self._preview and thumbnail:
                self._preview.save_thumbnail(thumbnail, plan.input.noise.level)

    def add(self, slab: FilteredSlab) -> None:
        piece, z0, before, after = slab
        stored_planes = (-1, *self._plane)  # a piece may stand upright
        if self._noise_map:
            model = piece.plan.input.noise
            self._noise_map.add((model.level * model.field.planes(z0, z0 + len(after))).reshape(stored_planes))
        before, after = before.reshape(stored_planes), after.reshape(stored_planes)
        self.image.add(after)
        if self._residual:
            with np.errstate(invalid="ignore"):
                self._residual.add(np.nan_to_num(before - after))
        if self._preview and piece.source.time == 0:
            self._preview.add(piece.source.z0 + z0, before, after)
        for old, new in zip(before, after, strict=True):
            with np.errstate(invalid="ignore"):
                change = new - old
            total = change.sum()
            self._shift += float(total if np.isfinite(total) else np.nansum(change))
        if self._assessment:
            self._assessment.add(self._done, after)
        self._done += len(after)
        self._work.advance(self._done / self.images.source.planes)

    def metrics(self) -> dict[str, float | None]:
        found: dict[str, float | None] = {"mean_shift": self._shift / (self._done * self._plane[0] * self._plane[1])}
        return found | (self._assessment.metrics() if self._assessment else {})

    @property
    def warnings(self) -> list[str]:
        """Of the measuring, so they follow `metrics`."""
        return self._assessment.warnings if self._assessment else []

    def save_page(self, report: Report) -> Report:
        if self._assessment and self._page:
            self._assessment.save_page(self._page, report)
        return report
