"""Filters that tell a noise pixel from an edge pixel by the shape of its neighbourhood."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ctdenoise.methods import papers
from ctdenoise.methods.method import (
    AutoRule,
    Method,
    MethodDescription,
    Presets,
    Scan,
    StepScheme,
    Values,
    by_slice,
    pixel_step,
)
from ctdenoise.methods.parameters import ITERATIONS, NOISE_ADAPTATION, TIME_STEP, Parameter, by_name

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step


def _step(side_means: bool) -> Callable[[Scan, Values], "Step"]:
    def make(scan: Scan, values: Values) -> "Step":
        from ctdenoise.kernels.geometric import geometric_step

        return geometric_step(
            scan.shape,
            scan.spacing,
            scan.planar,
            time_step=values["time_step"],
            delta=by_slice(values["delta"], lambda: scan.difference_mad, values["noise_adaptation"]),
            unit=values["delta"] or scan.noise.contrast,
            side_means=side_means,
        )

    return make


def _delta(scan: Scan, values: Values) -> float:
    """by MAD"""
    return float(np.median(scan.difference_mad))


def _hussain_step(scan: Scan, values: Values) -> float:
    """0.96 of the limit"""
    return scan.limit * (1.0 if scan.planar else 0.96)


_PAPER = {"iterations": 3, "time_step": pixel_step, "delta": _delta, "noise_adaptation": 1.0}
_FITTED = {"time": "area", "delta": "difference MAD"}
_DELTA = Parameter("delta", "HU", "Differences below it count as noise.", least=0, is_threshold=True)
_PARAMETERS = by_name(ITERATIONS, TIME_STEP, _DELTA, NOISE_ADAPTATION)
_SCHEME = StepScheme(is_bounded=False, sliced=("delta", lambda scan: scan.difference_mad))

GEOMETRIC = Method(
    "geometric",
    MethodDescription(
        "The geometric filter. The fastest, and it removes salt-and-pepper noise.",
        "u += τ Σ c(D, P) (∇E + ∇W) / h², c = 1 / (1 + (D / P)²); Eq. (5)-(10)",
        papers.MICHEL_GONZALEZ,
    ),
    _PARAMETERS,
    Presets(_PAPER | {"iterations": 4}),
    _step(side_means=False),
    AutoRule(_FITTED),
    _SCHEME,
    dims=(2, 3),
)
IM2DF = Method(
    "im2df",
    MethodDescription(
        "The geometric filter with the mean of three pixels on each side. Smoother, and it blurs edges.",
        "as geometric, with ∇E = (NE + E + SE) / 3 − u and so on; Eq. (7)",
        papers.HUSSAIN,
    ),
    _PARAMETERS,
    Presets(_PAPER),
    _step(side_means=True),
    AutoRule(_FITTED),
    replace(_SCHEME, blurs_edges=True),
    dims=(2,),
)
THREE_DF = Method(
    "3df",
    MethodDescription(
        "im2df with a third term between slices.", "as im2df, with a third term along z; Eq. (9)", papers.HUSSAIN
    ),
    _PARAMETERS,
    Presets(_PAPER | {"time_step": _hussain_step}),
    _step(side_means=True),
    AutoRule(_FITTED),
    replace(_SCHEME, blurs_edges=True),
)
