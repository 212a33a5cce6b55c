"""Measure images against each other, and show them on a page. `evaluate` and `filter` both do."""

from pathlib import Path
from typing import NamedTuple, cast

from ctdenoise.engine.memory import MemoryBudget, plane_bytes
from ctdenoise.errors import RESCALE, InputError, MessageOption, ParameterError
from ctdenoise.formats.label_map import LabelMap
from ctdenoise.image.source import Source
from ctdenoise.metrics.baseline import Baseline, ReferenceImages, RequiredInputs
from ctdenoise.metrics.body import BodyMask, error_from_padding
from ctdenoise.metrics.calculator import MetricCalculator, nps_and_ttf_curves, working_bytes
from ctdenoise.metrics.images import LazyPlanes, MetricSource
from ctdenoise.metrics.labels import BYTES_PER_LABEL, LabelMeasures, with_bias
from ctdenoise.metrics.measurements import ImageMeasurements
from ctdenoise.metrics.regions import Region
from ctdenoise.pages.comparison import ComparisonPage
from ctdenoise.pages.display import DisplayOptions
from ctdenoise.report.document import Report
from ctdenoise.report.types import Result, Settings
from ctdenoise.system.resources import Workers


class NamedSource(NamedTuple):
    name: str
    source: Source


class ImageEvaluation:
    """Making one checks that the work fits in memory. Then come `begin`, and `measure` for each image."""

    def __init__(
        self,
        grid: Source,
        images: int,
        display: DisplayOptions | None,
        workers: Workers,
        budget: MemoryBudget,
        labels: LabelMap | None = None,
        in_body: bool = False,
    ) -> None:
        """With a `display` there is a page, for that many images in all."""
        self._grid, self._workers, self._budget = grid, workers, budget
        self._labels, self._in_body, self._notes = labels, in_body, list[str]()
        if in_body and grid.hu_offset is None:
            raise ParameterError(
                MessageOption("body"),
                " finds the patient by HU, but this image is not known to be CT. Give ",
                RESCALE,
                ", or a ",
                MessageOption("mask"),
                ".",
            )
        self._by_label: LabelMeasures | None = None
        self.reference_labels: list[Report] = []
        self._page = ComparisonPage(grid, images, display) if display else None
        budget.require(
            "measuring this image",
            working_bytes(grid.header, workers)
            + (self._page.working_bytes if self._page else 0)
            + (BYTES_PER_LABEL * len(labels.labels) if labels else 0)
            + (grid.planes * plane_bytes(grid) // 32 if in_body else 0),
        )

    def _planes(self, source: Source) -> LazyPlanes:
        return LazyPlanes(self._budget.with_cached_planes(MetricSource(source, self._mask, self._offset or 0.0)))

    def _body(self, guide: Source) -> Source:
        whole = LazyPlanes(MetricSource(guide, None, self._offset or 0.0))
        body = BodyMask(whole, self._grid.header, self._mask)
        if body.is_empty:
            raise InputError(
                "No patient was found in the image, or in its mask. Leave out ", MessageOption("body"), "."
            )
        return body

    def _check_padding(self, name: str, image: LazyPlanes) -> None:
        reference = self._baseline.reference
        unmasked = MetricSource(self._others["reference"].source, None, self._offset or 0.0)
        if errors := error_from_padding(image, reference, LazyPlanes(unmasked) if self._mask else reference):
            self._notes.append(
                f"The padding around the field of view decides the error of {name}. In a few slices its RMSE is "
                f"{errors[0]:.3g}, but {errors[1]:.3g} without the rim beside the padding, which filters tend to "
                "blur. `evaluate --body` measures inside the patient."
            )

    def begin(self, first: Source, others: dict[str, NamedSource], regions: list[Region] | None = None) -> None:
        """`others` may hold the reference, noisy, mask and segmentation. `first` must be the first to be measured."""
        sources = {role: other.source for role, other in others.items()}
        self._others, self._mask, self._offset = others, sources.get("mask"), self._grid.hu_offset
        if self._offset is not None and "reference" in sources and sources["reference"].hu_offset is not None:
            self._offset = sources["reference"].hu_offset  # the tissues are told by the reference
        if self._in_body:  # found in the best image at hand, and the same for all
            self._mask = self._body(sources.get("reference") or sources.get("noisy") or first)
        reference, noisy = (self._planes(sources[role]) if role in sources else None for role in ("reference", "noisy"))
        organ = LazyPlanes(MetricSource(sources["segmentation"])) if "segmentation" in sources else None
        self._first: LazyPlanes | None = self._planes(first)
        given = ReferenceImages(reference, noisy, organ, regions or [])
        self._baseline = Baseline(self._grid.header, self._offset is not None, self._first, given, self._workers)
        self._calculator = MetricCalculator(self._baseline)
        if self._labels:
            self._by_label = LabelMeasures(self._labels, self._grid.header, self._offset is not None)
            self.reference_labels = self._by_label.of(reference) if reference else []
        if self._page:
            self._page.choose_planes(self._baseline.regions)
            if reference:
                self._page.add(
                    others["reference"].name,
                    "reference",
                    reference,
                    nps_and_ttf_curves(ImageMeasurements(reference, self._baseline)),
                )

    def _measured(
        self, name: str, role: str, image: LazyPlanes, without: RequiredInputs = RequiredInputs.NOTHING
    ) -> Result:
        result = self._calculator.measure(name, image, without)
        if "reference" in self._others and not self._in_body:
            self._check_padding(name, image)
        if self._by_label:
            rows = self._by_label.of(image)
            result["labels"] = with_bias(rows, self.reference_labels) if self.reference_labels else rows
        if self._page:
            self._page.add(name, role, image, result)
        return cast(Result, result)

    def measure_unfiltered(self) -> Result:
        """Without the metrics that would compare it with itself."""
        return self._measured(self._others["noisy"].name, "noisy", self._baseline.noisy, without=RequiredInputs.NOISY)

    def measure(self, name: str, source: Source) -> Result:
        image, self._first = self._first or self._planes(source), None
        return self._measured(name, "image", image)

    @property
    def is_ct(self) -> bool:
        return self._offset is not None

    @property
    def parameters(self) -> Settings:
        return self._baseline.reported_parameters() | {"hu_offset": self._offset, "body": self._in_body}

    @property
    def warnings(self) -> list[str]:
        parts = (self._calculator, self._by_label, self._page)
        return self._notes + [note for part in parts if part for note in part.warnings]

    def save_page(self, path: Path | None, report: Report) -> None:
        """The report has the keys of `evaluate`'s."""
        if self._page and path:
            self._page.save(path, report)
