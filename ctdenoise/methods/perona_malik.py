"""The classic Perona-Malik filter."""

from typing import TYPE_CHECKING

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
from ctdenoise.methods.parameters import ITERATIONS, KAPPA, NOISE_ADAPTATION, TIME_STEP, Parameter, by_name
from ctdenoise.methods.tensor import gradient_threshold

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step


def _step(scan: Scan, values: Values) -> "Step":
    from ctdenoise.kernels.perona_malik import perona_malik_step

    return perona_malik_step(
        scan.shape,
        scan.spacing,
        scan.planar,
        scan.threads,
        time_step=values["time_step"],
        kappa=by_slice(values["kappa"], lambda: scan.gradient_mad, values["noise_adaptation"]),
        diffusivity=values["diffusivity"],
        median=values["regularize"] == "median",
    )


_DIFFUSIVITY = Parameter(
    "diffusivity",
    "",
    "How diffusion falls with the gradient.",
    str,
    choices=("rational", "exponential", "tukey"),
)
_REGULARIZE = Parameter(
    "regularize", "", "Take the diffusivity from a median-filtered copy.", str, choices=("none", "median")
)

PERONA_MALIK = Method(
    "perona-malik",
    MethodDescription(
        "Perona-Malik diffusion between neighbouring voxels.",
        "u += τ Σ c(|∇p| / h) ∇p / h², c = 1 / (1 + x²), exp(−x²) or (1 − x²)², x = gradient / κ; Eq. (2)-(4)",
        papers.MICHEL_GONZALEZ,
        origins=(papers.PERONA_AND_MALIK,),
    ),
    by_name(ITERATIONS, TIME_STEP, KAPPA, _DIFFUSIVITY, _REGULARIZE, NOISE_ADAPTATION),
    Presets(
        {"iterations": 4, "time_step": pixel_step, "kappa": gradient_threshold}
        | {"diffusivity": "rational", "regularize": "median", "noise_adaptation": 1.0},
        auto={"regularize": "none"},
    ),
    _step,
    AutoRule({"time": "area", "kappa": "gradient MAD", "keep_noise": "share", "max_removed": "number"}),
    StepScheme(sliced=("kappa", lambda scan: scan.gradient_mad)),
)
