"""The noise that makes a scan a low-dose one, a few planes at a time."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ctdenoise.errors import InputError, MessageOption, ParameterError
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header, Storage
from ctdenoise.kernels.projection import SLICES
from ctdenoise.noise.blocks import mean_product
from ctdenoise.noise.measure import measure_noise
from ctdenoise.noise.model import SOFT_TISSUE, NoiseModel
from ctdenoise.noise.noise_map import NoiseMap, smooth_grid
from ctdenoise.noise.probes import open_planes
from ctdenoise.simulate.ct import ELECTRONIC_SHARE, NoiseTexture, Scanner, SliceBlur
from ctdenoise.simulate.noise_request import NoiseRequest
from ctdenoise.simulate.pointwise import PointwiseNoise, ValueStatistics
from ctdenoise.system.resources import Workers
from ctdenoise.system.spool import MakeSpool, Spool

__all__ = ["NoiseRequest", "VolumeSimulation"]

_BLOCKS_FOR_TRUST = 4  # at which a plane's own level counts for half, beside the whole scan's


class _LazyNoiseSource(Source):
    """Makes its planes when they are read."""

    def __init__(self, header: Header, make: Callable[[int, int], Array]) -> None:
        super().__init__(replace(header, storage=Storage(np.dtype(np.float32)), padding=None))
        self._make = make

    def _stored(self, first: int, end: int) -> Array:
        return self._make(first, end)

    def padding(self, values: Array, z0: int) -> None:
        """Its zeros are values like any other."""


@dataclass
class _ReconstructedNoise:
    """Reconstructed noise, and what is done to it as it is read."""

    raw: Source
    blur: SliceBlur
    workers: Workers
    flattening: NoiseMap | None = None
    factors: list[Array] = field(default_factory=list)  # each with a value for every plane

    def planes(self, first: int, end: int) -> Array:
        start = max(0, first - self.blur.reach)
        near = self.raw.read(start, min(self.raw.planes, end + self.blur.reach))
        planes = np.empty((end - first, *near.shape[1:]), np.float32)

        def finish(z: int) -> None:
            plane = planes[z - first]
            plane[:] = self.blur.plane(near, start, z)
            if self.flattening:
                plane *= self.flattening.planes(z, z + 1)[0]
            for factor in self.factors:
                plane *= factor[z]

        self.workers.map(finish, range(first, end))
        return planes

    def at(self, places: list[int]) -> Array:
        return np.concatenate([self.planes(z, z + 1) for z in places])


@dataclass
class VolumeSimulation:
    """Noise for one evenly spaced volume."""

    source: Source
    target: NoiseRequest
    fractions: Array | None
    seed: list[int]
    workers: Workers
    progress: Callable[[int], None] = lambda planes: None
    spool: MakeSpool = Spool
    parameters: dict[str, Any] = field(default_factory=dict)
    is_model_given: bool = True

    def __post_init__(self) -> None:
        self.model: NoiseModel = measure_noise(self.source, self.workers)
        self._depth = self.source.header.shape[0]
        if self.fractions is not None and self.model.level == 0:
            raise InputError(
                "The input has no noise of its own, so a dose means nothing. Give ", MessageOption("noise"), " instead."
            )

    def noise(self, model: str) -> Source:
        """What to add: 0 on padding."""
        if all(np.isnan(plane).all() for plane in self._planes()):
            return _LazyNoiseSource(self.source.header, lambda first, end: np.zeros_like(self._image(first, end)))
        draw = self._ct(None).planes if model == "ct" else self._pointwise(model)

        def make(first: int, end: int) -> Array:
            noise = draw(first, end)
            np.copyto(noise, 0, where=np.isnan(self._image(first, end)))
            return noise

        return _LazyNoiseSource(self.source.header, make)

    def ct(self, given: NoiseTexture | None = None) -> Array:
        """CT noise for the whole volume, padding and all: of this texture, or else of the scan's own."""
        return self._ct(given).planes(0, self._depth)

    def _image(self, first: int, end: int) -> Array:
        return open_planes(self.source, None, first, min(end, self._depth))

    def _planes(self) -> Iterator[Array]:
        return (self._image(z, z + 1)[0] for z in range(self._depth))

    @cached_property
    def _values(self) -> ValueStatistics:
        return ValueStatistics.of(self._planes())

    def _seed_of(self, z: int, plane: Array) -> list[int]:
        """With the voxels and the amount in it, so that one seed gives other scans and doses other noise."""
        amount = f"{self._added_sds[z] if self.fractions is None else self.fractions[z]:.6g} {self.target.density}"
        return [
            *self.seed,
            z,
            zlib.crc32((np.nan_to_num(plane) + np.float32(0)).tobytes()),
            zlib.crc32(amount.encode()),
        ]

    @cached_property
    def _added_sds(self) -> Array:
        """For each plane."""
        if self.fractions is not None:
            return np.asarray(self.model.level * np.sqrt(1 / self.fractions - 1))
        sd = self.target.noise
        if self.target.snr_db is not None:
            sd = np.sqrt(self._values.mean_square / 10 ** (self.target.snr_db / 10))
        return np.full(self._depth, sd or 0.0)

    def _pointwise(self, model: str) -> Callable[[int, int], Array]:
        if model == "rician" and self.source.is_ct:
            raise ParameterError(
                MessageOption("model", "rician"), " is for magnitude MR, but this image is in HU. Use ct or gaussian."
            )
        sds, density = self._added_sds, self.target.density
        if density is None:
            density = self._values.density_for(float(np.mean(sds**2)))
        self.parameters |= {"density": density} if model == "salt-pepper" else {"added_sd": float(sds.mean())}
        # A lower dose has more of the scan's own noise, wherever that is strong.
        is_own = self.model.level > 0 and (self.fractions is not None or not self.is_model_given)
        if is_own and model in ("gaussian", "poisson"):
            self.parameters["follows_brightness"] = self.model.curve is not None
            model = "gaussian"
        kind = PointwiseNoise(model, self._values, density, self.model.curve if is_own else None)
        if kind.curve and self.fractions is None:
            gains = [kind.gain(plane)[~np.isnan(plane)] for plane in self.model.probes.values()]
            sds = sds / np.sqrt(np.mean(np.concatenate(gains) ** 2, dtype=float))

        def drawn(first: int, end: int) -> Array:
            planes = self._image(first, end)

            def draw(z: int) -> None:
                planes[z - first] = kind.noise(planes[z - first], sds[z], self._seed_of(z, planes[z - first]))

            self.workers.map(draw, range(first, first + len(planes)))
            return planes

        return drawn

    def _reconstructed_noise(self, scanner: Scanner, texture: NoiseTexture, electronic: Array) -> Source:
        """The reconstruction of each plane's noisy rays, in an arbitrary unit."""
        raw = self.spool(self.source.header)
        for first in range(0, self._depth, SLICES):
            image = self._image(first, first + SLICES)
            seeds = [self._seed_of(z, plane) for z, plane in enumerate(image, first)]
            raw.put(first, scanner.noise(image, electronic[first:], texture, seeds))
            self.progress(len(image))
        return raw

    def _ct(self, given: NoiseTexture | None) -> _ReconstructedNoise:
        header, fractions, probes = self.source.header, self.fractions, list(self.model.probes)
        scanner = Scanner(header.shape[1:], header.spacing[1:], self.workers)
        texture = given or scanner.fit_texture(self.model)
        # (1/a² − 1) over (1/a − 1); without a dose, that of a quarter dose.
        electronic = np.full(self._depth, 5.0) if fractions is None else 1 + 1 / fractions
        blur = SliceBlur(texture.slice_correlation, self._depth)
        noise = _ReconstructedNoise(self._reconstructed_noise(scanner, texture, electronic), blur, self.workers)
        # The level is settled on the planes in which the scan's own noise was measured.
        sample = noise.at(probes)

        def scale(factors: Array) -> None:
            noise.factors.append(factors)
            np.multiply(sample, factors[probes, None, None], out=sample)

        if given is None and (flattening := self._flattening(sample)):
            noise.flattening = flattening
            for z, plane in zip(probes, sample, strict=True):
                plane *= flattening.planes(z, z + 1)[0]
        if fractions is None:
            scale((self._added_sds / self._soft_tissue_sd(sample)).astype(np.float32))
        else:
            if (mas := self.source.tube_mas()) is not None and self.target.input_mas is None and np.all(mas > 0):
                scale(np.sqrt(mas.mean() / mas).astype(np.float32))  # a plane of more mAs began with less noise
            photon_only = np.sqrt(1 + ELECTRONIC_SHARE * electronic.mean())
            scale((self._own_noise_over(sample) * photon_only * np.sqrt(1 / fractions - 1)).astype(np.float32))
        self.parameters |= {"views": scanner.views, **vars(texture), "added_sd": self._soft_tissue_sd(sample)}
        return noise

    def _flattening(self, sample: Array) -> NoiseMap | None:
        """Iterative reconstruction flattens a scan's noise. This flattens ours as far, and keeps its streaks."""
        model = self.model
        if np.count_nonzero(model.is_pure) < 30:
            return None
        sds = np.array([model.blocks(plane).std(axis=(2, 3)) for plane in sample])
        grid = smooth_grid(sds / np.median(sds[model.is_pure]))
        made, own = (np.log(grid[model.is_pure]), np.log(model.pure_blocks(model.probes.values()).std(axis=(1, 2))))
        slope = np.clip(np.cov(made, own)[0, 1] / (made.var() + 1e-6), 0.2, 1)
        return NoiseMap(np.maximum(grid, np.exp(made.min())) ** np.float32(slope - 1), model.field.positions)

    def _own_noise_over(self, sample: Array) -> Array:
        """For each plane: the scan's SD over this noise's, compared in the same places.

        The scan's is the noise model's, which knows how much of a plain block is anatomy. Each probe has its own say,
        since the dose changes along a scan.
        """
        model = self.model
        if not model.is_pure.any():
            return np.full(self._depth, model.level / self._soft_tissue_sd(sample))
        made = np.array([mean_product(blocks, blocks) for blocks in map(model.blocks, sample)])
        logs = np.log(model.pure_sd / np.sqrt(made)).reshape(len(made), -1)
        # No probe has more noise than its plain blocks vary by.
        totals = np.array([model.blocks(plane).std(axis=(2, 3)) for plane in model.probes.values()])
        for row, excess in zip(logs, np.log(model.pure_sd / (totals + 1e-9)).reshape(logs.shape), strict=True):
            row -= 0 if np.isnan(excess).all() else max(0, np.nanmedian(excess))
        usual, counts = np.nanmedian(logs), np.count_nonzero(~np.isnan(logs), axis=1)
        each = usual + np.nansum(logs - usual, axis=1) / (counts + _BLOCKS_FOR_TRUST)
        return np.exp(np.interp(np.arange(self._depth), list(model.probes), each))

    @cached_property
    def _is_soft(self) -> Array:
        planes = (self._image(z, z + 1) for z in self.model.probes)
        return np.concatenate([(plane > SOFT_TISSUE[0]) & (plane < SOFT_TISSUE[1]) for plane in planes])

    def _soft_tissue_sd(self, sample: Array) -> float:
        return float(np.sqrt(np.mean(sample[self._is_soft if self._is_soft.mean() > 0.005 else ...] ** 2, dtype=float)))
