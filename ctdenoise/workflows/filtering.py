"""Filter a file: read, estimate, filter and write in one stream."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.errors import ParameterError
from ctdenoise.filters.settings import Request
from ctdenoise.io.align import aligned, is_same_order
from ctdenoise.io.names import PathLike, output_format
from ctdenoise.io.staging import Outputs
from ctdenoise.io.writing import ImageOutput
from ctdenoise.report.document import Report, ReportOutput, Stopwatch, describe_image, new_report
from ctdenoise.resources import Workers
from ctdenoise.source import Source
from ctdenoise.workflows.filter_metrics import Tally, reference_metrics
from ctdenoise.workflows.filter_outputs import FilterOutputs, check_names, describe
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
    check_names(residual, noise_map, preview)

    with Workers(threads) as workers, Outputs(force) as outputs, Inputs(outputs, series, spacing) as inputs:
        outputs.protect([Path(like)] if like else [])
        with watch.phase("read"):
            source = inputs.open_first(input) if mask or reference else inputs.open(input, is_main=True)
            budget.check_planes(source)
            twice = "--reference" if reference else "--stop" if requests[0].stop else ""
            if reference:
                budget.reserve("--reference", 4 * source.planes * plane_bytes(source))
            budget.hold(source, twice)
            mask_source = _companion(inputs, mask, source, budget, "") if mask else None
            truth = _companion(inputs, reference, source, budget, twice) if reference else None
            inputs.check_series()
            if truth and truth.header.times != source.header.times:
                raise ParameterError("--reference must have as many time points as the input.")
            image = ImageOutput(outputs, output, source, format, dtype)
        images = FilterOutputs(outputs, source, image, residual, noise_map, preview)
        report_output = ReportOutput(outputs, report, output)

        with watch.phase("estimate"):
            pieces = plan_pieces(requests, source, mask_source, truth, budget, workers)
        main = max(pieces, key=lambda piece: piece.source.planes)
        _log.debug("%s; slabs of %d slices, %d threads", describe(main.plan), main.slab, workers.count)
        tally, done = Tally(main.plan), 0
        result = np.empty((source.planes, *source.header.shape[1:]), np.float32) if truth else None
        with watch.phase("write"), images.open(main.plan):
            for piece in pieces:
                for z0, before, after in piece.filtered(workers, watch):
                    tally.add(z0, before, after, is_probed=piece is main)
                    images.add(piece, z0, before, after)
                    planes = after.reshape(-1, *source.header.shape[1:])
                    if result is not None:
                        result[done : done + len(planes)] = planes
                    done += len(planes)
                    if progress:
                        progress(done / source.planes)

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
                method=request.method.name,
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
