from typing import NotRequired, TypedDict

from ctdenoise.report.types.common import Image, Numbers, ReportContent
from ctdenoise.report.types.noise import Noise, SharpnessFound


class Series(TypedDict):
    series: str
    modality: NotRequired[str]
    kernel: NotRequired[str]
    detail: NotRequired[str]
    images: int
    pixel_mm: NotRequired[list[float] | None]
    thickness_mm: NotRequired[float]
    tilt_degrees: NotRequired[float]
    time: NotRequired[str]  # of day


class DescribedImage(Image):
    dtype: str
    modality: str | None
    origin_mm: Numbers
    axes: list[Numbers]
    tilt_degrees: float
    evenly_spaced: bool


class ScanColumns(TypedDict, total=False):
    """The columns that `info` and `batch` give for each scan, and that --select takes."""

    series: int | str | None
    part: str
    format: str
    modality: str
    description: str
    maker: str
    kernel: str
    kvp: float | None
    mas: float | None
    slices: int | None
    slice_mm: float | None
    thickness_mm: float | None
    pixel_mm: float | None
    derived: bool
    earlier_result: str
    noise_sd: float | None
    streak_ratio: float | None
    sharpness_f50: float | None
    model: str
    ctdivol: float | None
    contrast: str
    patient_number: int | None
    study_number: int | None


MEASURED_COLUMNS = ("noise_sd", "streak_ratio", "sharpness_f50")  # which need the voxels


class ListedScan(ScanColumns):
    input: str
    error: str


class LeftOut(ScanColumns):
    input: str
    reason: str


class InfoReport(ReportContent):
    series: list[Series]
    scans: NotRequired[list[ListedScan]]
    input: NotRequired[DescribedImage]
    noise: NotRequired[Noise]
    sharpness_f50: NotRequired[float | None]
    sharpness: NotRequired[SharpnessFound]
    thickness_mm: NotRequired[float]
    thickness_origin: NotRequired[str]
    time_step_limit: NotRequired[float]
    time_step_limit_2d: NotRequired[float]
