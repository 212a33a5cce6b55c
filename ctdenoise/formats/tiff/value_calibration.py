"""ImageJ's calibration of values: a function (cf) of the stored value, its coefficients (c0 to c4) and a unit."""

import math
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.image.volume import Storage

_STRAIGHT_LINE, _NO_FUNCTION = 0, 20
_FUNCTION_KEYS = ("cf", "c0", "c1", "c2", "c3", "c4", "vunit", "zeroclip")
_NO_UNIT = "Gray Value"


class ValueCalibration(NamedTuple):
    slope: Any = 1.0  # in a folder, either factor may differ by slice
    intercept: Any = 0.0
    unit: str = ""  # of the values as they are read
    curve: tuple[tuple[str, str], ...] = ()  # the lines of a function that is not applied
    clips_at_zero: bool = False  # ImageJ then shows negative values as 0
    warning: str = ""


def _takes_function(dtype: np.dtype[Any]) -> bool:
    """ImageJ holds any wider type as floats, which it shows as they are."""
    return dtype.kind in "iu" and dtype.itemsize <= 2


def _shift(dtype: np.dtype[Any]) -> int:
    """What ImageJ adds to make the stored values unsigned, before it applies the function."""
    return 2**15 if dtype == np.int16 else 0


def _escaped(value: object) -> str:
    """ImageJ reads the description as Java properties, and TIFF allows only ASCII in it."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return "".join(letter if " " <= letter <= "~" else f"\\u{min(ord(letter), 0xFFFD):04X}" for letter in text)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def value_calibration(about: dict[str, Any], dtype: np.dtype[Any]) -> ValueCalibration:
    """From the keys of ImageJ's description."""
    unit = _escaped(about.get("vunit", _NO_UNIT))
    plain = ValueCalibration(unit="" if unit == _NO_UNIT else unit)
    if about.get("cf", _NO_FUNCTION) == _NO_FUNCTION:
        return plain
    if not _takes_function(dtype):
        return plain._replace(warning=f"As in ImageJ, the calibration of values is not applied to a TIFF of {dtype}.")
    slope, intercept = about.get("c1", 0), about.get("c0", 0)
    if about["cf"] != _STRAIGHT_LINE or not (_is_number(slope) and _is_number(intercept) and slope):
        return ValueCalibration(
            curve=tuple((key, _escaped(about[key])) for key in _FUNCTION_KEYS if key in about),
            warning=f"ImageJ's calibration to {unit} is not a straight line, and is not applied: the stored values "
            "are used. Only an ImageJ TIFF of the same type keeps it. To apply it, convert to 32-bit in ImageJ.",
        )
    if "vunit" not in about:
        note = f"The calibration (value × {slope:g} + {intercept:g}) is applied. ImageJ ignores it, as it has no unit."
        return ValueCalibration(float(slope), float(intercept), warning=note)
    return plain._replace(
        slope=float(slope),
        intercept=float(intercept + slope * _shift(dtype)),
        clips_at_zero=about.get("zeroclip") is True,
    )


def calibration_keys(source: ValueCalibration, storage: Storage, is_stored_alike: bool) -> dict[str, Any]:
    """For an output's description. `is_stored_alike` says that its stored values mean what the source's do."""
    if source.curve and is_stored_alike:
        return dict(source.curve)
    slope, intercept = storage.scaling(0)
    if (slope, intercept) == (1, 0) and not source.unit:
        return {}
    keys: dict[str, Any] = {}
    if _takes_function(storage.dtype):
        keys = {"cf": _STRAIGHT_LINE, "c0": intercept - slope * _shift(storage.dtype), "c1": slope}
    keys["vunit"] = source.unit or _NO_UNIT  # without which ImageJ ignores the function
    if source.clips_at_zero and is_stored_alike:
        keys["zeroclip"] = "true"
    return keys
