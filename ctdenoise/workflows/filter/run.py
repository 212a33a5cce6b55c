"""Filter a file: open, measure, plan, run and write, in one stream."""

import logging
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from ctdenoise.engine.filtering import Filtering, Images
from ctdenoise.engine.preloading import Preloader
from ctdenoise.engine.request import FilterOptions
from ctdenoise.engine.room import Room
from ctdenoise.engine.target_file import target_files
from ctdenoise.errors import ParameterError
from ctdenoise.pages.display import Look, Window
from ctdenoise.report.document import Report
from ctdenoise.system.overlap import behind
from ctdenoise.system.paths import PathLike
from ctdenoise.workflows.filter.files import Files
from ctdenoise.workflows.filter.like import Asked, asked_for
from ctdenoise.workflows.filter.outputs import FilterOutputs, describe
from ctdenoise.workflows.filter.reporting import filter_report
from ctdenoise.workflows.workflow import Shared, Workflow, split_shared

_log = logging.getLogger("ctdenoise")


class FilterKeywords(Shared, FilterOptions, total=False):
    pass


def _open(work: Workflow, files: Files, asked: Asked, room: Room, kernels: Preloader) -> Images:
    inputs = work.inputs
    work.outputs.protect([Path(files.like)] if files.like else [])
    source = inputs.open_first(files.input) if files.mask or files.reference else inputs.open(files.input, is_main=True)
    room.check_planes(source)
    kernels.start(asked.requests[0], source.header)
    mask = inputs.on_grid(files.mask, source, room, is_mask=True) if files.mask else None
    reference = inputs.on_grid(files.reference, source, room) if files.reference else None
    inputs.check_series()
    if reference and reference.header.times != source.header.times:
        raise ParameterError("--reference must have as many time points as the input.")
    # These go back and forth in the images.
    if reference or files.html or asked.requests[0].stop or source.header.times > 1:
        source, mask, reference = (
            room.at_hand(source),
            mask and room.at_hand(mask),
            reference and room.at_hand(reference),
        )
    else:
        for image in filter(None, (source, mask)):
            room.hold(image)
    return Images(source, mask, reference)


def _await(kernels: Preloader, work: Workflow) -> None:
    with work.watch.phase("filter"):
        kernels.wait()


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
    html: PathLike | None = None,
    thumbnail: PathLike | None = None,
    window: Window | None = None,
    slice: int | None = None,
    all_slices: bool = False,
    like: PathLike | None = None,
    format: str | None = None,
    dtype: Any = None,
    max_memory: str | int | None = None,
    **keywords: Unpack[FilterKeywords],
) -> Report:
    """Do what `ctdenoise filter` does, and return the report. The filter's options are those of `denoise`.

    `thumbnail` is a small JPEG of before and after, as on the page of a batch.
    """
    shared, options = split_shared(keywords)
    asked, room = asked_for(method, options, like), Room(max_memory)
    look = Look.of(window, slice, all_slices, has_page=bool(html), has_picture=bool(preview or thumbnail))
    files = Files(
        input, output, mask, reference, residual, noise_map, preview, html, thumbnail, look, like, format, dtype
    )
    with Workflow("filter", shared, "read", "estimate", "filter", "write") as work:
        work.outputs.protect(target_files(options.get("target_noise")))
        kernels = work.enter_context(Preloader(work.workers, room))
        with work.watch.phase("read"):
            images = _open(work, files, asked, room, kernels)
            results = FilterOutputs(work, files, images, room)
        with work.watch.phase("filter"):
            kernels.compile_share()
        with work.watch.phase("estimate"):
            filtering = Filtering(asked.requests, images, room, work.workers, partial(_await, kernels, work))
        main = filtering.main
        _log.debug("%s; slabs of %d slices, %d threads", describe(main.plan), main.slab, work.workers.count)
        with work.watch.phase("write"), results.open(main.plan), behind(results.add, filtering.most_waiting) as write:
            for slab in filtering.slabs(work.watch):
                write(slab)
        report = filter_report(files, asked, filtering, results)
        report["warnings"] += results.warnings
        return results.save_page(work.finish(report))
