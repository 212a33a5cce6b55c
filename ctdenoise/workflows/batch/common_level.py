"""One noise level for a cohort, and for a match one sharpness and thickness. They are settled once, and kept."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from ctdenoise.engine.targets import COMMON_TARGET
from ctdenoise.errors import InputError
from ctdenoise.methods.registry import DEFAULT_METHOD
from ctdenoise.report.document import load_report, new_report, to_json
from ctdenoise.report.types import CommonLevel, LowestLevel, ScanRow
from ctdenoise.sharpness.curve import curve_of
from ctdenoise.workflows.batch.jobs import Job, requests_of
from ctdenoise.workflows.batch.stamps import save_atomically

_KIND = "common noise level"
_FEW = 5  # at most one scan in so many is an outlier, since more of them are a dose group
_FAR, _FAR_SOFTER = 1.5, 1.2
_MOST_NAMED = 10

Measure = Callable[[list[Job]], list[ScanRow]]


def wants_common_level(job: Job) -> bool:
    return COMMON_TARGET in (job.options.get("target_noise"), job.options.get("match"))


def _file_name(jobs: list[Job]) -> str:
    return "match.json" if any("match" in job.options for job in jobs) else "target-noise.json"


def at_common_target(job: Job, level: Mapping[str, Any]) -> Job:
    options = {name: value for name, value in job.options.items() if name != "match"}
    if "match" in job.options:
        options = {name: level[name] for name in ("target_thickness", "target_sharpness")} | options
    if options.get("target_noise") == COMMON_TARGET and "sd" in level:
        options["target_noise"] = level["sd"]
    return job._replace(options=options)


def level_for(lowest: list[float], far: float = _FAR) -> float:
    """The highest of the scans' lowest levels, without those far above what four fifths of the scans reach."""
    ordered = sorted(lowest)
    usual = ordered[-1 - len(ordered) // _FEW]
    return max(level for level in ordered if level <= far * usual)


def _name(job: Job) -> str:
    """The output's, which tells the series of a folder apart, and holds when the cohort is moved."""
    return os.path.relpath(job.output, job.folder)


def _methods(jobs: list[Job]) -> list[str]:
    chosen = {(job.options.get("method", DEFAULT_METHOD.name), job.options.get("like")): job for job in jobs}
    return sorted({requests_of(job.options)[0].method.name for job in chosen.values()})


def _how_it_misses(scan: LowestLevel, level: Mapping[str, Any]) -> str:
    """Empty for a scan that is no outlier."""
    misses = [f"reaches {scan['lowest_sd']:.3g}"] if scan["lowest_sd"] > level["sd"] else []
    if scan.get("sharpness_f50", np.inf) < level.get("sharpness_f50", 0):
        misses.append(f"has an f50 of {scan['sharpness_f50']:.3g}")
    if scan.get("thickness_mm", 0) > level.get("target_thickness", np.inf):
        misses.append(f"has slices of {scan['thickness_mm']:.3g} mm")
    return " and ".join(misses)


def stored_level(folder: Path, jobs: list[Job]) -> CommonLevel | None:
    if not (path := folder / _file_name(jobs)).exists():
        return None
    saved = load_report(path, _KIND)
    with suppress(LookupError, TypeError, ValueError):
        level: dict[str, Any] = {"sd": float(saved["sd"]), "methods": list(map(str, saved["methods"]))}
        if any("match" in job.options for job in jobs):
            curve, thickness = curve_of(str(saved["target_sharpness"])), float(saved["target_thickness"])
            level |= {"target_sharpness": curve.text, "sharpness_f50": curve.f50, "target_thickness": thickness}
        scans = [cast(LowestLevel, {**each, "name": str(each["name"])}) for each in saved["scans"]]
        outliers = [each["name"] for each in scans if _how_it_misses(each, level)]
        if level["sd"] > 0:
            return cast(CommonLevel, level | {"outliers": outliers, "scans": scans})
    raise InputError(f"{path} has missing or wrong values. Delete it, and the level is settled anew.")


def _measured(jobs: list[Job], measure: Measure, key: str) -> dict[str, ScanRow]:
    """The rows that have this figure, by name."""
    rows = measure([job._replace(only_measures=True) for job in jobs])
    if found := {_name(job): row for job, row in zip(jobs, rows, strict=True) if row.get(key)}:
        return found
    if failed := next((row for row in rows if row["error"]), None):
        cause = f"{failed['input']}: {failed['error']}"
        raise InputError(f"No scan could be measured, so there is no common level. {cause}")
    raise InputError("No scan has noise, so there is no common level. Give an SD instead.")


def _common_kernel(rows: list[ScanRow]) -> dict[str, Any]:
    """The softest and the thickest, since no conversion goes the other way."""
    curves = {
        1 / curve_of(row["own_curve"]).f50: row["own_curve"] for row in sorted(rows, key=lambda row: row["input"])
    }
    softest = level_for([1 / curve_of(row["own_curve"]).f50 for row in rows], _FAR_SOFTER)
    return {
        "target_sharpness": curves[softest],
        "target_thickness": level_for([row["own_thickness_mm"] for row in rows]),
    }


def measure_common_level(folder: Path, jobs: list[Job], measure: Measure) -> CommonLevel:
    """Measure the whole cohort, and keep its level. Of shards that finish together, the first one's counts."""
    matched = [job for job in jobs if "match" in job.options]
    kernels = _measured(matched, measure, "own_curve") if matched else {}
    content = _common_kernel(list(kernels.values())) if kernels else {}
    # The noise is that of the converted scans.
    converted = [at_common_target(job, content) for job in jobs]
    unset = [job._replace(options={**job.options, "strength": None, "keep_noise": None}) for job in converted]
    found = _measured(unset if matched else converted, measure, "lowest_noise")
    scans = [LowestLevel(name=name, lowest_sd=found[name]["lowest_noise"]) for name in sorted(found)]
    for scan in (scan for scan in scans if scan["name"] in kernels):
        own = kernels[scan["name"]]
        scan.update({"sharpness_f50": curve_of(own["own_curve"]).f50, "thickness_mm": own["own_thickness_mm"]})
    content |= {"sd": level_for([scan["lowest_sd"] for scan in scans]), "methods": _methods(jobs), "scans": scans}
    save_atomically(folder / _file_name(jobs), to_json(new_report(_KIND, content)), keeps_old=True)
    level = stored_level(folder, jobs)
    assert level
    return level


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def level_warnings(level: CommonLevel, jobs: list[Job], rows: list[ScanRow]) -> list[str]:
    rows = [row for job, row in zip(jobs, rows, strict=True) if wants_common_level(job)]
    jobs = list(filter(wants_common_level, jobs))
    known, notes = {each["name"]: each for each in level["scans"]}, []
    common = f"the common noise level of {level['sd']:.3g}"
    too, file_name = "too noisy", _file_name(jobs)
    if "sharpness_f50" in level:
        common += f", f50 of {level['sharpness_f50']:.3g} and thickness of {level['target_thickness']:.3g} mm"
        too = "too noisy, soft or thick"
    remedy = f"To settle it anew, delete {file_name} in the output folder."
    if outliers := [f"{name} ({_how_it_misses(known[name], level)})" for name in level["outliers"]]:
        notes.append(f"These outliers are {too} for {common}, and had no part in it: {_listed(outliers)}.")
    has_noise = [not row["error"] and row.get("noise_before") != 0 for row in rows]
    if new := [_name(job) for job, counts in zip(jobs, has_noise, strict=True) if counts and _name(job) not in known]:
        notes.append(f"These scans came after {common} was settled, and it is kept: {_listed(new)}. {remedy}")
    if others := sorted(set(_methods(jobs)) - set(level["methods"])):
        notes.append(f"It was not for {' or '.join(others)} that {common} was settled, but it is kept. {remedy}")
    return notes
