"""The metrics of `filter --reference`."""

from typing import Any

from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Array, Volume
from ctdenoise.system.resources import Workers


def reference_metrics(
    source: Source, result: Array, reference: Source, mask: Source | None, workers: Workers
) -> dict[str, Any]:
    from ctdenoise.metrics.images import measured_image
    from ctdenoise.metrics.judge import Judge

    image = measured_image(ArraySource(Volume(result, source.header)), mask)
    judge = Judge(source, image, workers, measured_image(reference, mask), measured_image(source, mask))
    return dict(judge.measure(image)["metrics"], data_range=judge.choices["data_range"])
