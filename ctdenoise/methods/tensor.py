"""Diffusion steered by the structure tensor: Mendrik's five filters and Weickert's."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ctdenoise.methods import papers
from ctdenoise.methods.method import AutoRule, Method, MethodDescription, Presets, Scan, StepScheme, Values, pixel_step
from ctdenoise.methods.parameters import (
    ITERATIONS,
    KAPPA,
    MOST_ITERATIONS,
    NOISE_ADAPTATION,
    SIGMA,
    TIME_STEP,
    Parameter,
    by_name,
)
from ctdenoise.noise.model import FIRST_RECORDED

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step
    from ctdenoise.kernels.tensor import GradientGain


def _gain(scan: Scan, values: Values) -> "GradientGain":
    from ctdenoise.kernels.tensor import GradientGain

    power, field = -2 * values.get("noise_adaptation", 0), scan.noise.field
    if power == 0:
        return GradientGain.uniform(scan.shape)
    if "kappa" not in values:
        return GradientGain(field.along_x(power), *field.positions[:2])
    by_plane = (scan.gradient_mad / np.median(scan.gradient_mad)) ** power
    knots = np.repeat(by_plane.astype(np.float32)[:, None, None], scan.shape[2], axis=2)
    return GradientGain(knots, np.arange(scan.shape[0], dtype=np.float32), np.zeros(scan.shape[1], np.float32))


def _step(rule: str) -> Callable[[Scan, Values], "Step"]:
    def make(scan: Scan, values: Values) -> "Step":
        from ctdenoise.kernels import diffusivity
        from ctdenoise.kernels.tensor import tensor_step

        # Gradients count in edge thresholds. CED has none, so it takes a unit from its eigenvalue floor.
        unit = values.get("lambda_e") or values.get("kappa") or np.sqrt(1e6 * values["mu_floor"])
        contrast = diffusivity.ContrastParameters(
            rule=getattr(diffusivity, rule),
            lambda_c2=(values.get("lambda_c", 1) / (unit**2 if "t_ec" in values else 1)) ** 2,
            over_lambda_h2=(unit / values.get("lambda_h", unit)) ** 2,
            over_lambda_s2=(unit / values["lambda_s"]) ** 2 if values.get("lambda_s") else 0.0,
            over_lambda_t2=(unit / values["lambda_t"]) ** 2 if values.get("lambda_t") else 0.0,
            t_ec=values.get("t_ec", 0) / unit**2,
            alpha=values.get("alpha", 0),
            mu_floor=values.get("mu_floor", 0) / unit**2,
        )
        return tensor_step(
            scan.shape,
            scan.spacing,
            scan.planar,
            scan.threads,
            contrast=contrast,
            unit=unit,
            time_step=values["time_step"],
            sigma=values.get("sigma"),
            rho=values.get("rho", 0.0),
            blend=tuple(values["blend_z" if axis == scan.measured.axis else "blend"] for axis in range(3)),
            steep=values["lambda_b"],
            finds_sheets=scan.measured.version >= FIRST_RECORDED,  # earlier runs must repeat as they were
            gain=_gain(scan, values),
            every=values["tensor_every"],
        )

    return make


def _scaled_floor(scan: Scan, values: Values) -> float:
    """scaled to the noise"""
    return 0.001 * (scan.level / scan.pixel / 100) ** 2


def gradient_threshold(scan: Scan, values: Values) -> float:
    """by MAD"""
    return float(np.median(scan.gradient_mad))


def _thorax(scan: Scan, values: Values) -> Values:
    """Mendrik's Table II: up to each noise SD, these contrasts and iterations."""
    table = ((40, 10.0, 3), (60, 15.0, 4), (80, 20.0, 5), (math.inf, 30.0, 6))
    _, contrast, steps = next(row for row in table if scan.noise.level < row[0])
    return {name: contrast for name in ("lambda_e", "lambda_h") if name in values} | {"iterations": steps}


