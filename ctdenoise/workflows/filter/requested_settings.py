"""Take the settings of an earlier run from its report."""

from dataclasses import replace
from typing import Any, NamedTuple

from ctdenoise.engine.conversion import Conversion, check_conversion
from ctdenoise.engine.request import Request
from ctdenoise.errors import InputError, MessageOption, ParameterError
from ctdenoise.noise.model import VERSION
from ctdenoise.noise.recorded import check_record
from ctdenoise.report.document import load_report
from ctdenoise.system.paths import PathLike


class RequestedSettings(NamedTuple):
    requests: list[Request]  # one for each run of slices or time point, or one for all
    had_mask: bool = False  # the earlier run


def requested_settings(method: str | None, options: dict[str, Any], like: PathLike | None = None) -> RequestedSettings:
    return _settings_from_report(like, method, options) if like else RequestedSettings([Request.of(method, **options)])


def _measures_alike(request: Request, earlier: Request) -> bool:
    is_prepared_alike = (
        request.destreak in ("auto", earlier.destreak)
        and request.conversion_options.items() <= earlier.conversion_options.items()
    )
    return not request.grain and request.dims in (None, earlier.dims) and is_prepared_alike


def _settings_from_report(path: PathLike, method: str | None, options: dict[str, Any]) -> RequestedSettings:
    """`options` win over the report's."""
    report = load_report(path, "filter")
    if options.get("preset") or (method and method.lower() != report.get("method")):
        raise ParameterError(
            MessageOption("like"),
            f" takes the method and its values from {path}. Leave out ",
            MessageOption("preset"),
            " and ",
            MessageOption("method"),
            ".",
        )
    try:
        groups = report.get("time_points", [])
        earlier = [
            replace(
                Request.of(report["method"], **run["parameters"]),
                measurement=run.get("measurement"),
                conversion=run.get("conversion"),
            )
            for run in groups or report.get("runs") or [report]
        ]
        for run in earlier:
            if run.measurement is not None:
                check_record(run.measurement)
            check_conversion(run.conversion or Conversion())
        order = sorted((time, k) for k, group in enumerate(groups) for time in group["times"])
    except (LookupError, TypeError, ValueError) as fault:
        raise InputError(f"{path} has missing or wrong settings ({fault}). Give an unedited report.") from None
    known = earlier[0].method.parameters.values()
    implied = {each.name: each.if_unreported for each in known if each.if_unreported is not None}
    earlier = [replace(run, given=implied | run.given) for run in earlier]
    if missing := {name for run in earlier for name in run.method.parameters.keys() - run.given.keys()}:
        raise InputError(f"{path} lacks the parameters {', '.join(sorted(missing))}. Give an unedited report.")
    request = Request.of(report["method"], **options)
    provenance, values = request.method.provenance, earlier[0].given
    if (
        provenance
        and not any(request.method.parameters[name].is_path for name in request.given)
        and provenance(values)["sha256"] != report.get("weights", {}).get("sha256")
    ):
        raise InputError(
            f"{provenance(values)['name']} has changed since the run in {path}. Give the file that it used."
        )
    model = report.get("noise", {}).get("model", 1)
    if model not in range(1, VERSION + 1):
        raise InputError(f"{path} measured the noise in a way that this ctdenoise does not know. Upgrade to read it.")
    requests = [
        replace(
            request,
            like=run.given,
            dims=request.dims or run.dims,
            keep_noise=run.keep_noise if request.keep_noise is None else request.keep_noise,
            max_removed=run.max_removed if request.max_removed is None else request.max_removed,
            destreak=request.destreak if options.get("destreak") else "on" if run.destreak == "on" else "off",
            rician_sd=request.rician_sd or run.rician_sd,
            noise=report["noise"]["sd"]
            if request.noise is None and report.get("noise", {}).get("given")
            else request.noise,
            grain=request.grain or run.grain,
            noise_model=VERSION if request.grain or request.destreak == "on" else model,
            measurement=run.measurement if _measures_alike(request, run) else None,
            conversion=run.conversion,
            **(run.conversion_options | request.conversion_options),
        )
        for run in earlier
    ]
    return RequestedSettings([requests[k] for _, k in order] or requests, "mask" in report)
