"""Filter a file: read, estimate, filter and write in one stream."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.errors import ParameterError
from ctdenoise.filters.settings import Request
from ctdenoise.io.align import aligned, is_same_order
from ctdenoise.io.names import STREAM, PathLike, output_format
from ctdenoise.io.staging import Outputs
from ctdenoise.io.writing import ImageOutput
from ctdenoise.report.document import Report, ReportOutput, Stopwatch, describe_image, new_report
from ctdenoise.resources import Workers
from ctdenoise.source import Source
from ctdenoise.workflows.filter_metrics import Tally, reference_metrics
from ctdenoise.workflows.inputs import Inputs, Progress
from ctdenoise.workflows.like import requests_like
from ctdenoise.workflows.memory import Budget, plane_bytes
from ctdenoise.workflows.pieces import plan_pieces

_log = logging.getLogger("ctdenoise")


def _companion(inputs: Inputs, name: PathLike, source: Source, budget: Budget, needed_for: str) -> Source:
    other = inputs.open(name)
    if not is_same_order(other.header, source.header) and sorted(other.header.shape) == sorted(source.header.shape):
        budget.reserve(f"Turning {name} to the input's axis order", 2 * other.planes * plane_bytes(other))
    other = aligned(other, source.header, name, "the input")
    budget.hold(other, needed_for)
    return other


def filter_file(
    input: PathLike,
    output: PathLike,
    method: str | None = None,
    *,
    mask: PathLike | None = None,
    reference: PathLike | None = None,
    residual: PathLike | None = None,
    noise_map: PathLike | None = None,
    preview: PathLike | None = None,
    like: PathLike | None = None,
    series: int | str | None = None,
    spacing: tuple[float, ...] | None = None,
    format: str | None = None,
    dtype: Any = None,
    report: PathLike | bool = True,
    max_memory: str | int | None = None,
    threads: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Do what `ctdenoise filter` does, and return the report. `options` are those of `denoise`."""
    watch = Stopwatch("read", "estimate", "filter", "write")
    requests, had_mask = requests_like(like, method, options) if like else ([Request.of(method, **options)], False)
    budget = Budget(max_memory)
    output_format(Path(output), format)
    if STREAM in map(str, (residual, noise_map, preview)):
        raise ParameterError("Only the image or the report can go to standard output. Name a file for the others.")
    if preview and Path(preview).suffix.lower() != ".png":
        raise ParameterError(f"--preview writes PNG, but the name is {preview}. End it with .png.")

    with Workers(threads) as workers, Outputs(force) as outputs, Inputs(outputs, series, spacing) as inputs:
        outputs.protect([Path(like)] if like else [])
        with watch.phase("read"):
            source = inputs.open(input, is_main=True)
            budget.check_planes(source)
            twice = "--reference" if reference else "--stop" if requests[0].stop else ""
            if reference:
                budget.reserve("--reference", 4 * source.planes * plane_bytes(source))
            budget.hold(source, twice)
            mask_source = _companion(inputs, mask, source, budget, "") if mask else None
            truth = _companion(inputs, reference, source, budget, twice) if reference else None
            if truth and truth.header.times != source.header.times:
                raise ParameterError("--reference must have as many time points as the input.")
            image = ImageOutput(outputs, output, source, format, dtype)
        removed = ImageOutput(outputs, residual, source, is_difference=True) if residual else None
        noise = ImageOutput(outputs, noise_map, source, is_difference=True) if noise_map else None
        picture_path = outputs.claim(Path(preview)) if preview else None
        report_output = ReportOutput(outputs, report, output)

        with watch.phase("estimate"):
            pieces = plan_pieces(requests, source, mask_source, truth, budget, workers)
        main = max(pieces, key=lambda piece: piece.source.planes)
        name, tally, picture = main.plan.request.method.name, Tally(main.plan), None
        description = f"{name}: " + ", ".join(f"{key} {_short(value)}" for key, value in main.plan.values.items())
        _log.debug("%s; slabs of %d slices, %d threads", description, main.slab, workers.count)
        if picture_path:
            from ctdenoise.report.preview import Preview

            picture = Preview(source)
        result = np.empty((source.planes, *source.header.shape[1:]), np.float32) if truth else None

        with watch.phase("write"), ExitStack() as writing:
            for target, label in ((image, f"denoised {name}"), (removed, "residual"), (noise, "noise map")):
                if target:
                    writing.enter_context(target.open(label, description))
            done, stored_planes = 0, (-1, *source.header.shape[1:])
            for piece in pieces:
                for z0, before, after in piece.filtered(workers, watch):
                    tally.add(z0, before, after, is_probed=piece is main)
                    if noise:
                        model = piece.plan.scan.noise
                        noise.add((model.level * model.field.planes(z0, z0 + len(after))).reshape(stored_planes))
                    before, after = before.reshape(stored_planes), after.reshape(stored_planes)
                    image.add(after)
                    if removed:
                        with np.errstate(invalid="ignore"):
                            removed.add(np.nan_to_num(before - after))
                    if picture and piece.source.time == 0:
                        picture.add(piece.source.z0 + z0, before, after)
                    if result is not None:
                        result[done : done + len(after)] = after
                    done += len(after)
                    if progress:
                        progress(done / source.planes)
            if picture and picture_path:
                picture.save(picture_path, name, main.plan.scan.noise.level)

        metrics = tally.metrics()
        warnings = [*inputs.warnings, *image.warnings, *tally.warnings(metrics)]
        if truth and result is not None:
            metrics = reference_metrics(source, result, truth, mask_source, workers) | metrics
        files = {"mask": mask, "reference": reference, "residual": residual, "noise_map": noise_map, "like": like}
        extras: Report = {key: str(path) for key, path in files.items() if path}
        if source.header.runs:
            warnings.append(
                f"The slices are not evenly spaced: {source.header.gap}. Each even run was filtered by itself."
            )
            extras["runs"] = [{"first_slice": p.source.z0, "slices": p.source.planes, **p.report()} for p in pieces]
        if had_mask and not mask:
            warnings.append(f"The run in {like} had a mask. Give --mask to repeat it exactly.")
        request = main.plan.request
        return report_output.write(
            new_report(
                "filter",
                input=describe_image(input, source.header),
                output=image.report(),
                method=name,
                citation=request.method.citation,
                preset=None if like else request.preset,
                strength=request.strength,
                **main.report(),
                **extras,
                metrics=metrics,
                warnings=warnings,
                threads=workers.count,
                slab_slices=main.slab,
                seconds=watch.report(),
            )
        )


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
