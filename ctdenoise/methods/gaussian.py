"""Linear diffusion, in one convolution."""

from typing import TYPE_CHECKING

from ctdenoise.methods import papers
from ctdenoise.methods.method import AutoRule, Method, MethodDescription, Presets, Scan, StepScheme, Values
from ctdenoise.methods.parameters import SIGMA, by_name

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step


def _step(scan: Scan, values: Values) -> "Step":
    from ctdenoise.kernels.smoothing import gaussian_step

    return gaussian_step(scan.shape, scan.spacing, scan.planar, scan.threads, values["sigma"])


GAUSSIAN = Method(
    "gaussian",
    MethodDescription(
        "Gaussian smoothing, the baseline. Blurs noise and anatomy alike.",
        "u = Kσ ∗ f, which is du/dt = Δu until t = σ² / 2; Section II",
        papers.MENDRIK,
        origins=(papers.KOENDERINK,),
    ),
    by_name(SIGMA),
    Presets({"sigma": 1.0}),
    _step,
    AutoRule({"sigma": "length"}, narrowest={"sigma": 0.42}),
    StepScheme(is_explicit=False, is_bounded=False, blurs_edges=True, amount=("sigma", 0.5)),
)
