"""Linear diffusion, in one convolution."""

from typing import TYPE_CHECKING

from ctdenoise.methods.method import MENDRIK, Method, Scan, Values

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step


def _step(scan: Scan, values: Values) -> "Step":
    from ctdenoise.kernels.smoothing import gaussian_step

    return gaussian_step(scan.shape, scan.spacing, scan.planar, scan.threads, values["sigma"])


GAUSSIAN = Method(
    "gaussian",
    "Gaussian smoothing, the baseline. Blurs noise and anatomy alike.",
    "u = Kσ ∗ f, which is du/dt = Δu until t = σ² / 2; Section II",
    MENDRIK,
    {"sigma": 1.0},
    {"sigma": "length"},
    _step,
    is_explicit=False,
    narrowest={"sigma": 0.42},
    amount=("sigma", 0.5),
)
