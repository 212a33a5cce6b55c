"""What `filter --reference` and `--html` measure, once the result is whole."""

from pathlib import Path

from ctdenoise.engine.filtering import FilterInputs
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.image.volume import Array
from ctdenoise.report.document import Report, to_builtin
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.filter.outputs import FilterFiles
from ctdenoise.workflows.image_evaluation import ImageEvaluation, NamedSource

# `filter` has an `snr_gain` of its own: that of the noise model's plain blocks.
_RENAMED = {"snr_gain": "region_snr_gain"}


class FilterResultEvaluation:
    def __init__(self, files: FilterFiles, images: FilterInputs, workers: Workers, budget: MemoryBudget) -> None:
        self._files, self._images = files, images
        shown = 3 if images.reference else 2
        self._evaluation = ImageEvaluation(images.source, shown, files.display if files.html else None, workers, budget)
        self._result = budget.spool(images.source.header)

    def add(self, first: int, planes: Array) -> None:
        self._result.put(first, planes)

    def metrics(self) -> dict[str, float | None]:
        """Those of `evaluate`, if there is a reference."""
        files, (source, mask, reference), evaluation = self._files, self._images, self._evaluation
        given = {"noisy": (files.input, source), "reference": (files.reference, reference), "mask": (files.mask, mask)}
        evaluation.begin(
            self._result, {role: NamedSource(str(name), image) for role, (name, image) in given.items() if image}
        )
        self._measured = evaluation.measure(str(files.output), self._result)
        if not reference:
            return {}
        found = {_RENAMED.get(key, key): value for key, value in self._measured["metrics"].items()}
        return found | {"data_range": evaluation.parameters["data_range"]}

    @property
    def warnings(self) -> list[str]:
        return [note for note in self._evaluation.warnings if "--roi" not in note]  # which `filter` does not take

    def save_page(self, path: Path, report: Report) -> None:
        measured = {"results": [self._measured], "unfiltered": self._evaluation.measure_unfiltered()}
        shown = to_builtin(measured | {"parameters": self._evaluation.parameters, "warnings": report["warnings"]})
        self._evaluation.save_page(path, shown)
