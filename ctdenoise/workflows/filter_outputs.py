"""The images that `filter` makes, all fed from one stream of slabs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ctdenoise.errors import ParameterError
from ctdenoise.filters.plan import Plan
from ctdenoise.io.names import STREAM, PathLike
from ctdenoise.io.staging import Outputs
from ctdenoise.io.writing import ImageOutput
from ctdenoise.noise.blocks import Array
from ctdenoise.source import Source
from ctdenoise.workflows.pieces import Piece


def check_names(residual: PathLike | None, noise_map: PathLike | None, preview: PathLike | None) -> None:
    if STREAM in map(str, (residual, noise_map, preview)):
        raise ParameterError("Only the image or the report can go to standard output. Name a file for the others.")
    if preview and Path(preview).suffix.lower() != ".png":
        raise ParameterError(f"--preview writes PNG, but the name is {preview}. End it with .png.")


def describe(plan: Plan) -> str:
    values = (
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in plan.values.items()
    )
    return f"{plan.request.method.name}: {', '.join(values)}"


class FilterOutputs:
    def __init__(
        self,
        outputs: Outputs,
        source: Source,
        image: ImageOutput,
        residual: PathLike | None,
        noise_map: PathLike | None,
        preview: PathLike | None,
    ) -> None:
        self._image, self._plane = image, source.header.shape[1:]
        self._residual = ImageOutput(outputs, residual, source, is_difference=True) if residual else None
        self._noise_map = ImageOutput(outputs, noise_map, source, is_difference=True) if noise_map else None
        self._preview = None
        if preview:
            from ctdenoise.report.preview import Preview

            self._preview, self._preview_path = Preview(source), outputs.claim(Path(preview))

    @contextmanager
    def open(self, plan: Plan) -> Iterator[None]:
        method = plan.request.method.name
        labels = (self._image, f"denoised {method}"), (self._residual, "residual"), (self._noise_map, "noise map")
        with ExitStack() as writing:
            for target, label in labels:
                if target:
                    writing.enter_context(target.open(label, describe(plan)))
            yield
            if self._preview:
                self._preview.save(self._preview_path, method, plan.scan.noise.level)

    def add(self, piece: Piece, z0: int, before: Array, after: Array) -> None:
        stored_planes = (-1, *self._plane)  # a piece may stand upright
        if self._noise_map:
            model = piece.plan.scan.noise
            self._noise_map.add((model.level * model.field.planes(z0, z0 + len(after))).reshape(stored_planes))
        before, after = before.reshape(stored_planes), after.reshape(stored_planes)
        self._image.add(after)
        if self._residual:
            with np.errstate(invalid="ignore"):
                self._residual.add(np.nan_to_num(before - after))
        if self._preview and piece.source.time == 0:
            self._preview.add(piece.source.z0 + z0, before, after)