_RHO = Parameter("rho", "mm", "Scale over which the structure tensor is averaged.", least=0, is_scale=True)
_LAMBDA_E = Parameter(
    "lambda_e", "HU/mm", "Edge contrast: diffusion across a steeper gradient stops.", is_threshold=True
)
_LAMBDA_C = Parameter(
    "lambda_c", "", "Coherence contrast: higher diffuses less along tubes. In (HU/mm)² for hfh and hfl."
)
_LAMBDA_H = Parameter("lambda_h", "HU/mm", "Hybrid contrast: small structures above it are kept.", is_threshold=True)
_LAMBDA_S = Parameter(
    "lambda_s",
    "HU/mm",
    "Stronger structures diffuse less in every direction. 0, the default, is off.",
    least=0,
)
_LAMBDA_T = Parameter(
    "lambda_t",
    "HU/mm",
    "Tensor contrast: diffusion stops along each axis on which a structure is steeper. 0 is off.",
    least=0,
    if_unreported=0.0,
)
_T_EC = Parameter(
    "t_ec", "(HU/mm)²", "Switch from EED to CED where the eigenvalues differ by more.", least=0, is_threshold=True
)
_ALPHA = Parameter("alpha", "", "The least diffusivity of CED.", least=0, most=1)
_MU_FLOOR = Parameter("mu_floor", "(HU/mm)²", "Added to an eigenvalue before dividing by it.")
_BLEND = Parameter("blend", "", "Stencil in the plane, from 0 (compact) to 1 (central differences).", least=0, most=1)
_BLEND_Z = Parameter(
    "blend_z", "", "The same between slices. Follows --blend when only that is given.", least=0, most=1
)
_LAMBDA_B = Parameter(
    "lambda_b",
    "HU/mm",
    "Stencil contrast: steeper edges get central differences and diffuse less, so they stay sharp. 0 is off.",
    least=0,
    if_unreported=0.0,
)
_TENSOR_EVERY = Parameter(
    "tensor_every",
    "",
    "Steps for which one diffusion tensor serves. More are faster, and 1 is the published scheme.",
    int,
    1,
    MOST_ITERATIONS,
    is_about_speed=True,
    if_unreported=1,
)
_OF_STENCIL = (_BLEND, _BLEND_Z, _LAMBDA_B, _TENSOR_EVERY)
_OF_EDGE_FILTERS = (ITERATIONS, TIME_STEP, SIGMA, *_OF_STENCIL, NOISE_ADAPTATION)
_SCHEME = {"blend": 0.0, "blend_z": 0.0, "lambda_b": 0.0, "tensor_every": 1}
_STENCIL = {**_SCHEME, "noise_adaptation": 0.0}
_COMMON = {"time_step": 0.11, "sigma": 1.0, **_STENCIL}
_FITTED = {"time": "area", "blend": "share", "blend_z": "share", "lambda_b": "gradient", "max_removed": "number"}
_FITTED_EDGE = {
    **_FITTED,
    "sigma": "length",
    "lambda_e": "gradient",
    "noise_adaptation": "share",
    "keep_noise": "share",
}
_SWITCHED = {**_COMMON, "rho": 1.0, "lambda_e": 30.0, "lambda_c": 20.0, "t_ec": 500.0, "alpha": 0.001}
_FITTED_SWITCH = {**_FITTED_EDGE, "rho": "length", "lambda_c": "gradient²", "t_ec": "gradient²"}
_COHERENCE = {"rho": 1.0, "lambda_c": 15.0, "alpha": 0.001, "mu_floor": 0.001}

