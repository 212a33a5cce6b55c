"""Run a benchmark suite."""

import os
import platform
from importlib import metadata
from pathlib import Path

from llvmlite import binding

from ctdenoise.engine.memory import plane_bytes, require_memory
from ctdenoise.errors import ParameterError
from ctdenoise.formats.align import aligned
from ctdenoise.report.document import Report, ReportOutput, claim_text, describe_image, new_report
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.resources import Workers, usable_cpus, usable_memory
from ctdenoise.system.staging import Outputs
from ctdenoise.system.stopwatch import Stopwatch
from ctdenoise.workflows.bench.common import Bench
from ctdenoise.workflows.bench.papers_ct import mendrik, platero
from ctdenoise.workflows.bench.papers_geometric import hussain, michel_gonzalez
from ctdenoise.workflows.bench.quality import quality
from ctdenoise.workflows.bench.scaling import scaling
from ctdenoise.workflows.bench.speed import speed
from ctdenoise.workflows.inputs import Inputs
from ctdenoise.workflows.workflow import Progress

_SUITES = {
    "speed": [speed],
    "quality": [quality],
    "papers": [michel_gonzalez, hussain, mendrik, platero],
    "scaling": [scaling],
}
_PACKAGES = ("numpy", "scipy", "numba", "simpleitk", "diplib", "scikit-image")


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


def bench(
    input: PathLike | None = None,
    *,
    suite: str = "speed",
    reference: PathLike | None = None,
    segmentation: PathLike | None = None,
    shape: tuple[int, ...] | None = None,
    repeats: int = 3,
    realisations: int = 5,
    html: PathLike | None = None,
    series: int | str | None = None,
    spacing: tuple[float, ...] | None = None,
    report: PathLike | bool = False,
    threads: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Report:
    """Do what `ctdenoise bench` does, and return the report. `shape` is that of the built-in phantom."""
    watch = Stopwatch()
    if suite not in _SUITES or min(repeats, realisations) < 1 or str(html) == STREAM:
        raise ParameterError(f"Choose a suite from {', '.join(_SUITES)}, counts from 1 up, and a file name for --html.")
    if (reference or segmentation) and not input:
        raise ParameterError("--reference and --segmentation belong to a scan. Give it as INPUT.")
    with (
        Workers(threads) as workers,
        Outputs(force) as outputs,
        Inputs(outputs, {"series": series, "spacing": spacing}) as inputs,
    ):
        job, about = Bench(workers, None, None, None, shape, repeats, realisations), {}
        if input:
            source = inputs.open(input, is_main=True)
            if source.header.times > 1 or min(source.header.shape[1:]) < 32:
                raise ParameterError("bench needs one volume, with slices of 32 × 32 pixels or more.")
            require_memory("bench", 12 * source.planes * plane_bytes(source))
            job.scan, about = source.volume(), {"input": describe_image(input, source.header)}
            job.reference, organ = (
                aligned(inputs.open(name), source.header, name, input).volume() if name else None
                for name in (reference, segmentation)
            )
            job.organ = abs(organ.data) > 0 if organ else None
        page = claim_text(outputs, Path(html)) if html else None
        report_output = ReportOutput(outputs, report)
        for done, part in enumerate(_SUITES[suite], 1):
            part(job)
            if progress:
                progress(done / len(_SUITES[suite]))
        document = new_report(
            "bench",
            dict(
                suite=suite,
                **about,
                machine=_machine(),
                repeats=repeats,
                tables=job.tables,
                plots=job.plots,
                warnings=inputs.warnings + job.warnings,
                threads=workers.count,
                seconds=watch.report(),
            ),
        )
        if page:
            from ctdenoise.pages.page import write_bench_page

            write_bench_page(page, document, job.pictures)
        return report_output.write(document)
