"""Run a benchmark suite."""

import os
import platform
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from typing import Any, Unpack, cast

from llvmlite import binding

from ctdenoise.engine.memory import MemoryBudget, plane_bytes, require_memory
from ctdenoise.engine.request import Request
from ctdenoise.errors import MessageOption, ParameterError, join_options
from ctdenoise.formats.in_memory import (
    as_in_memory_image,
    has_geometry,
    is_path,
    mask_source,
    memory_source,
    on_grid_of,
)
from ctdenoise.image.source import Source
from ctdenoise.methods.registry import method_named
from ctdenoise.report.document import Report, describe_image
from ctdenoise.report.types import BenchReport, Image
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.resources import usable_cpus, usable_memory
from ctdenoise.workflows.bench.common import BenchRun
from ctdenoise.workflows.bench.harm import check_voxel_size, harm_suite
from ctdenoise.workflows.bench.harm_tables import write_harm_csv
from ctdenoise.workflows.bench.outside import FunctionDenoiser, OutsideDenoiser, ProgramDenoiser
from ctdenoise.workflows.bench.papers_ct import mendrik, platero
from ctdenoise.workflows.bench.papers_geometric import hussain, michel_gonzalez
from ctdenoise.workflows.bench.quality import quality
from ctdenoise.workflows.bench.scaling import scaling
from ctdenoise.workflows.bench.speed import speed
from ctdenoise.workflows.bench.sweep import sweep
from ctdenoise.workflows.filter.requested_settings import requested_settings
from ctdenoise.workflows.filter.run import FilterKeywords
from ctdenoise.workflows.inputs import ReadKeywords
from ctdenoise.workflows.workflow import Workflow, split_shared

Denoiser = str | Callable[[Any], Any]  # one of our methods, or a function from an array to an array
Denoisers = Denoiser | Iterable[Denoiser] | Mapping[str, Callable[[Any], Any]]
AnyImage = Any  # a path, a Volume, a SimpleITK image, a nibabel image or an array

_SUITES = {
    "speed": [speed],
    "quality": [quality],
    "papers": [michel_gonzalez, hussain, mendrik, platero],
    "scaling": [scaling],
    "harm": [harm_suite],
    "sweep": [sweep],
}
_PACKAGES = ("numpy", "scipy", "numba", "simpleitk", "diplib", "scikit-image", "antspyx")


def _machine() -> Report:
    installed = {(each.name or "").lower(): each.version for each in metadata.distributions()}
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": binding.get_host_cpu_name(),
        "compiled_for": os.environ.get("NUMBA_CPU_NAME") or "host",
        "cpus": usable_cpus(),
        "memory_mb": (usable_memory() or 0) // 2**20,
        "versions": {"python": platform.python_version(), **{name: installed.get(name) for name in _PACKAGES}},
    }


def _requests(names: list[str], like: PathLike | None, given: dict[str, Any]) -> list[Request]:
    """An option goes to those of the methods that take it."""
    if like or len(names) < 2:
        return [requested_settings(name, given, like).requests[0] for name in names or [""]]
    taken = {name for each in names for name in method_named(each).parameters}
    return [
        Request.of(
            each,
            **{key: value for key, value in given.items() if key not in taken or key in method_named(each).parameters},
        )
        for each in names
    ]


def _denoisers(
    suite: str, method: Denoisers | None, command: str | Iterable[str], like: PathLike | None, options: dict[str, Any]
) -> tuple[list[Request], list[OutsideDenoiser]]:
    """Ours, and the others. The default method is left out where only others are asked for."""
    named: list[tuple[str, Any]] = list(method.items()) if isinstance(method, Mapping) else []
    if method is not None and not isinstance(method, Mapping):
        # A network may be iterable too, over its layers.
        is_one = isinstance(method, str) or callable(method) or not isinstance(method, Iterable)
        named = [("", each) for each in ([method] if is_one else cast(Iterable[Any], method))]
    if wrong := [each for name, each in named if not callable(each) and (name or not isinstance(each, str))]:
        raise ParameterError(
            MessageOption("method"),
            f" holds a value of the type {type(wrong[0]).__name__}. Give names of methods, functions, or a dictionary "
            "of functions. A finished result cannot be tested, since the denoiser must also run with the structures.",
        )
    commands = [command] if isinstance(command, str) else list(dict.fromkeys(command))
    given = {name: value for name, value in options.items() if value is not None}
    if suite != "harm":
        if named or commands or given or like:
            raise ParameterError(
                join_options(["method", "command"]),
                " and the options of a filter are for ",
                MessageOption("suite", "harm"),
                ". Leave them out.",
            )
        return [], []
    outside: list[OutsideDenoiser] = [FunctionDenoiser(each, str(name)) for name, each in named if callable(each)]
    outside += map(ProgramDenoiser, commands)
    names = list(dict.fromkeys(each for _, each in named if not callable(each)))
    requests = _requests(names, like, given) if names or given or like or not outside else []
    taken = Counter(["unfiltered", "structure", "HU", *(request.method.name for request in requests)])
    for denoiser in outside:
        taken[denoiser.name] += 1
        denoiser.name += f" ({taken[denoiser.name]})" if taken[denoiser.name] > 1 else ""
    return requests, outside


