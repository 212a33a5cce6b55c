"""CT noise without raw data: photon and electronic noise on the rays, reconstructed by itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import aligned_floats
from ctdenoise.kernels.projection import PATCH, SLICES, VIEWS_AT_ONCE, back_project, project, ray_geometry
from ctdenoise.noise.blocks import cut_into_blocks, detrended, mean_frequency, radial_spectrum
from ctdenoise.noise.model import NoiseModel
from ctdenoise.system.resources import Workers

WATER = 0.02  # per mm
DEFAULT_ROLL_OFF = 4.0  # a medium kernel
ELECTRONIC_SHARE = 0.01  # of the photon variance at full dose, on a ray that 90% of rays are clearer than

_COARSE_PIXELS, _COARSE_VIEWS = 96, 64
_TRIAL_PIXELS = 192
_TAPER_MM = 60.0
_MOST_ATTENUATION = 14.0  # beyond this a scanner's own corrections take over
_ROLL_OFFS = np.array([-6, -4, -2.5, -1, 0.5, 2, 3.5, 5, 7, 9, 12, 16, 22, 32, 50, 90])


def _lanes(*shape: int) -> Array:
    return aligned_floats(int(np.prod(shape)) * SLICES).reshape(*shape, SLICES)


@dataclass(frozen=True)
class NoiseTexture:
    roll_off: float  # the kernel is ramp × exp(−roll_off f²), with f in cycles per pixel
    slice_correlation: float
    # The share of the attenuation that the bow-tie filter and current modulation leave. More gives more streaks.
    uncompensated: float = 0.7


class Scanner:
    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...], workers: Workers) -> None:
        """`shape` and `spacing` are (y, x)."""
        self._shape, self._workers, self._pixel = shape, workers, min(spacing)
        self.views = int(np.clip(max(shape), 180, 720))
        self._steps = spacing[0] / self._pixel, spacing[1] / self._pixel
        self._rays, self._detectors = ray_geometry(shape, self._steps, self.views)
        self._shrink = max(1, min(max(shape) // _COARSE_PIXELS, *shape))
        self._margin = max(shape) // self._shrink // 4

    @property
    def working_bytes(self) -> int:
        """What `noise` needs beside its planes: two copies of the result, and the sinograms of lanes and threads."""
        sinograms = SLICES + 6 * min(SLICES, self._workers.count)
        return 4 * (2 * SLICES * self._shape[0] * self._shape[1] + sinograms * self.views * self._detectors)

    def _attenuation(self, plane: Array) -> Array:
        """Coarse, since only the noise's size comes from it. A body cut by the field of view tapers off."""
        mu = WATER * np.maximum(0, 1 + cut_into_blocks(plane, self._shrink).mean(axis=(2, 3)) / 1000)
        mu = np.pad(mu, self._margin, constant_values=np.nan)
        if np.isnan(mu).all():
            return np.zeros_like(mu)
        distance, nearest = ndimage.distance_transform_edt(np.isnan(mu), return_indices=True)
        reach = min(_TAPER_MM / (self._pixel * self._shrink), self._margin + 1)
        return np.asarray(
            np.minimum(mu[*nearest], np.where(distance > 0, WATER, np.inf)) * np.maximum(0, 1 - distance / reach)
        )

    def _inverse_counts(self, planes: Array, uncompensated: float) -> Callable[[int], Array]:
        """Gives exp(p) for the rays of the plane in a lane."""
        coarse = self._workers.map(self._attenuation, planes)
        image = _lanes(*coarse[0].shape)
        image[..., : len(planes)] = np.stack(coarse, axis=-1)
        rays, detectors = ray_geometry(image.shape, self._steps, _COARSE_VIEWS)
        sinogram = _lanes(_COARSE_VIEWS, detectors)
        project(image, rays, sinogram)
        sinogram *= self._pixel * self._shrink * self._steps[0] * self._steps[1]
        # Half a turn on, the first view returns mirrored.
        closed = ndimage.gaussian_filter1d(np.concatenate([sinogram, sinogram[:1, ::-1]]), 0.7, axis=1)
        centred = (np.arange(self._detectors) - (self._detectors - 1) / 2) / self._shrink + (detectors - 1) / 2
        places = np.arange(self.views) * _COARSE_VIEWS / self.views, np.clip(centred, 0, detectors - 1.001)

        def refine(lane: int) -> Array:
            values = np.exp(uncompensated * np.minimum(closed[..., lane], _MOST_ATTENUATION))
            for axis in (1, 0):
                first, share = (places[axis].astype(int), np.expand_dims(places[axis] % 1, 1 - axis).astype(np.float32))
                values = values.take(first, axis) * (1 - share) + values.take(first + 1, axis) * share
            return np.asarray(values)

        return refine

    def _reconstruct(self, sinogram: Callable[[int], Array], roll_offs: list[float]) -> Array:
        """One plane for each roll-off. A lane's sinogram is asked for when it is needed, to save memory."""
        length = fft.next_fast_len(self._detectors + 32, real=True)
        frequency = np.fft.rfftfreq(length)
        filtered, image = _lanes(self.views + -self.views % VIEWS_AT_ONCE, self._detectors), _lanes(*self._shape)

        def sharpen(lane: int) -> None:
            ramp = (frequency * np.exp(-roll_offs[lane] * frequency**2)).astype(np.float32)
            sharp = fft.irfft(fft.rfft(sinogram(lane), length) * ramp, length)
            filtered[: self.views, :, lane] = sharp[:, : self._detectors]

        self._workers.map(sharpen, range(len(roll_offs)))
        planes = np.empty((len(roll_offs), *self._shape), np.float32)

        def smear(top: int) -> None:
            back_project(filtered, self._rays, image, top)
            # While the band is still in the cache.
            planes[:, top : top + PATCH] = np.moveaxis(image[top : top + PATCH, :, : len(planes)], -1, 0)

        self._workers.map(smear, range(0, self._shape[0], PATCH))
        return planes

    def noise(self, planes: Array, electronic: Array, texture: NoiseTexture, seeds: list[list[int]]) -> Array:
        """Noise for up to 16 planes in HU, in an arbitrary unit. `electronic` weighs the second noise term."""
        inverse_counts = self._inverse_counts(planes, texture.uncompensated)

        def noisy_rays(lane: int) -> Array:
            photon = inverse_counts(lane)
            weight = np.float32(electronic[lane] * ELECTRONIC_SHARE / np.percentile(photon[::8, ::4], 90))
            white = np.random.default_rng(seeds[lane]).standard_normal(photon.shape, np.float32)
            return np.asarray(white * np.sqrt(photon * (1 + weight * photon)))

        return self._reconstruct(noisy_rays, [texture.roll_off] * len(planes))

    def fit_texture(self, model: NoiseModel) -> NoiseTexture:
        """Reconstruct one field of noise with 16 kernels, and interpolate to the scan's mean frequency."""
        if not model.is_pure.any():
            return NoiseTexture(DEFAULT_ROLL_OFF, 0.0)
        small = Scanner((_TRIAL_PIXELS,) * 2, self._steps, self._workers)
        white = np.random.default_rng(0).standard_normal((small.views, small._detectors), np.float32)
        trials = small._reconstruct(lambda lane: white, _ROLL_OFFS.tolist())
        blocks = [
            detrended(cut_into_blocks(trial, model.block)).reshape(-1, model.block, model.block) for trial in trials
        ]
        own = model.pure_blocks(model.probes.values()) / model.level
        own /= own.std(axis=(1, 2), keepdims=True)
        *known, wanted = (mean_frequency(*radial_spectrum(each, (1.0, 1.0))) for each in (*blocks, own))
        roll_off = float(np.interp(-wanted, -np.array(known), _ROLL_OFFS))
        if model.grain > 1:  # the blocks have a sample for each grain, and a kernel that rises would never fall
            roll_off = max(roll_off, DEFAULT_ROLL_OFF) * model.grain**2
        return NoiseTexture(roll_off, float(np.clip(model.correlation[0], 0, 0.95)))


