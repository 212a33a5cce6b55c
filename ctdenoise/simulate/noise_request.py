"""How much noise is asked for, and of which kind."""

import math
from dataclasses import dataclass

import numpy as np

from ctdenoise.errors import InputError, MessageOption, ParameterError, join_options
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.simulate.choices import MODELS

_MODEL_FOR_MODALITY = {"MR": "rician", "CR": "poisson", "DX": "poisson", "MG": "poisson"}


@dataclass(frozen=True)
class NoiseRequest:
    """How much noise. Exactly one of the first five is given."""

    dose_fraction: float | None = None
    mas: float | None = None
    noise: float | None = None
    snr_db: float | None = None
    density: float | None = None
    input_mas: float | None = None

    def check(self, model: str | None) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given.keys() - {"input_mas"}) != 1:
            amounts = join_options(["dose_fraction", "mas", "noise", "snr_db"])
            raise ParameterError("Give one of ", amounts, ", or ", MessageOption("density"), " for salt-pepper.")
        for name, value in given.items():
            most = 1 if name in ("dose_fraction", "density") else 300 if name == "snr_db" else math.inf
            least = -300 if name == "snr_db" else 0
            if not (least < value <= most and math.isfinite(value)):
                bound = f" and at most {most}" if math.isfinite(most) else ""
                raise ParameterError(MessageOption(name), f" is {value:g}. It must be above {least}{bound}.")
        if self.input_mas is not None and self.mas is None:
            raise ParameterError(
                MessageOption("input_mas"),
                " goes with ",
                MessageOption("mas"),
                ". Give both, or use ",
                MessageOption("dose_fraction"),
                ".",
            )
        if self.density is not None and model not in (None, "salt-pepper"):
            raise ParameterError(
                MessageOption("density"),
                " is for ",
                MessageOption("model", "salt-pepper"),
                ". Use ",
                MessageOption("noise"),
                " for the other models.",
            )
        if model not in (None, *MODELS):
            raise ParameterError(f"The model is {model!r}. Choose from {', '.join(MODELS)}.")

    def default_model(self, source: Source) -> str:
        if self.density is not None:
            return "salt-pepper"
        return "ct" if source.is_ct else _MODEL_FOR_MODALITY.get(source.header.modality or "", "gaussian")

    def fractions(self, header_mas: Array | None, depth: int) -> Array | None:
        """Of the dose, for each plane."""
        if self.mas is None:
            return None if self.dose_fraction is None else np.full(depth, self.dose_fraction)
        own = header_mas if self.input_mas is None else np.full(depth, self.input_mas)
        if own is None:
            raise InputError(
                "The input does not record its mAs. Give ",
                MessageOption("input_mas"),
                ", or use ",
                MessageOption("dose_fraction"),
                ".",
            )
        if self.mas > own.max():
            raise ParameterError(
                MessageOption("mas"), f" is {self.mas:g}, above the scan's own {own.max():g} mAs. Give a lower value."
            )
        return np.minimum(self.mas / own, 1.0)