def _open(work: Workflow, job: BenchRun, input: AnyImage, others: dict[str, AnyImage], reading: ReadKeywords) -> Image:
    def on_grid(role: str, image: AnyImage) -> Source:
        if is_path(image):
            return work.inputs.on_grid(image, source, budget, role != "reference")
        if role == "reference":
            raise ParameterError(MessageOption("reference"), " takes a path. Write the image to a file first.")
        drawn = (
            as_in_memory_image(image).volume if has_geometry(image) else on_grid_of(image, input, source.header, role)
        )
        placed = mask_source(drawn, source.header, f"The {role}")
        job.warnings += [f"{role}: {note}" for note in placed.header.warnings]
        return placed

    declared = reading.get("spacing"), reading.get("rescale")
    name, budget = input if is_path(input) else "image", MemoryBudget(None)
    source = work.inputs.open(input, is_main=True) if is_path(input) else memory_source(input, *declared)
    if source.header.times > 1 or sorted(source.header.shape)[1] < 32:
        raise ParameterError("bench needs one volume, with slices of 32 × 32 pixels or more.")
    if is_harm := bool(job.requests or job.outside):
        check_voxel_size(source.header)
    require_memory("bench", (3 if is_harm else 12) * source.planes * plane_bytes(source))
    job.scan = source.volume()
    found = {role: on_grid(role, image).volume() for role, image in others.items()}
    job.reference = found.get("reference")
    job.organ, job.mask = (abs(found[key].data) > 0 if key in found else None for key in ("segmentation", "mask"))
    return describe_image(name, source.header)


