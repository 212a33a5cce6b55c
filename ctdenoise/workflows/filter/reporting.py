"""The report of `filter`."""

from typing import cast

from ctdenoise.engine.filtering import FilterRun
from ctdenoise.engine.pieces import Piece, group_by_plan
from ctdenoise.noise.recorded import record_of
from ctdenoise.report.document import describe_image, describe_output
from ctdenoise.report.types.filter import FilterReport, OtherFiles, PieceSettings
from ctdenoise.report.types.noise import describe_input_noise
from ctdenoise.workflows.filter.files import FilterFiles
from ctdenoise.workflows.filter.outputs import FilterOutputs
from ctdenoise.workflows.filter.requested_settings import RequestedSettings
from ctdenoise.workflows.scans.provenance import refiltering_warnings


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
