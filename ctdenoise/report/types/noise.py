"""The noise model and the sharpness, as `filter` and `info` report them."""

from typing import NotRequired, TypedDict

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.noise.model import FIRST_RECORDED, NoiseModel
from ctdenoise.report.types.common import Numbers
from ctdenoise.sharpness.measure import Sharpness


class Curve(TypedDict):
    values: Numbers
    sd: Numbers


class Noise(TypedDict):
    sd: float
    correlation: Numbers
    whiteness: NotRequired[float]
    sd_range: Numbers
    sd_bounds: NotRequired[Numbers]
    doubt: NotRequired[float]
    grain: NotRequired[float]
    slice_axis: NotRequired[str]
    plain_blocks: NotRequired[int]
    sure: NotRequired[bool]
    given: NotRequired[bool]
    model: NotRequired[int]
    streak_ratio: NotRequired[float]
    curve: NotRequired[Curve]


def describe_noise(model: NoiseModel, streak_ratio: float | None) -> Noise:
    along_z, *correlation = model.correlation
    correlation.insert(model.axis, along_z)
    noise = Noise(
        sd=model.level,
        correlation=correlation[::-1],
        whiteness=model.whiteness,
        sd_range=model.sd_range,
        sd_bounds=[model.level * bound for bound in model.bounds],
        doubt=model.doubt,
        grain=model.grain,
        slice_axis="zyx"[model.axis],
        plain_blocks=int(model.is_pure.sum()),
        sure=not model.caveats,
        given=model.is_given,
        model=model.version,
    )
    if streak_ratio is not None:
        noise["streak_ratio"] = streak_ratio
    if model.curve:
        noise["curve"] = Curve(values=model.curve.values, sd=[model.level * ratio for ratio in model.curve.ratios])
    return noise


def describe_input_noise(plan: Plan) -> Noise:
    """A run that repeats an old report gives that release's figures, so that its own report repeats too."""
    scan = plan.scan if plan.scan.measured.version < FIRST_RECORDED else plan.input
    return describe_noise(scan.noise, plan.input.streak_ratio)


class SharpnessFound(TypedDict):
    f50: float
    doubt: float
    edge: str
    curve: str  # as --sharpness and --target-sharpness take it
    frequencies: Numbers  # per mm
    mtf: Numbers


def describe_sharpness(found: Sharpness) -> SharpnessFound:
    curve = found.curve
    frequencies = np.round(np.arange(21) * curve.f50 / 10, 4)
    mtf = np.round(np.exp(curve.log_at(frequencies)), 3)
    return {
        "f50": curve.f50,
        "doubt": found.doubt,
        "edge": found.edge,
        "curve": curve.text,
        "frequencies": frequencies,
        "mtf": mtf,
    }