HDCS = Method(
    "hdcs",
    MethodDescription(
        "Hybrid diffusion with continuous switch. Smooths organs, and keeps bright vessels and calcifications.",
        "du/dt = div(D ∇u), D has the eigenvalues (1 − ε) λ(CED) + ε λ(EED); Eq. (1), (3)-(9)",
        papers.MENDRIK,
    ),
    by_name(*_OF_EDGE_FILTERS, _RHO, _LAMBDA_C, _ALPHA, _MU_FLOOR, _LAMBDA_E, _LAMBDA_H, _LAMBDA_S, _LAMBDA_T),
    Presets(
        {
            "iterations": 6,
            **_COMMON,
            **_COHERENCE,
            "lambda_e": 30.0,
            "lambda_h": 30.0,
            "lambda_s": 0.0,
            "lambda_t": 0.0,
        },
        auto={"mu_floor": _scaled_floor},
        others={"thorax": _thorax},
    ),
    _step("HDCS"),
    AutoRule(
        {**_FITTED_EDGE, "rho": "length", "lambda_h": "gradient", "lambda_t": "gradient", "lambda_c": "number"},
        keeps_calcifications=True,
    ),
)
EED = Method(
    "eed",
    MethodDescription(
        "Edge-enhancing diffusion. Smooths along edges, and blurs thin vessels.",
        "du/dt = div(D ∇u), D has the eigenvalues g(|∇uσ|²), 1, 1; Eq. (4)",
        papers.MENDRIK,
        origins=(papers.WEICKERT_BOOK,),
    ),
    by_name(*_OF_EDGE_FILTERS, _RHO, _LAMBDA_E),
    Presets(
        {"iterations": 5, **_COMMON, "rho": 0.0, "lambda_e": 20.0},
        others={"thorax": _thorax},
    ),
    _step("EED"),
    AutoRule({**_FITTED_EDGE, "rho": "length"}),
)
CED = Method(
    "ced",
    MethodDescription(
        "Coherence-enhancing diffusion. Smooths along tubes only, and turns noise into streaks.",
        "du/dt = div(D ∇u), D has the eigenvalues α, α, α + (1 − α) exp(−ln 2 λc² / κ); Eq. (5)",
        papers.MENDRIK,
        origins=(papers.WEICKERT_CED,),
    ),
    by_name(ITERATIONS, TIME_STEP, SIGMA, *_OF_STENCIL, _RHO, _LAMBDA_C, _ALPHA, _MU_FLOOR),
    Presets(
        {"iterations": 6, "time_step": 0.11, "sigma": 1.0, **_SCHEME, **_COHERENCE},
        auto={"mu_floor": _scaled_floor},
        others={"thorax": _thorax},
    ),
    _step("CED"),
    AutoRule({**_FITTED, "sigma": "length", "rho": "length", "lambda_c": "number"}, narrowest={"rho": 0.7}),
)
RPM = Method(
    "rpm",
    MethodDescription(
        "Regularised Perona-Malik diffusion. Keeps edges, and the noise on them.",
        "du/dt = div(g ∇u), g = 1 − exp(−3.31488 / (|∇uσ|² / λe²)⁴); Eq. (2)",
        papers.MENDRIK,
        origins=(papers.PERONA_AND_MALIK, papers.CATTE),
    ),
    by_name(*_OF_EDGE_FILTERS, _LAMBDA_E),
    Presets({"iterations": 13, **_COMMON, "lambda_e": 50.0}),
    _step("RPM"),
    AutoRule(_FITTED_EDGE),
)
HFH = Method(
    "hfh",
    MethodDescription(
        "Frangakis and Hegerl's hybrid: EED or CED by a hard switch.",
        "CED where μ1 − μ3 > t_ec, else EED; Section III",
        papers.MENDRIK,
        origins=(papers.FRANGAKIS,),
    ),
    by_name(*_OF_EDGE_FILTERS, _RHO, _LAMBDA_E, _LAMBDA_C, _T_EC, _ALPHA),
    Presets({"iterations": 15, **_SWITCHED}),
    _step("HFH"),
    AutoRule(_FITTED_SWITCH),
)
HFL = Method(
    "hfl",
    MethodDescription(
        "Fernández and Li's hybrid: as hfh, and it also smooths within planes.",
        "as hfh, with λ2 = α + (1 − α) exp(−λc² / (μ1 − μ2)²) in a plane; Section III",
        papers.MENDRIK,
        origins=(papers.FERNANDEZ,),
    ),
    by_name(*_OF_EDGE_FILTERS, _RHO, _LAMBDA_E, _LAMBDA_C, _T_EC, _ALPHA),
    Presets({"iterations": 7, **_SWITCHED}),
    _step("HFL"),
    AutoRule(_FITTED_SWITCH),
)
WEICKERT = Method(
    "weickert",
    MethodDescription(
        "Tensor diffusion steered by a median-filtered copy.",
        "du/dt = div(D ∇u), D has the eigenvalues 1 / (1 + |∇ median(u)|² / κ²), 1, 1",
        papers.MICHEL_GONZALEZ,
        origins=(papers.WEICKERT_BOOK,),
    ),
    by_name(ITERATIONS, TIME_STEP, KAPPA, _RHO, *_OF_STENCIL, NOISE_ADAPTATION),
    Presets(
        {"iterations": 4, "time_step": pixel_step, "kappa": gradient_threshold, "rho": 0.0, **_STENCIL}
        | {"noise_adaptation": 1.0}
    ),
    _step("WEICKERT"),
    AutoRule({**_FITTED, "rho": "length", "kappa": "gradient MAD", "keep_noise": "share"}),
    StepScheme(sliced=("kappa", lambda scan: scan.gradient_mad)),
)
