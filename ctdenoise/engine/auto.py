"""The `auto` preset: each parameter from the noise model, by a fitted log-linear rule.

`training/rule.py` fits the coefficients in `auto_rule.json`. Every quantity is relative to the noise's grain and
level, so the rule holds at any scale.
"""

import json
import math
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Method, Scan, Values

RULE_FILE = Path(__file__).with_name("auto_rule.json")
# At the limit itself, a checkerboard only changes its sign.
STEP_SHARE = 0.9
_FEWEST_STEPS = 2
_MOST_STEPS_A_TENSOR = 6  # one that serves longer freezes clumps of noise
_USUAL_FAINT = 0.06

UNITS: dict[str, Callable[[Scan], float]] = {
    "number": lambda scan: 1.0,
    "length": lambda scan: scan.pixel,
    "area": lambda scan: scan.pixel**2,
    "value": lambda scan: scan.level,
    "gradient": lambda scan: scan.level / scan.pixel,
    "gradient²": lambda scan: (scan.level / scan.pixel) ** 2,
    "difference MAD": lambda scan: float(np.median(scan.difference_mad)),
    "gradient MAD": lambda scan: float(np.median(scan.gradient_mad)),
}


def rule_features(scan: Scan) -> Array:
    """A constant, then seven properties of the scan, each held within the range that was fitted.

    Neither the grain nor the modality is among them, so an enlarged or rescaled scan is filtered as the original is.
    """
    along_z, down, across = scan.noise.correlation
    faint = _USUAL_FAINT if scan.noise.faint_share is None else scan.noise.faint_share
    if scan.noise.value_properties.alterations.is_clipped:  # which hides detail, but makes none
        faint = max(faint, _USUAL_FAINT)
    return np.array(
        [
            1.0,
            (np.clip((down + across) / 2, 0, 0.8) - 0.4) / 0.25,
            np.clip(np.log(scan.level / (0.04 * scan.noise.contrast)), -1.5, 1.2) / 0.7,
            0.0 if scan.planar else (-np.log(1 - np.clip(along_z, 0, 0.92)) - 0.5) / 0.6,
            0.0 if scan.planar else (np.clip(np.log(scan.slice_step / scan.pixel), -0.7, 2.2) - 0.5) / 0.7,
            (min(scan.noise.whiteness, 1.0) ** 2 - 0.15) / 0.35,
            (min(abs(down - across), 0.8) - 0.3) / 0.25,  # streaks
            np.log(np.clip(faint, 0.01, 0.15) / _USUAL_FAINT) / 0.6,
        ]
    )


def steps_for_one_tensor(steps: int) -> int:
    """The second tensor sees a quieter image, and so keeps more of thin vessels and faint calcium."""
    return math.ceil(steps / max(2, math.ceil(steps / _MOST_STEPS_A_TENSOR)))


def values_from_scores(method: Method, scan: Scan, scores: Mapping[str, float]) -> Values:
    """A score is the logarithm of a parameter in its unit, or the logit of a share."""
    values: Values = {
        name: 1 / (1 + math.exp(-scores[name])) if unit == "share" else math.exp(scores[name]) * UNITS[unit](scan)
        for name, unit in method.rule.fitted.items()
    }
    values |= {name: max(values[name], pixels * scan.pixel) for name, pixels in method.rule.narrowest.items()}
    if time := values.pop("time", None):
        steps = max(_FEWEST_STEPS, math.ceil(time / (STEP_SHARE * scan.limit)))
        values |= {"iterations": steps, "time_step": time / steps}
        if "tensor_every" in method.parameters:
            values["tensor_every"] = steps_for_one_tensor(steps)
    return values


@cache
def _rules() -> dict[str, dict[str, list[float]]]:
    return dict(json.loads(RULE_FILE.read_text())["rules"])


def rule_name(method: Method, planar: bool) -> str:
    return f"{method.name} {2 if planar else 3}-D"


def fitted_values(method: Method, scan: Scan) -> Values:
    if not method.rule.fitted:
        return {}
    measured = rule_features(scan)
    rule = _rules()[rule_name(method, scan.planar)]
    return values_from_scores(method, scan, {name: float(measured @ weights) for name, weights in rule.items()})
