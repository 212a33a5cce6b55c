"""Describe an image: its series, geometry and noise."""

import logging

import numpy as np

from ctdenoise.engine.memory import Budget
from ctdenoise.errors import SeveralSeries
from ctdenoise.image.source import Source, parts
from ctdenoise.methods.method import time_step_limit
from ctdenoise.noise.model import measure_noise
from ctdenoise.report.document import Report, ReportOutput, describe_image, new_report
from ctdenoise.report.types.noise import describe_noise
from ctdenoise.system.paths import PathLike
from ctdenoise.system.resources import Workers
from ctdenoise.system.staging import Outputs
from ctdenoise.workflows.inputs import Inputs


def _describe(name: PathLike, source: Source, workers: Workers) -> Report:
    header = source.header
    Budget(None).check_planes(source)
    longest = max(parts(source), key=lambda part: part.planes)
    noise = measure_noise(longest, workers)
    # Reading the last plane checks that a compressed file is whole.
    source.read(header.shape[0] - 1, header.shape[0], header.times - 1)
    axes = header.affine[:3, :3]
    geometry = {"origin_mm": header.affine[:3, 3], "axes": (axes / np.linalg.norm(axes, axis=0)).T}
    return {
        "input": describe_image(name, header)
        | {"dtype": header.storage.dtype.name, "modality": header.modality, **geometry}
        | {"tilt_degrees": header.tilt, "evenly_spaced": not header.runs},
        "series": [header.native.stack.summary()] if header.format == "dicom" else [],
        "noise": describe_noise(noise),
        "time_step_limit": time_step_limit(header.spacing, header.shape[0] == 1),
        "time_step_limit_2d": time_step_limit(header.spacing, True),
    }


def info(
    input: PathLike,
    *,
    series: int | str | None = None,
    spacing: tuple[float, ...] | None = None,
    report: PathLike | bool = False,
    threads: int | None = None,
    force: bool = False,
) -> Report:
    """Do what `ctdenoise info` does, and return the report. For a folder of several series, it lists them."""
    with (
        Workers(threads) as workers,
        Outputs(force) as outputs,
        Inputs(outputs, {"series": series, "spacing": spacing}) as inputs,
    ):
        try:
            source = inputs.open(input, is_main=True)
        except SeveralSeries as several:
            found: Report = {"series": several.series}
            inputs.warnings.append("There are several series. Pick one with --series.")
            logging.getLogger("ctdenoise").info("%s", several)
        else:
            found = _describe(input, source, workers)
            inputs.warnings += [f"The slices are not evenly spaced: {source.header.gap}."] * bool(source.header.runs)
        return ReportOutput(outputs, report).write(new_report("info", dict(**found, warnings=inputs.warnings)))
