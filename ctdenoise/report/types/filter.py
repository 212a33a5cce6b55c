from collections.abc import Mapping
from typing import NotRequired, TypedDict

from ctdenoise.engine.conversion import Conversion
from ctdenoise.engine.stopping import StoppingResult
from ctdenoise.engine.target_noise import TargetNoiseResult
from ctdenoise.noise.recorded import Measurement
from ctdenoise.report.types.common import Figures, Image, Numbers, Output, ReportContent
from ctdenoise.report.types.noise import Noise, SharpnessFound


class PieceSettings(TypedDict):
    parameters: Mapping[str, float | str]
    time_step_limit: float
    noise: Noise
    measurement: NotRequired[Measurement]
    slice_thresholds: NotRequired[Numbers]
    stopping: NotRequired[StoppingResult]
    target_noise: NotRequired[TargetNoiseResult]
    conversion: NotRequired[Conversion]
    error_curve: NotRequired[Numbers]


class EvenRun(PieceSettings):
    first_slice: int
    slices: int


class TimePoints(PieceSettings):
    times: list[int]


class OtherFiles(TypedDict, total=False):
    mask: str
    reference: str
    residual: str
    noise_map: str
    like: str


class FilterReport(ReportContent, PieceSettings, OtherFiles):
    input: Image
    output: Output
    method: str
    citation: str
    preset: str | None
    strength: float
    metrics: Figures
    slab_slices: int
    sharpness: NotRequired[SharpnessFound]
    weights: NotRequired[Mapping[str, str]]
    runs: NotRequired[list[EvenRun]]
    time_points: NotRequired[list[TimePoints]]
