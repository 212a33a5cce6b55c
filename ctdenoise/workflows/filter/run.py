"""Filter a file: open, measure, plan, run and write, in one stream."""

import logging
from pathlib import Path
from typing import Any, Unpack

from ctdenoise.engine.filtering import Filtering, Images
from ctdenoise.engine.memory import Budget, plane_bytes
from ctdenoise.engine.request import FilterOptions
from ctdenoise.errors import ParameterError
from ctdenoise.report.document import Report
from ctdenoise.system.paths import PathLike
from ctdenoise.workflows.filter.files import Files
from ctdenoise.workflows.filter.like import Asked, asked_for
from ctdenoise.workflows.filter.outputs import FilterOutputs, describe
from ctdenoise.workflows.filter.reporting import filter_report
from ctdenoise.workflows.workflow import Shared, Workflow, split_shared

_log = logging.getLogger("ctdenoise")


class FilterKeywords(Shared, FilterOptions, total=False):
    pass


def _open(work: Workflow, files: Files, asked: Asked, budget: Budget) -> Images:
    inputs = work.inputs
    work.outputs.protect([Path(files.like)] if files.like else [])
    source = inputs.open_first(files.input) if files.mask or files.reference else inputs.open(files.input, is_main=True)
    budget.check_planes(source)
    second_pass = "--reference" if files.reference else "--stop" if asked.requests[0].stop else ""
    if files.reference:
        budget.reserve("--reference", 4 * source.planes * plane_bytes(source))
    budget.hold(source, second_pass)
    mask = reference = None
    if files.mask:
        budget.hold(mask := inputs.on_grid(files.mask, source, budget, is_mask=True))
    if files.reference:
        budget.hold(reference := inputs.on_grid(files.reference, source, budget), second_pass)
    inputs.check_series()
    if reference and reference.header.times != source.header.times:
        raise ParameterError("--reference must have as many time points as the input.")
    return Images(source, mask, reference)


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
    format: str | None = None,
    dtype: Any = None,
    max_memory: str | int | None = None,
    **keywords: Unpack[FilterKeywords],
) -> Report:
    """Do what `ctdenoise filter` does, and return the report. The filter's options are those of `denoise`."""
    shared, options = split_shared(keywords)
    asked, budget = asked_for(method, options, like), Budget(max_memory)
    files = Files(input, output, mask, reference, residual, noise_map, preview, like, format, dtype)
    with Workflow("filter", shared, "read", "estimate", "filter", "write") as work:
        with work.watch.phase("read"):
            images = _open(work, files, asked, budget)
            results = FilterOutputs(work, files, images)
        with work.watch.phase("estimate"):
            filtering = Filtering(asked.requests, images, budget, work.workers)
        main = filtering.main
        _log.debug("%s; slabs of %d slices, %d threads", describe(main.plan), main.slab, work.workers.count)
        with work.watch.phase("write"), results.open(main.plan):
            for slab in filtering.slabs(work.watch):
                results.add(slab)
        return work.finish(filter_report(files, asked, filtering, results))
