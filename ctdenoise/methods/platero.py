"""Diffusion with the diffusivity 1 / |∇u|^p, solved semi-implicitly."""

from typing import TYPE_CHECKING

from ctdenoise.methods import papers
from ctdenoise.methods.method import AutoRule, Method, MethodDescription, Presets, Scan, StepScheme, Values
from ctdenoise.methods.parameters import ITERATIONS, TIME_STEP, Parameter, by_name

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step


def _step(scan: Scan, values: Values) -> "Step":
    from ctdenoise.kernels.aos import AosStep

    return AosStep(
        scan.shape,
        scan.spacing,
        scan.planar,
        time_step=values["time_step"],
        power=values["power"],
        unit=values["alpha_th"],
        epsilon=values["epsilon"],
    )


def equation_11(scan: Scan, values: Values) -> float:
    """alpha_th^power / (5 iterations)"""
    return float(values["alpha_th"] ** values["power"] / (5 * max(1, values["iterations"])))


_POWER = Parameter("power", "", "p in 1/|gradient|^p: 0 linear, 1 total variation, 2 BFB, 3 Platero's.", int, 0, 3)
_ALPHA_TH = Parameter("alpha_th", "HU", "Differences below it are smoothed, those above it sharpened.")
_EPSILON = Parameter("epsilon", "HU", "Added to the gradient, to bound the diffusivity.")

PLATERO_FILTER = Method(
    "platero",
    MethodDescription(
        "Flattens organs and sharpens their borders, for thresholding. It leaves plateaus.",
        "du/dt = div(∇u / (|∇u| + ε)^p), by AOS with τ = α_th^p / (5 n); Eq. (2), (6)-(8), (11)",
        papers.PLATERO,
    ),
    by_name(ITERATIONS, TIME_STEP, _POWER, _ALPHA_TH, _EPSILON),
    Presets(
        {"iterations": 5, "time_step": equation_11, "power": 3, "alpha_th": 70.0, "epsilon": 0.35},
    ),
    _step,
    AutoRule({"alpha_th": "value", "epsilon": "value"}),
    StepScheme(is_explicit=False, is_bounded=False),
)
