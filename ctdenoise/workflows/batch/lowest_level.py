"""The lowest noise level that one scan reaches safely. It is kept, so that shards and resumed runs share the work."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

from ctdenoise.engine.filtering import FilterInputs, FilterRun
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.errors import InputError
from ctdenoise.report.document import load_report, new_report, to_json
from ctdenoise.system.resources import Workers
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.batch.jobs import Job, requests_of
from ctdenoise.workflows.batch.records import JobRecord
from ctdenoise.workflows.batch.stamps import record_path, save_atomically
from ctdenoise.workflows.inputs import InputOpener, ReadKeywords

_KIND = "lowest noise"


def _measure(job: Job) -> float:
    options, budget = job.options, MemoryBudget(job.options.get("max_memory"))
    requests = [replace(request, target_noise=0.0) for request in requests_of(options)]
    with (
        InputOpener(StagedOutputs(False), cast(ReadKeywords, options)) as inputs,
        Workers(options.get("threads")) as workers,
    ):
        source = inputs.open_first(job.input) if "mask" in options else inputs.open(job.input, is_main=True)
        budget.check_planes(source)
        mask = inputs.on_grid(options["mask"], source, budget, is_mask=True) if "mask" in options else None
        pieces = FilterRun(
            requests,
            FilterInputs(budget.with_random_access(source), mask and budget.with_random_access(mask)),
            budget,
            workers,
        ).pieces
    return max(piece.plan.target["expected_sd"] for piece in pieces if piece.plan.target)


def lowest_level(job: Job) -> float:
    """0 for an image without noise."""
    path, fingerprint = record_path(job.folder, job.output, ".lowest"), JobRecord(job).fingerprint
    fresh = new_report(_KIND, {"fingerprint": fingerprint})
    with suppress(InputError, KeyError):
        if (saved := load_report(path, _KIND)).items() >= fresh.items():  # so by this release too
            return float(saved["sd"])
    level = float(_measure(job))
    with suppress(OSError):  # it only saves time, and keeping the common level will name the fault
        save_atomically(path, to_json(fresh | {"sd": level}))
    return level
