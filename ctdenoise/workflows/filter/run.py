"""Filter a file: open, measure, plan, run and write in one stream, and then report."""

import logging
from functools import partial
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np

from ctdenoise.engine.filtering import FilterInputs, FilterRun
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.engine.pieces import Piece, group_by_plan
from ctdenoise.engine.preloading import KernelPreloader
from ctdenoise.engine.request import FilterOptions
from ctdenoise.engine.targets import target_files
from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.noise.recorded import record_of
from ctdenoise.pages.display import DisplayOptions, Window
from ctdenoise.report.document import Report, describe_image, describe_output
from ctdenoise.report.types import FilterReport, OtherFiles, PieceSettings, describe_input_noise, describe_sharpness
from ctdenoise.system.background_io import in_background
from ctdenoise.system.paths import PathLike
from ctdenoise.workflows.filter.outputs import FilterFiles, FilterOutputs, describe_plan
from ctdenoise.workflows.filter.requested_settings import RequestedSettings, requested_settings
from ctdenoise.workflows.scans.provenance import refiltering_warnings
from ctdenoise.workflows.workflow import SharedKeywords, Workflow, split_shared


def _settings(piece: Piece, is_recorded: bool = True) -> PieceSettings:
    plan = piece.plan
    settings = PieceSettings(parameters=plan.values, time_step_limit=plan.scan.limit, noise=describe_input_noise(plan))
    if is_recorded and (record := record_of(plan.scan.measured, plan.input.measured.level, piece.source, piece.mask)):
        settings["measurement"] = record
    if thresholds := plan.slice_thresholds:
        settings["slice_thresholds"] = thresholds
    if plan.stopping:
        settings["stopping"] = plan.stopping
    if plan.target:
        settings["target_noise"] = plan.target
    if plan.conversion:
        settings["conversion"] = plan.conversion
    if piece.errors:
        settings["error_curve"] = piece.errors
    return settings


def filter_report(
    files: FilterFiles, requested: RequestedSettings, filter_run: FilterRun, results: FilterOutputs
) -> FilterReport:
    header, request = results.images.source.header, filter_run.main.plan.request
    others = {key: str(path) for key in OtherFiles.__annotations__ if (path := getattr(files, key))}
    groups = group_by_plan(filter_run.pieces)
    report: FilterReport = {
        "input": describe_image(files.input, header),
        "output": describe_output(results.image),
        "method": request.method.name,
        "citation": request.method.about.citation,
        "preset": None if files.like else request.preset,
        "strength": target["strength"] if (target := filter_run.main.plan.target) else request.strength,
        **_settings(filter_run.main, is_recorded=len(groups) == 1),
        **cast(OtherFiles, others),
        "metrics": results.metrics() | filter_run.statistics.metrics,
        "warnings": [
            *refiltering_warnings(files.input, header),
            *results.image.warnings,
            *filter_run.statistics.warnings(),
        ],
        "slab_slices": filter_run.main.slab,
    }
    if request.method.provenance:
        report["weights"] = request.method.provenance(filter_run.main.plan.values)
    if header.runs:
        report["warnings"].append(
            f"The slices are not evenly spaced: {header.gap}. Each even run was filtered by itself."
        )
        report["runs"] = [
            {"first_slice": piece.source.z0, "slices": piece.source.planes, **_settings(piece)}
            for piece in filter_run.pieces
        ]
    elif len(groups) > 1:
        report["time_points"] = [
            {"times": [piece.source.time for piece in group], **_settings(group[0])} for group in groups
        ]
    if requested.had_mask and not files.mask:
        report["warnings"].append(f"The run in {files.like} had a mask. Give --mask to repeat it exactly.")
    return report


_log = logging.getLogger("ctdenoise")
_SHARPNESS_BYTES = 32 * 2**20  # for the planes of the result in which it is measured


class FilterKeywords(SharedKeywords, FilterOptions, total=False):
    pass


def _open(
    work: Workflow, files: FilterFiles, requested: RequestedSettings, budget: MemoryBudget, kernels: KernelPreloader
) -> FilterInputs:
    inputs = work.inputs
    work.outputs.protect([Path(files.like)] if files.like else [])
    source = inputs.open_first(files.input) if files.mask or files.reference else inputs.open(files.input, is_main=True)
    budget.check_planes(source)
    kernels.start(requested.requests[0], source.header)
    mask = inputs.on_grid(files.mask, source, budget, is_mask=True) if files.mask else None
    reference = inputs.on_grid(files.reference, source, budget) if files.reference else None
    inputs.check_series()
    if reference and reference.header.times != source.header.times:
        raise ParameterError(MessageOption("reference"), " must have as many time points as the input.")
    # These go back and forth in the images.
    if reference or files.html or requested.requests[0].stop or source.header.times > 1:
        source, mask, reference = (
            budget.with_random_access(source),
            mask and budget.with_random_access(mask),
            reference and budget.with_random_access(reference),
        )
    else:
        for image in filter(None, (source, mask)):
            budget.keep_in_memory(image)
    return FilterInputs(source, mask, reference)