class SliceBlur:
    """Blurs along z until neighbouring planes correlate as asked. Each plane keeps its variance."""

    def __init__(self, correlation: float, depth: int) -> None:
        self._weights = np.ones(1) if correlation < 0.02 or depth == 1 else self._taps_for(correlation)
        self._kept = np.sqrt(ndimage.correlate1d(np.ones(depth), self._weights**2, mode="constant"))
        self.reach = len(self._weights) // 2

    @staticmethod
    def _taps_for(correlation: float) -> Array:
        def taps(width: float) -> Array:
            weights = np.exp(-0.5 * (np.arange(-8, 9) / width) ** 2)
            return np.asarray(weights / np.linalg.norm(weights))

        weights = taps(optimize.brentq(lambda width: taps(width)[1:] @ taps(width)[:-1] - correlation, 0.1, 4))
        return np.asarray(weights[weights > 1e-3])

    def plane(self, near: Array, first: int, z: int) -> Array:
        """The blurred plane z. `near` holds all planes within its reach, from the plane `first` on."""
        if not self.reach:
            return np.array(near[z - first])
        taps = [k for k in range(-self.reach, self.reach + 1) if 0 <= z + k < len(self._kept)]
        around = near[z - first + taps[0] : z - first + taps[-1] + 1]
        total = np.einsum("k,kyx->yx", self._weights[np.add(taps, self.reach)], around).astype(near.dtype)
        return np.asarray(np.divide(total, self._kept[z], out=total, dtype=float, casting="same_kind"))


def correlate_slices(noise: Array, correlation: float) -> None:
    """Blur a whole volume in place, as `SliceBlur` does."""
    blur = SliceBlur(correlation, len(noise))
    if blur.reach:
        original = np.array(noise, order="C")
        for z in range(len(noise)):
            noise[z] = blur.plane(original, 0, z)
