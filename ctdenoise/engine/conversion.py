"""Bring a scan to a wanted slice thickness and sharpness, before it diffuses."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NotRequired, TypedDict

import numpy as np

from ctdenoise.engine.preparation import Preparation
from ctdenoise.engine.request import Request
from ctdenoise.errors import InputError, Message, MessageOption, ParameterError
from ctdenoise.image.volume import Acquisition, Array, Header
from ctdenoise.methods.method import Scan
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.probes import acquired_axis
from ctdenoise.sharpness.curve import SharpnessCurve, curve_of
from ctdenoise.sharpness.measure import MOST_DOUBT
from ctdenoise.sharpness.thickness import Origin, slice_thickness, thicken, thickening_weights

_CLOSE = 1.02
_MOST_SLICES = 64  # in one average
_ROUGH = 0.2  # doubt


class SharpnessChange(TypedDict):
    f50: float
    curve: str
    doubt: float | None  # None where it was given
    target_f50: float
    target_curve: str
    outcome: Literal["converted", "already there", "already softer"]


class ThicknessChange(TypedDict):
    mm: float
    origin: Origin
    target_mm: float
    outcome: Literal["converted", "already there", "already thicker"]


class Conversion(TypedDict):
    thickness: NotRequired[ThicknessChange]
    sharpness: NotRequired[SharpnessChange]


def _own_sharpness(request: Request, scan: Scan, earlier: Conversion) -> tuple[SharpnessCurve, float | None]:
    if request.sharpness is not None:
        return curve_of(request.sharpness), None
    if known := earlier.get("sharpness"):
        return curve_of(known["curve"]), known["doubt"]
    if not scan.sharpness or scan.sharpness.doubt > MOST_DOUBT:
        raise InputError(no_sharpness("The scan"))
    return scan.sharpness.curve, scan.sharpness.doubt


def no_sharpness(name: str) -> Message:
    cause = f"{name} shows too little clean skin, trachea or lung wall to tell its sharpness. To convert it, give "
    return Message(cause, MessageOption("sharpness"), ", as `ctdenoise info` finds it in a scan with the same kernel.")


def _sharpness_change(own: SharpnessCurve, doubt: float | None, target: SharpnessCurve) -> SharpnessChange:
    ratio = own.f50 / target.f50
    return {
        "f50": own.f50,
        "curve": own.text,
        "doubt": doubt,
        "target_f50": target.f50,
        "target_curve": target.text,
        "outcome": "converted" if ratio > _CLOSE else "already softer" if ratio < 1 / _CLOSE else "already there",
    }


def _thickness_change(request: Request, scan: Scan, earlier: Conversion, target: float) -> ThicknessChange:
    header, known = scan.source.header, earlier.get("thickness")
    own, origin = (known["mm"], known["origin"]) if known else slice_thickness(header, scan.measured)
    own, origin = (request.thickness, "given") if request.thickness else (own, origin)
    axis, ratio = acquired_axis(header, is_ct=True), target / own
    if ratio > _CLOSE and target > min(header.shape[axis], _MOST_SLICES) * header.spacing[axis] * _CLOSE:
        most = min(header.shape[axis], _MOST_SLICES)
        cause = f"Slices of {target:g} mm are thicker than {most} of this scan's, which is the most to average. Lower "
        raise ParameterError(cause, MessageOption("target_thickness"), ".")
    return {
        "mm": own,
        "origin": origin,
        "target_mm": target,
        "outcome": "converted" if ratio > _CLOSE else "already thicker" if ratio < 1 / _CLOSE else "already there",
    }


def plan_conversion(request: Request, scan: Scan, earlier: Conversion) -> Conversion:
    """`earlier` is that of a run on the same scan, whose findings hold."""
    conversion = Conversion()
    if (request.target_thickness or request.target_sharpness) and not scan.is_ct:
        cause = "Only CT can be brought to another sharpness or thickness, and this image does not look like CT. "
        raise InputError(cause, "If it is, declare its HU with ", MessageOption("rescale"), ".")
    if request.target_thickness:
        conversion["thickness"] = _thickness_change(request, scan, earlier, request.target_thickness)
    if request.target_sharpness:
        own, doubt = _own_sharpness(request, scan, earlier)
        conversion["sharpness"] = _sharpness_change(own, doubt, curve_of(request.target_sharpness))
    return conversion


def check_conversion(stored: Conversion) -> None:
    """Raises LookupError, TypeError or ValueError for one that a run could not use."""
    if "sharpness" in stored:
        curve_of(str(stored["sharpness"]["curve"]))
        float(stored["sharpness"]["doubt"] or 0)
    if "thickness" in stored and not (0 < stored["thickness"]["mm"] < np.inf and stored["thickness"]["origin"]):
        raise ValueError("the thickness is not a length")


def what_changes(conversion: Conversion) -> tuple[ThicknessChange | None, SharpnessChange | None]:
    thickness, sharpness = conversion.get("thickness"), conversion.get("sharpness")
    return (
        thickness if thickness and thickness["outcome"] == "converted" else None,
        sharpness if sharpness and sharpness["outcome"] == "converted" else None,
    )


def restated(conversion: Conversion) -> Acquisition:
    """What a header should say anew."""
    thickness, sharpness = what_changes(conversion)
    return Acquisition(
        kernel=f"F50 {sharpness['target_f50']:.3f}" if sharpness else "",
        thickness=thickness["target_mm"] if thickness else None,
    )


def conversion_steps(conversion: Conversion, header: Header, model: NoiseModel, axis: int) -> list[Preparation]:
    """Clipped values are estimated first, and the result is clipped as the scanner would have done."""
    thickness, sharpness = what_changes(conversion)
    if not thickness and not sharpness:
        return []
    from ctdenoise.sharpness import softening  # which loads SciPy

    floor = softening.clipping_floor(model.probes.values(), model.value_properties.offset or 0.0)
    altered, gain = model.value_properties.alterations, None
    altered = altered._replace(fills=tuple(fill for fill in altered.fills if fill != floor))
    weights = np.ones(1, np.float32)
    if thickness:
        weights = thickening_weights(thickness["mm"], thickness["target_mm"], header.spacing[axis])
    if sharpness:
        shape, spacing = (tuple(np.delete(sizes, axis).tolist()) for sizes in (header.shape, header.spacing))
        gain = softening.gains(curve_of(sharpness["curve"]), curve_of(sharpness["target_curve"]), shape, spacing)

    def as_measured(planes: Sequence[Array], out: Array) -> None:
        """With the clipping undone, and without the regions that a program filled in."""
        out[:] = planes[0]
        if np.isfinite(floor):
            softening.unclip(planes[0], floor, out)
        if (filled := altered.filled(planes[0][None])) is not None:
            out[filled[0]] = np.nan

    def convert(planes: Sequence[Array], out: Array) -> None:
        thicken(weights, planes, out)
        if gain is not None:
            softening.soften(out, gain, out)
        np.maximum(out, floor, out=out)

    step = partial(Preparation, planes_in_use=softening.PLANES_IN_USE)
    return [step(as_measured), step(convert, len(weights) // 2)]


def conversion_warnings(conversion: Conversion) -> list[str]:
    notes: list[str] = []
    if (thickness := conversion.get("thickness")) and thickness["outcome"] == "already thicker":
        own, target = thickness["mm"], thickness["target_mm"]
        notes.append(f"The slices of {own:.3g} mm are already thicker than the target of {target:.3g} mm, and stay so.")
    if (sharpness := conversion.get("sharpness")) and sharpness["outcome"] == "already softer":
        own, target = sharpness["f50"], sharpness["target_f50"]
        notes.append(
            f"The scan's f50 of {own:.3g} per mm is already softer than the target of {target:.3g}, and stays so."
        )
    elif sharpness and (sharpness["doubt"] or 0) >= _ROUGH:
        cause = f"The scan's sharpness is known only within {sharpness['doubt']:.0%}, so the conversion is rough. "
        notes.append(Message(cause, MessageOption("sharpness"), " sets it."))
    return notes
