"""One noise level for a cohort. It is settled once, and kept in the output folder."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ctdenoise.engine.target_noise_option import COMMON_TARGET
from ctdenoise.errors import InputError
from ctdenoise.methods.registry import DEFAULT_METHOD
from ctdenoise.report.document import load_report, new_report, to_json
from ctdenoise.report.types.batch import CommonLevel, LowestLevel, ScanRow
from ctdenoise.workflows.batch.jobs import Job, requests_of
from ctdenoise.workflows.batch.stamps import save_atomically

FILE_NAME, _KIND = "target-noise.json", "common noise level"
_FEW = 5  # at most one scan in so many is an outlier, since more of them are a dose group
_FAR = 1.5
_MOST_NAMED = 10


def wants_common_level(job: Job) -> bool:
    return job.options.get("target_noise") == COMMON_TARGET


def level_for(lowest: list[float]) -> float:
    """The highest of the scans' lowest levels, without those far above what four fifths of the scans reach."""
    ordered = sorted(lowest)
    usual = ordered[-1 - len(ordered) // _FEW]
    return max(level for level in ordered if level <= _FAR * usual)


def _name(job: Job) -> str:
    """The output's, which tells the series of a folder apart, and holds when the cohort is moved."""
    return os.path.relpath(job.output, job.folder)


def _methods(jobs: list[Job]) -> list[str]:
    chosen = {(job.options.get("method", DEFAULT_METHOD.name), job.options.get("like")): job for job in jobs}
    return sorted({requests_of(job.options)[0].method.name for job in chosen.values()})


def stored_level(folder: Path) -> CommonLevel | None:
    if not (path := folder / FILE_NAME).exists():
        return None
    saved = load_report(path, _KIND)
    with suppress(LookupError, TypeError, ValueError):
        scans = [LowestLevel(name=str(each["name"]), lowest_sd=float(each["lowest_sd"])) for each in saved["scans"]]
        if (sd := float(saved["sd"])) > 0:
            outliers = [each["name"] for each in scans if each["lowest_sd"] > sd]
            return CommonLevel(sd=sd, methods=list(map(str, saved["methods"])), outliers=outliers, scans=scans)
    raise InputError(f"{path} has missing or wrong values. Delete it, and the level is settled anew.")


def measure_common_level(folder: Path, jobs: list[Job], measure: Callable[[list[Job]], list[ScanRow]]) -> CommonLevel:
    """Measure the whole cohort, and keep its level. Of shards that finish together, the first one's counts."""
    rows = measure([job._replace(only_measures=True) for job in jobs])
    found = {_name(job): sd for job, row in zip(jobs, rows, strict=True) if (sd := row.get("lowest_noise"))}
    if not found:
        if failed := next((row for row in rows if row["error"]), None):
            raise InputError(
                f"No scan could be measured, so there is no common level. {failed['input']}: {failed['error']}"
            )
        raise InputError("No scan has noise, so there is no common level. Give an SD instead.")
    scans = [LowestLevel(name=name, lowest_sd=found[name]) for name in sorted(found)]
    content = {"sd": level_for(list(found.values())), "methods": _methods(jobs), "scans": scans}
    save_atomically(folder / FILE_NAME, to_json(new_report(_KIND, content)), keeps_old=True)
    level = stored_level(folder)
    assert level
    return level


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def level_warnings(level: CommonLevel, jobs: list[Job], rows: list[ScanRow]) -> list[str]:
    rows = [row for job, row in zip(jobs, rows, strict=True) if wants_common_level(job)]
    jobs = list(filter(wants_common_level, jobs))
    known, notes = {each["name"]: each["lowest_sd"] for each in level["scans"]}, []
    common = f"the common noise level of {level['sd']:.3g}"
    remedy = f"To settle it anew, delete {FILE_NAME} in the output folder."
    if outliers := [f"{name} (reaches {known[name]:.3g})" for name in level["outliers"]]:
        notes.append(f"These outliers are too noisy for {common}, and had no part in it: {_listed(outliers)}.")
    has_noise = [not row["error"] and row.get("noise_before") != 0 for row in rows]
    if new := [_name(job) for job, counts in zip(jobs, has_noise, strict=True) if counts and _name(job) not in known]:
        notes.append(f"These scans came after {common} was settled, and it is kept: {_listed(new)}. {remedy}")
    if others := sorted(set(_methods(jobs)) - set(level["methods"])):
        notes.append(f"It was not for {' or '.join(others)} that {common} was settled, but it is kept. {remedy}")
    return notes