def bench(
    input: AnyImage | None = None,
    *,
    suite: str = "speed",
    method: Denoisers | None = None,
    command: str | Iterable[str] = (),
    reference: PathLike | None = None,
    segmentation: PathLike | None = None,
    mask: AnyImage | None = None,
    like: PathLike | None = None,
    shape: tuple[int, ...] | None = None,
    repeats: int = 3,
    realisations: int = 5,
    cases: int = 500,
    html: PathLike | None = None,
    csv: PathLike | None = None,
    **keywords: Unpack[FilterKeywords],
) -> Report:
    """Run a benchmark suite, as `ctdenoise bench` does.

    Parameters
    ----------
    input : path or image, optional
        A scan, in place of the built-in phantoms.
    suite : {"speed", "quality", "papers", "scaling", "harm", "sweep"}
        "speed" and "quality" race other tools, and "papers" redoes the papers' tables. "scaling" measures time and
        memory against size and threads. "harm" measures what is left of small structures that it puts in. "sweep" looks
        for the worst result on images like MR and micro-CT.
    method, command
        For "harm": the denoisers to measure, as in the function `harm`.
    reference : path, optional
        The input's full-dose twin. Without it, the input is the full dose.
    segmentation : path, optional
        A liver mask of the input, for Platero's table.
    mask : path or image, optional
        For "harm": filter and measure only where this image is not 0.
    like : path, optional
        For "harm": measure the settings in this report.
    shape : (z, y, x) tuple, optional
        Of the built-in phantoms.
    repeats : int
        Timed runs after the warm-up.
    realisations : int
        Of the noise in Hussain's tables. The paper has 100.
    cases : int
        Images in the sweep.
    html : path, optional
        Also write the tables and figures as a page.
    csv : path, optional
        For "harm": also write a row for each method and structure.
    **keywords
        For "harm", the options of `denoise`. For any suite, the other parameters below.

    Returns
    -------
    dict
        The report, with `tables` and `plots`. The suite "harm" also gives `harm` and `strength_limits`.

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
    >>> report = ctdenoise.bench(suite="sweep", cases=2)
    >>> sorted(report["tables"][0])
    ['name', 'note', 'rows', 'title']
    """
    shared, options = split_shared(keywords)
    if suite not in _SUITES or min(repeats, realisations, cases) < 1 or str(html) == STREAM:
        raise ParameterError(
            f"Choose a suite from {', '.join(_SUITES)}, counts from 1 up, and a file name for ",
            MessageOption("html"),
            ".",
        )
    others = {"reference": reference, "segmentation": segmentation, "mask": mask}
    others = {role: image for role, image in others.items() if image is not None}
    if others and input is None:
        raise ParameterError(
            MessageOption("reference"),
            ", ",
            MessageOption("segmentation"),
            " and ",
            MessageOption("mask"),
            " belong to a scan. Give it as INPUT.",
        )
    if "mask" in others and suite != "harm":
        raise ParameterError(MessageOption("mask"), " is for ", MessageOption("suite", "harm"), ". Leave it out.")
    if csv and (suite != "harm" or str(csv) == STREAM):
        raise ParameterError(MessageOption("csv"), " takes a file name, and is for the harm suite only.")
    requests, outside = _denoisers(suite, method, command, like, options)
    with Workflow("bench", shared) as work:
        job = BenchRun(
            work.workers, None, None, None, shape, repeats, realisations, requests, None, bool(html), work.advance
        )
        job.cases, job.outside = cases, outside
        image = None if input is None else _open(work, job, input, others, shared)
        page, csv_path = work.claim_text(html), work.claim_text(csv)
        work.claim_report()
        for done, part in enumerate(_SUITES[suite], 1):
            part(job)
            work.advance(done / len(_SUITES[suite]))
        content = BenchReport(
            suite=suite, machine=_machine(), repeats=repeats, tables=job.tables, plots=job.plots, warnings=job.warnings
        )
        if image:
            content["input"] = image
        if job.harm:
            content["methods"] = job.methods
            content.update({"harm": job.harm, "noise_left": job.noise_left, "strength_limits": job.strength_limits})
        report = work.finish(content)
        if csv_path:
            write_harm_csv(csv_path, report)
        if page and job.harm:
            from ctdenoise.pages.harm import write_harm_page

            write_harm_page(page, report, job.pictures)
        elif page:
            from ctdenoise.pages.page import write_bench_page

            write_bench_page(page, report, job.pictures)
        return report


def harm(
    scan: AnyImage | None = None,
    method: Denoisers | None = None,
    *,
    command: str | Iterable[str] = (),
    mask: AnyImage | None = None,
    like: PathLike | None = None,
    shape: tuple[int, ...] | None = None,
    html: PathLike | None = None,
    csv: PathLike | None = None,
    **keywords: Unpack[FilterKeywords],
) -> Report:
    """Measure what any denoiser does to lesions, calcifications and vessels in a CT scan, as `ctdenoise harm` does.

    Parameters
    ----------
    scan : path, Volume, SimpleITK image, nibabel image or array, optional
        An array is (z, y, x), and needs `spacing`. Default: a phantom.
    method : str, callable, or several
        Methods by name, and functions. A dictionary gives functions their names. A function takes a float32 (z, y, x)
        array in HU, with whole slices of the scan but any number of them, and returns one of the same shape.
        Default: "hdcs", unless there is a `command`.
    command : str, or several
        A program that reads and writes NIfTI, as "my_net {input} {output}". No shell is used.
    mask : any of the scan's kinds, optional
        Measure only where it is not 0.
    like : path, optional
        Measure the settings in this report of `filter_file`.
    shape : (z, y, x) tuple, optional
        Of the phantom.
    html : path, optional
        Also write a page, with curves and pictures.
    csv : path, optional
        Also write a row for each method and structure.
    **keywords
        The options of `denoise`, for the methods that are given by name, and the other parameters of `bench`.

    Returns
    -------
    dict
        The report. `methods` has a `conclusion` for each denoiser, and `harm` a row for each denoiser and structure.

    Examples
    --------
    >>> import ctdenoise
    >>> report = ctdenoise.harm(method={"nothing": lambda image: image}, shape=(4, 400, 400))
    >>> round(report["harm"][0]["contrast_kept"], 2)
    1.0
    """
    outputs: dict[str, Any] = {"html": html, "csv": csv, **keywords}
    return bench(scan, suite="harm", method=method, command=command, mask=mask, like=like, shape=shape, **outputs)
