"""Take the settings of an earlier run from its report."""

from dataclasses import replace
from typing import Any

from ctdenoise.errors import InputError, ParameterError
from ctdenoise.filters.settings import Request
from ctdenoise.io.names import PathLike
from ctdenoise.report.document import load_report


def requests_like(path: PathLike, method: str | None, options: dict[str, Any]) -> tuple[list[Request], bool]:
    """One request for each run of slices in the report, and whether that run had a mask. `options` win."""
    report = load_report(path, "filter")
    if options.get("preset") or method not in (None, report.get("method")):
        raise ParameterError(f"--like takes the method and its values from {path}. Leave out --preset and --method.")
    try:
        earlier = [Request.of(report["method"], **run["parameters"]) for run in report.get("runs") or [report]]
    except (LookupError, TypeError, ParameterError) as fault:
        raise InputError(f"{path} has missing or wrong settings ({fault}). Give an unedited report.") from None
    if missing := {name for run in earlier for name in run.method.paper.keys() - run.given.keys()}:
        raise InputError(f"{path} lacks the parameters {', '.join(sorted(missing))}. Give an unedited report.")
    request = Request.of(report["method"], **options)
    return [replace(request, like=run.given, dims=request.dims or run.dims) for run in earlier], "mask" in report
