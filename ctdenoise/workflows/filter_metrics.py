"""What a filter run did to the image, gathered as the slabs go by."""

from typing import Any

import numpy as np

from ctdenoise.filters.plan import Plan
from ctdenoise.noise.blocks import Array
from ctdenoise.noise.residual import ANATOMY_THRESHOLD, remaining_noise, residual_structure
from ctdenoise.resources import Workers
from ctdenoise.source import ArraySource, Source
from ctdenoise.volume import Volume


class Tally:
    """The noise figures are those of the plan's own scan: the first time point, or the longest run."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._model = plan, plan.scan.measured
        self._filtered: list[Array] = []
        self._shift, self._count = 0.0, 0

    def add(self, z0: int, before: Array, after: Array, is_probed: bool) -> None:
        for z, (old, new) in enumerate(zip(before, after, strict=True), z0):
            with np.errstate(invalid="ignore"):
                change = new - old
            total = change.sum()
            self._shift += float(total if np.isfinite(total) else np.nansum(change))
            self._count += change.size
            if is_probed and z in self._model.probes:
                self._filtered.append(np.where(np.isnan(self._model.probes[z]), np.nan, new).astype(np.float32))

    def metrics(self) -> dict[str, Any]:
        level, left = self._model.level, remaining_noise(self._model, self._filtered)
        return {
            "noise_before": level,
            "noise_after": (0.0 if level == 0 else None) if left is None else level * left,
            "snr_gain": 1 / left if left else None,
            "mean_shift": self._shift / self._count,
            "residual_structure": residual_structure(self._model, self._filtered),
        }

    def warnings(self, metrics: dict[str, Any]) -> list[str]:
        plan, notes = self._plan, []
        if (metrics["residual_structure"] or 0) > ANATOMY_THRESHOLD:
            notes.append(
                "The residual holds anatomy, not only noise. Look at it with --residual, and lower --strength."
            )
        if plan.scan.noise.level == 0 and plan.request.is_automatic and plan.request.strength:
            notes.append("No noise was found, so the image is unchanged. --noise sets a level.")
        if plan.stopping and plan.stopping["iterations"] == plan.stopping["cap"]:
            notes.append(f"The stopping rule reached its cap of {plan.stopping['cap']} iterations.")
        return notes


def reference_metrics(
    source: Source, result: Array, reference: Source, mask: Source | None, workers: Workers
) -> dict[str, Any]:
    from ctdenoise.metrics.images import measured_image
    from ctdenoise.metrics.judge import Judge

    image = measured_image(ArraySource(Volume(result, source.header)), mask)
    judge = Judge(source, image, workers, measured_image(reference, mask), measured_image(source, mask))
    return dict(judge.measure(image)["metrics"], data_range=judge.choices["data_range"])
