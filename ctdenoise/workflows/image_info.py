"""Describe an image: its series, geometry, noise and sharpness."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from ctdenoise.engine.conversion import no_sharpness
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.image.source import Source, independent_parts
from ctdenoise.image.volume import Header
from ctdenoise.methods.method import time_step_limit
from ctdenoise.noise.measure import main_noise
from ctdenoise.noise.streaks import streak_ratio
from ctdenoise.report.document import describe_image
from ctdenoise.report.types import DescribedImage, InfoReport, Series, describe_noise, describe_sharpness
from ctdenoise.sharpness.measure import MOST_DOUBT, measure_sharpness
from ctdenoise.sharpness.thickness import slice_thickness
from ctdenoise.system.paths import PathLike
from ctdenoise.system.resources import Workers

SeriesListing = Sequence[Mapping[str, Any]]


def _image(name: PathLike, header: Header) -> DescribedImage:
    axes = header.affine[:3, :3]
    return {
        **describe_image(name, header),
        "dtype": header.storage.dtype.name,
        "modality": header.modality,
        "origin_mm": header.affine[:3, 3],
        "axes": list((axes / np.linalg.norm(axes, axis=0)).T),
        "tilt_degrees": header.tilt,
        "evenly_spaced": not header.runs,
    }


def reported_series(listing: SeriesListing) -> list[Series]:
    """Without descriptions and UIDs, which can identify a patient."""
    return [cast(Series, {key: each[key] for key in Series.__annotations__ if key in each}) for each in listing]


def describe_source(name: PathLike, source: Source, workers: Workers) -> InfoReport:
    header = source.header
    MemoryBudget(None).check_planes(source)
    noise = main_noise(source, workers)
    # Reading the last plane checks that a compressed file is whole.
    source.read(header.shape[0] - 1, header.shape[0], header.times - 1)
    content: InfoReport = {
        "input": _image(name, header),
        "series": reported_series(header.acquisition.series),
        "noise": describe_noise(noise, streak_ratio(noise, workers)),
        "time_step_limit": time_step_limit(header.spacing, header.shape[0] == 1),
        "time_step_limit_2d": time_step_limit(header.spacing, True),
        "warnings": ([f"The slices are not evenly spaced: {header.gap}."] if header.runs else []) + noise.warnings(),
    }
    if source.hu_offset is not None:
        part = max(independent_parts(source), key=lambda part: part.planes)
        content["thickness_mm"], content["thickness_origin"] = slice_thickness(part.header, noise)
        found = measure_sharpness(part, workers)
        content["sharpness_f50"] = found.curve.f50 if found and found.doubt <= MOST_DOUBT else None
        if found:
            content["sharpness"] = describe_sharpness(found)
        if content["sharpness_f50"] is None:
            content["warnings"].append(no_sharpness("The scan"))
    return content
