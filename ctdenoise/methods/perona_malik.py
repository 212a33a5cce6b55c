"""The classic Perona-Malik filter."""

import math
from typing import TYPE_CHECKING

from ctdenoise.methods.method import MICHEL_GONZALEZ, Method, Scan, Values, by_slice, pixel_step
from ctdenoise.methods.parameters import Parameter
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


def _widen_for_tukey(values: Values, given: Values) -> Values:
    return {"kappa": values["kappa"] * math.sqrt(5)} if given.get("diffusivity") == "tukey" else {}


PERONA_MALIK = Method(
    "perona-malik",
    "Perona-Malik diffusion between neighbouring voxels.",
    "u += τ Σ c(|∇p| / h) ∇p / h², c = 1 / (1 + x²), exp(−x²) or (1 − x²)², x = gradient / κ; Eq. (2)-(4)",
    MICHEL_GONZALEZ,
    {"iterations": 4, "time_step": pixel_step, "kappa": gradient_threshold}
    | {"diffusivity": "rational", "regularize": "median", "noise_adaptation": 1.0},
    {"time": "area", "kappa": "gradient MAD", "keep_noise": "share"},
    _step,
    {"regularize": "none"},
    _widen_for_tukey,
    own_parameters=(
        Parameter(
            "diffusivity",
            "",
            "How diffusion falls with the gradient.",
            str,
            choices=("rational", "exponential", "tukey"),
        ),
        Parameter(
            "regularize", "", "Take the diffusivity from a median-filtered copy.", str, choices=("none", "median")
        ),
    ),
    sliced=("kappa", lambda scan: scan.gradient_mad),
)
