"""Diffusion whose conductances a small network sets. The network never writes a voxel."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ctdenoise.errors import Message, MessageOption
from ctdenoise.methods.method import Method, MethodDescription, Presets, Scan, StepScheme, Values
from ctdenoise.methods.network import Network, conditions
from ctdenoise.methods.parameters import Parameter, by_name
from ctdenoise.methods.weights import SHIPPED, load_weights

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step

# How far a scan may lie outside the range of the training before it is unlike it.
_GRAIN_MARGIN, _PIXEL_MARGIN = 1.1, 1.6


def _step_of(network: Network, scan: Scan, values: Values) -> "Step":
    from ctdenoise.kernels.learned import Convolution, LearnedStep, NetworkContext

    design, model, told = network.design, scan.measured, conditions(scan, values["noise_sd"])
    names = {"read": 0, **{f"layer{k}": borrowed for k, borrowed in enumerate(design.layers)}, "links": 0}
    convolutions = [
        Convolution(network.weights[name], np.einsum("c,co->o", told, network.weights[f"{name}_bias"]), borrowed)
        for name, borrowed in names.items()
    ]
    # Noise that follows the brightness spans more than any map in the training did.
    noise_map, is_local = partial(model.field.across, model.axis, stride=2), model.follows_brightness
    reading = NetworkContext(values["noise_sd"], model.value_properties.offset, noise_map, is_local)
    steps = design.steps * values["duration"]
    return LearnedStep(scan.shape, model.axis, scan.planar, convolutions, design.links, steps, reading)


def _warnings(scan: Scan, values: Values) -> list[str]:
    about = load_weights(values["weights"]).network.about
    low, high = about["pixel_mm"]
    if ("ct" if scan.is_ct else "other") not in about["kinds"]:
        cause = "is CT" if scan.is_ct else Message("is not CT in HU (", MessageOption("rescale"), " declares it so)")
    elif scan.measured.grain > _GRAIN_MARGIN * about["widest_grain"]:
        cause = f"has noise {scan.measured.grain:g} pixels wide, as after upsampling"
    elif scan.is_ct and not low / _PIXEL_MARGIN < scan.pixel < high * _PIXEL_MARGIN:
        cause = f"has pixels of {scan.pixel:.3g} mm"
    elif scan.measured.value_properties.alterations.is_clipped:
        cause = "is clipped to a window"
    else:
        return []
    return [
        Message(
            f"This image {cause}, unlike the scans that the weights were trained on. Compare the result with ",
            MessageOption("method", "hdcs"),
            ", or adapt the weights with `ctdenoise train --from shipped`.",
        )
    ]


def _level_for(network: Network, scan: Scan) -> float:
    return float(scan.level * (network.about["level_in_ct"] if scan.is_ct else 1))


def _level(scan: Scan, values: Values) -> float:
    """the noise level, in CT times the weights' own factor"""
    return _level_for(load_weights(values["weights"]).network, scan)


def _share_put_back(scan: Scan, values: Values) -> float:
    """In CT it hides specks. On other images a trial raises it where that is needed."""
    return 0.18 if scan.is_ct else 0.13


_WEIGHTS = Parameter(
    "weights", "", "A file from `ctdenoise train`, in place of the shipped weights.", str, is_path=True
)
_NOISE_SD = Parameter("noise_sd", "HU", "The noise level that the network is told.", is_threshold=True)
_DURATION = Parameter("duration", "", "The diffusion time, as a multiple of the trained one.", least=0, most=100)

LEARNED = Method(
    "learned",
    MethodDescription(
        "Diffusion steered by a small trained network. The lowest error on CT; it keeps the mean and makes no "
        "new extreme.",
        "u(i) += Σ w(i, j) (u(j) − u(i)), w = a / (1 + max(S(i), S(j))), S = Σ a; a network sets each link's a ≥ 0",
        "The method is ctdenoise's own. Its manual credits the scans that the shipped weights were trained on.",
    ),
    by_name(_WEIGHTS, _NOISE_SD, _DURATION),
    Presets({"weights": SHIPPED, "noise_sd": _level, "duration": 1.0}, auto={"keep_noise": _share_put_back}),
    lambda scan, values: _step_of(load_weights(values["weights"]).network, scan, values),
    scheme=StepScheme(is_explicit=False, promises_mean=True, is_bounded=False, amount=("duration", 1)),
    warnings=_warnings,
    provenance=lambda values: {"name": values["weights"], "sha256": load_weights(values["weights"]).sha256},
)


def learned_with(network: Network) -> Method:
    """The method, with weights that are in no file yet."""
    paper = {**LEARNED.presets.paper, "noise_sd": lambda scan, values: _level_for(network, scan)}
    return replace(
        LEARNED,
        presets=replace(LEARNED.presets, paper=paper),
        step=partial(_step_of, network),
        warnings=lambda scan, values: [],
        provenance=None,
    )
