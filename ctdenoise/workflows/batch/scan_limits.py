"""What one scan allows a common target to be. It is kept, so that shards and resumed runs share the work."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from ctdenoise.engine.conversion import plan_conversion
from ctdenoise.engine.filtering import FilterInputs, FilterRun
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.engine.plan import measured_scan
from ctdenoise.engine.request import Request
from ctdenoise.errors import InputError
from ctdenoise.image.source import independent_parts
from ctdenoise.report.document import load_report, new_report, to_json
from ctdenoise.report.types import ScanFigures
from ctdenoise.system.resources import Workers
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.batch.jobs import Job, requests_of
from ctdenoise.workflows.batch.records import JobRecord
from ctdenoise.workflows.batch.stamps import record_path, save_atomically
from ctdenoise.workflows.inputs import InputOpener, ReadKeywords

_KIND = "scan limits"


def _own_kernel_and_thickness(request: Request, images: FilterInputs, workers: Workers) -> ScanFigures:
    """As a conversion would find them, whatever its targets."""
    request = replace(request, target_sharpness=1.0, target_thickness=1e-9)
    part = max(independent_parts(images.source), key=lambda part: part.planes)
    found = plan_conversion(request, measured_scan(request, part, None, workers), {})
    return {"own_curve": found["sharpness"]["curve"], "own_thickness_mm": found["thickness"]["mm"]}


def _measure(job: Job) -> ScanFigures:
    options, budget = job.options, MemoryBudget(job.options.get("max_memory"))
    requests = [replace(request, target_noise=0.0) for request in requests_of(options)]
    with (
        InputOpener(StagedOutputs(False), cast(ReadKeywords, options)) as inputs,
        Workers(options.get("threads")) as workers,
    ):
        source = inputs.open_first(job.input) if "mask" in options else inputs.open(job.input, is_main=True)
        budget.check_planes(source)
        mask = inputs.on_grid(options["mask"], source, budget, is_mask=True) if "mask" in options else None
        images = FilterInputs(budget.with_random_access(source), mask and budget.with_random_access(mask))
        if "match" in options:
            return _own_kernel_and_thickness(requests[0], images, workers)
        pieces = FilterRun(requests, images, budget, workers).pieces
    return {"lowest_noise": float(max(piece.plan.target["expected_sd"] for piece in pieces if piece.plan.target))}


def scan_limits(job: Job) -> ScanFigures:
    """Its sharpness and thickness while a match is still to be settled, and else the lowest noise it reaches safely."""
    path = record_path(job.folder, job.output, ".kernel" if "match" in job.options else ".lowest")
    fresh: dict[str, Any] = new_report(_KIND, {"fingerprint": JobRecord(job).fingerprint})
    with suppress(InputError, KeyError):
        if (saved := load_report(path, _KIND)).items() >= fresh.items():  # so by this release too
            return cast(ScanFigures, saved["figures"])
    figures = _measure(job)
    with suppress(OSError):  # it only saves time, and keeping the common target will name the fault
        save_atomically(path, to_json(fresh | {"figures": figures}))
    return figures