def _wait_for_kernels(kernels: KernelPreloader, work: Workflow) -> None:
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
    measure_sharpness: bool = False,
    like: PathLike | None = None,
    format: str | None = None,
    dtype: Any = None,
    max_memory: str | int | None = None,
    **keywords: Unpack[FilterKeywords],
) -> Report:
    """Denoise a file or a DICOM series, and write the result, as `ctdenoise filter` does.

    It holds only a few slices at a time, so it suits scans of any size.

    Parameters
    ----------
    input : path
        A DICOM folder, file or zip, or a NIfTI, MetaImage, NRRD, TIFF or PNG image.
    output : path
        Its suffix picks the format, and a name with none is a DICOM folder.
    method : str, optional
        One of the methods of `denoise`. Default: "hdcs".
    mask : path, optional
        Filter only where this image is not 0.
    reference : path, optional
        A full-dose twin. The report then has the error after each iteration, and the metrics.
    residual : path, optional
        Also write the input minus the output.
    noise_map : path, optional
        Also write the measured noise SD of each voxel.
    preview : path, optional
        Also write a PNG picture of before, after and residual.
    html : path, optional
        Also write a page to compare the images by eye.
    thumbnail : path, optional
        Also write a small JPEG of before and after.
    window : (level, width) or str, optional
        The pictures' grey scale. For CT it may be a name, such as "lung".
    slice : int, optional
        The axial slice to show, from 1. Default: the middle one.
    all_slices : bool
        Put every slice in the page, however large it grows.
    measure_sharpness : bool
        Report the sharpness of CT before and after, as a run with a target for it does, unless memory is short.
    like : path, optional
        Repeat the settings in this report.
    format : {"dicom", "nifti", "mha", "nrrd", "tiff", "png"}, optional
        For when the name does not say.
    dtype : str or dtype, optional
        The stored type, in place of the input's. Values are rounded and clipped to it.
    max_memory : str or int, optional
        Stay within this much memory, such as "2G". The result does not depend on it.
    **keywords
        The options of `denoise`, such as `strength`, and the other parameters below.

    Returns
    -------
    dict
        The report. `parameters` has every value that was used, `metrics` the noise before and after, and `warnings` any
        doubts.

    Other Parameters
    ----------------
    series : int or str, optional
        Which of several series, by number or UID. "all" takes them as the phases of one 4-D image.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm, in place of the header's.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept.
    segment : int or str, optional
        Which segment of a mask that has several.
    threads : int, optional
        Default: CTDENOISE_THREADS, or every usable CPU.
    report : path or bool, optional
        Where to write the report as JSON. True is the usual place, and False writes none.
    force : bool
        Replace existing outputs.
    progress : callable, optional
        Called with the share of the work that is done, from 0 to 1.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> ctdenoise.write(noisy, "scan.nii")
    >>> report = ctdenoise.filter_file("scan.nii", "smooth.nii.gz", strength=0.8)
    >>> report["method"], report["output"]["format"]
    ('hdcs', 'nifti')
    """
    shared, options = split_shared(keywords)
    requested, budget = requested_settings(method, options, like), MemoryBudget(max_memory)
    display = DisplayOptions.of(window, slice, all_slices, has_page=bool(html), has_picture=bool(preview or thumbnail))
    files = FilterFiles(
        input, output, mask, reference, residual, noise_map, preview, html, thumbnail, display, like, format, dtype
    )
    with Workflow("filter", shared, "read", "estimate", "filter", "write") as work:
        work.outputs.protect(target_files(options))
        kernels = work.enter_context(KernelPreloader(work.workers, budget))
        with work.watch.phase("read"):
            images = _open(work, files, requested, budget, kernels)
            results = FilterOutputs(work, files, images, budget)
        with work.watch.phase("filter"):
            kernels.compile_share()
        wants_sharpness = measure_sharpness or requested.requests[0].target_sharpness
        measure_sharpness = bool(wants_sharpness and images.source.is_ct and budget.set_aside(_SHARPNESS_BYTES))
        with work.watch.phase("estimate"):
            filter_run = FilterRun(
                requested.requests, images, budget, work.workers, partial(_wait_for_kernels, kernels, work)
            )
        main, storage = filter_run.main, results.image.storage
        filter_run.statistics.is_rounded = storage.dtype.kind != "f" and bool(np.all(storage.slope == 1))
        if measure_sharpness:
            with work.watch.phase("estimate"):
                filter_run.statistics.watch_sharpness()
        _log.debug("%s; slabs of %d slices, %d threads", describe_plan(main.plan), main.slab, work.workers.count)
        with (
            work.watch.phase("write"),
            results.open(main.plan),
            in_background(results.add, filter_run.max_pending_writes) as write,
        ):
            for slab in filter_run.slabs(work.watch):
                write(slab)
        report = filter_report(files, requested, filter_run, results)
        report["warnings"] += results.warnings
        if measure_sharpness:
            report["metrics"] = {**report["metrics"], **filter_run.statistics.sharpness_metrics()}
            if found := main.plan.input.sharpness:
                report["sharpness"] = describe_sharpness(found)
        return results.save_page(work.finish(report))
