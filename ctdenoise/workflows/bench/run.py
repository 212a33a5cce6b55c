"""Run a benchmark suite."""

import os
import platform
from collections.abc import Iterable
from importlib import metadata
from typing import Any, Unpack

from llvmlite import binding

from ctdenoise.engine.memory import MemoryBudget, plane_bytes, require_memory
from ctdenoise.engine.request import Request
from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.methods.registry import method_named
from ctdenoise.report.document import Report, describe_image
from ctdenoise.report.types.bench import BenchReport
from ctdenoise.report.types.common import Image
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.resources import usable_cpus, usable_memory
from ctdenoise.workflows.bench.common import BenchRun
from ctdenoise.workflows.bench.harm import harm
from ctdenoise.workflows.bench.harm_tables import write_harm_csv
from ctdenoise.workflows.bench.papers_ct import mendrik, platero
from ctdenoise.workflows.bench.papers_geometric import hussain, michel_gonzalez
from ctdenoise.workflows.bench.quality import quality
from ctdenoise.workflows.bench.scaling import scaling
from ctdenoise.workflows.bench.speed import speed
from ctdenoise.workflows.bench.sweep import sweep
from ctdenoise.workflows.filter.requested_settings import requested_settings
from ctdenoise.workflows.filter.run import FilterKeywords
from ctdenoise.workflows.workflow import Workflow, split_shared

_SUITES = {
    "speed": [speed],
    "quality": [quality],
    "papers": [michel_gonzalez, hussain, mendrik, platero],
    "scaling": [scaling],
    "harm": [harm],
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


def _requests(
    suite: str, method: str | Iterable[str] | None, like: PathLike | None, options: dict[str, Any]
) -> list[Request]:
    """An option goes to those of the methods that take it."""
    names = [method] if isinstance(method, str) else list(dict.fromkeys(method or ()))
    given = {name: value for name, value in options.items() if value is not None}
    if suite != "harm":
        if names or given or like:
            raise ParameterError(
                MessageOption("method"),
                " and the options of a filter are for ",
                MessageOption("suite", "harm"),
                ". Leave them out.",
            )
        return []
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


def _open(work: Workflow, job: BenchRun, input: PathLike, others: dict[str, PathLike | None]) -> Image:
    source, budget = work.inputs.open(input, is_main=True), MemoryBudget(None)
    if source.header.times > 1 or sorted(source.header.shape)[1] < 32:
        raise ParameterError("bench needs one volume, with slices of 32 × 32 pixels or more.")
    require_memory("bench", (3 if job.requests else 12) * source.planes * plane_bytes(source))
    job.scan = source.volume()
    found = {
        key: work.inputs.on_grid(name, source, budget, key != "reference").volume()
        for key, name in others.items()
        if name
    }
    job.reference = found.get("reference")
    job.organ, job.mask = (abs(found[key].data) > 0 if key in found else None for key in ("segmentation", "mask"))
    return describe_image(input, source.header)


def bench(
    input: PathLike | None = None,
    *,
    suite: str = "speed",
    method: str | Iterable[str] | None = None,
    reference: PathLike | None = None,
    segmentation: PathLike | None = None,
    mask: PathLike | None = None,
    like: PathLike | None = None,
    shape: tuple[int, ...] | None = None,
    repeats: int = 3,
    realisations: int = 5,
    cases: int = 500,
    html: PathLike | None = None,
    csv: PathLike | None = None,
    **keywords: Unpack[FilterKeywords],
) -> Report:
    """Run a benchmark suite, as `ctdenoise bench` and `ctdenoise harm` do.

    Parameters
    ----------
    input : path, optional
        A scan, in place of the built-in phantoms.
    suite : {"speed", "quality", "papers", "scaling", "harm", "sweep"}
        "speed" and "quality" race other tools, and "papers" redoes the papers' tables. "scaling" measures time and
        memory against size and threads. "harm" measures what is left of small structures that it puts in. "sweep" looks
        for the worst result on images like MR and micro-CT.
    method : str, or several
        For "harm": the filters to measure. Default: "hdcs".
    reference : path, optional
        The input's full-dose twin. Without it, the input is the full dose.
    segmentation : path, optional
        A liver mask of the input, for Platero's table.
    mask : path, optional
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
    if any(others.values()) and not input:
        raise ParameterError(
            MessageOption("reference"),
            ", ",
            MessageOption("segmentation"),
            " and ",
            MessageOption("mask"),
            " belong to a scan. Give it as INPUT.",
        )
    if mask and suite != "harm":
        raise ParameterError(MessageOption("mask"), " is for ", MessageOption("suite", "harm"), ". Leave it out.")
    if csv and (suite != "harm" or str(csv) == STREAM):
        raise ParameterError(MessageOption("csv"), " takes a file name, and is for the harm suite only.")
    requests = _requests(suite, method, like, options)
    with Workflow("bench", shared) as work:
        job = BenchRun(
            work.workers, None, None, None, shape, repeats, realisations, requests, None, bool(html), work.advance
        )
        job.cases = cases
        image = _open(work, job, input, others) if input else None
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
