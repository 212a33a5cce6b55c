"""Make a noisier copy of a scan."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctdenoise.errors import InputError, ParameterError
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import LANES
from ctdenoise.noise.blocks import mean_product
from ctdenoise.noise.field import smooth_grid
from ctdenoise.noise.model import SOFT_TISSUE, NoiseModel, measure_noise, open_planes
from ctdenoise.simulate.ct import ELECTRONIC_SHARE, Scanner, Texture, correlate_slices
from ctdenoise.simulate.names import MODELS
from ctdenoise.system.resources import Workers

_MODEL_FOR_MODALITY = {"MR": "rician", "CR": "poisson", "DX": "poisson", "MG": "poisson"}


@dataclass(frozen=True)
class Target:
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
            raise ParameterError("Give one of --dose-fraction, --mas, --noise, --snr-db, or --density for salt-pepper.")
        for name, value in given.items():
            most = 1 if name in ("dose_fraction", "density") else 300 if name == "snr_db" else math.inf
            least = -300 if name == "snr_db" else 0
            if not (least < value <= most and math.isfinite(value)):
                bound = f" and at most {most}" if math.isfinite(most) else ""
                raise ParameterError(f"--{name.replace('_', '-')} is {value:g}. It must be above {least}{bound}.")
        if self.input_mas is not None and self.mas is None:
            raise ParameterError("--input-mas goes with --mas. Give both, or use --dose-fraction.")
        if self.density is not None and model not in (None, "salt-pepper"):
            raise ParameterError("--density is for --model salt-pepper. Use --noise for the other models.")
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
            raise InputError("The input does not record its mAs. Give --input-mas, or use --dose-fraction.")
        if self.mas > own.max():
            raise ParameterError(f"--mas is {self.mas:g}, above the scan's own {own.max():g} mAs. Give a lower value.")
        return np.minimum(self.mas / own, 1.0)


@dataclass
class Simulation:
    """Noise for one evenly spaced volume."""

    source: Source
    target: Target
    fractions: Array | None
    seed: list[int]
    workers: Workers
    progress: Callable[[int], None] = lambda planes: None
    parameters: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.model: NoiseModel = measure_noise(self.source, self.workers)
        self.image = open_planes(self.source, None, 0, self.source.header.shape[0])
        if self.fractions is not None and self.model.level == 0:
            raise InputError("The input has no noise of its own, so a dose means nothing. Give --noise instead.")

    def noise(self, model: str) -> Array:
        """What to add: 0 on padding."""
        if np.isnan(self.image).all():
            return np.zeros_like(self.image)
        noise = self.ct() if model == "ct" else self._pointwise(model)
        noise[np.isnan(self.image)] = 0
        return noise

    def _added_sd(self) -> Array:
        """For each plane."""
        if self.fractions is not None:
            return np.asarray(self.model.level * np.sqrt(1 / self.fractions - 1))
        sd = self.target.noise
        if self.target.snr_db is not None:
            power = sum(np.nansum(plane.astype(float) ** 2) for plane in self.image) / np.sum(~np.isnan(self.image))
            sd = np.sqrt(power / 10 ** (self.target.snr_db / 10))
        return np.full(len(self.image), sd or 0.0)

    def _pointwise(self, model: str) -> Array:
        sds, low, high = self._added_sd(), float(np.nanmin(self.image)), float(np.nanmax(self.image))
        if model == "rician" and self.source.is_ct:
            raise ParameterError("--model rician is for magnitude MR, but this image is in HU. Use ct or gaussian.")
        dark, mean = min(low, 0.0), float(np.nanmean(self.image, dtype=float))
        density = self.target.density
        if model == "salt-pepper" and density is None:
            # The density that gives the asked SD.
            spread = np.nanmean((self.image - low) ** 2 + (self.image - high) ** 2, dtype=float) / 2
            density = min(1.0, float(np.mean(sds**2) / spread)) if spread else 0.0
        self.parameters |= {"density": density} if model == "salt-pepper" else {"added_sd": float(sds.mean())}

        def draw(z: int) -> Array:
            random, plane, sd = np.random.default_rng([*self.seed, z]), np.nan_to_num(self.image[z]), sds[z]
            if model == "salt-pepper":
                chance = random.random(plane.shape)
                return np.where(chance < density, np.where(chance < density / 2, low, high) - plane, 0)  # type: ignore[operator]
            if model == "poisson" and sd > 0 and mean > dark:
                # Values stand for counts, and a pixel of the mean value gets the asked SD.
                per_count = max(sd**2 / (mean - dark), (high - dark) * 1e-15)
                counts = np.maximum(plane.astype(float) - dark, 0) / per_count
                return np.asarray((random.poisson(counts) - counts) * per_count)
            real = sd * random.standard_normal(plane.shape)
            return (
                np.hypot(plane + real, sd * random.standard_normal(plane.shape)) - plane if model == "rician" else real
            )

        noise = np.empty_like(self.image)
        self.workers.map(lambda z: np.copyto(noise[z], draw(z)), range(len(noise)))
        self.progress(len(noise))
        return noise

    def ct(self, given: Texture | None = None) -> Array:
        header, fractions = self.source.header, self.fractions
        scanner = Scanner(header.shape[1:], header.spacing[1:], self.workers)
        texture = given or scanner.fit_texture(self.model)
        # (1/a² − 1) over (1/a − 1); without a dose, that of a quarter dose.
        electronic = np.full(header.shape[0], 5.0) if fractions is None else 1 + 1 / fractions
        noise = np.empty_like(self.image)
        for z in range(0, len(noise), LANES):
            seeds = [[*self.seed, k] for k in range(z, min(z + LANES, len(noise)))]
            noise[z : z + LANES] = scanner.noise(self.image[z : z + LANES], electronic[z:], texture, seeds)
            self.progress(len(seeds))
        correlate_slices(noise, texture.slice_correlation)
        if given is None:
            self._follow_own_noise(noise)
        if fractions is None:
            scales = self._added_sd() / self._soft_tissue_sd(noise)
        else:
            if self.target.mas is not None:
                noise *= np.sqrt(fractions)[:, None, None]  # a plane of more mAs began with less noise
            photon_only = np.sqrt(1 + ELECTRONIC_SHARE * electronic.mean())
            scales = self._own_noise_over(noise) * photon_only * np.sqrt(1 / fractions - 1)
        noise *= scales[:, None, None].astype(np.float32)
        self.parameters |= {"views": scanner.views, **vars(texture), "added_sd": self._soft_tissue_sd(noise)}
        return noise

    def _follow_own_noise(self, noise: Array) -> None:
        """Iterative reconstruction flattens a scan's noise. Flatten ours as far, keeping its streaks."""
        model, planes = self.model, list(self.model.probes)
        if np.count_nonzero(model.is_pure) < 30:
            return
        sds = np.array([model.blocks(noise[z]).std(axis=(2, 3)) for z in planes])
        grid = smooth_grid(sds / np.median(sds[model.is_pure]))
        made, own = (np.log(grid[model.is_pure]), np.log(model.pure_blocks(model.probes.values()).std(axis=(1, 2))))
        slope = np.clip(np.cov(made, own)[0, 1] / (made.var() + 1e-6), 0.2, 1)
        correction = replace(model.field, grid=np.maximum(grid, np.exp(made.min())) ** np.float32(slope - 1))
        for z, plane in enumerate(noise):
            plane *= correction.planes(z, z + 1)[0]

    def _own_noise_over(self, noise: Array) -> float:
        """The scan's SD over this noise's, compared in the same places."""
        if not self.model.is_pure.any():
            return self.model.level / self._soft_tissue_sd(noise)
        own, made = map(self.model.pure_blocks, (self.model.probes.values(), noise[list(self.model.probes)]))
        # Below the median, because faint anatomy can only add to the scan's share.
        return float(np.sqrt(np.percentile(mean_product(own, own) / mean_product(made, made), 38)))

    def _soft_tissue_sd(self, noise: Array) -> float:
        values, added = (volume[list(self.model.probes)] for volume in (self.image, noise))
        is_soft = (values > SOFT_TISSUE[0]) & (values < SOFT_TISSUE[1])
        return float(np.sqrt(np.mean(added[is_soft if is_soft.mean() > 0.005 else ...] ** 2, dtype=float)))
