"""Three planes of a structure, with noise of a known kind, after whatever a scanner and a pipeline may do to both."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ctdenoise.image.volume import Array
from ctdenoise.noise.rician import with_bias
from ctdenoise.training.noise.structures import Structure, log_uniform, smooth_field

_SIDE, _LARGEST = 160, 256


class Scene(NamedTuple):
    """Two neighbouring planes. NaN marks what is closed."""

    noisy: Array
    noise: Array  # before any clipping
    anatomy: Array
    is_ct: bool
    limits: tuple[float, float] = (-np.inf, np.inf)


def _slow_field(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """One plane that changes over tens of pixels, with an SD of about 1."""
    y, x = (np.cos(np.outer(np.arange(size), random.uniform(0, 0.07, 4)) + 7 * random.random(4)) for size in shape)
    return np.asarray(y @ random.normal(0, 0.5, (4, 4)) @ x.T, np.float32)


def _planes(structure: Structure, random: np.random.Generator) -> Array:
    depth, rows, width = structure.data.shape
    step = 1 if structure.is_ct or depth < 9 else int(random.choice([1, 1, 1, 2, 4]))
    z, y, x = (
        int(share * max(0, spare))
        for share, spare in zip(random.beta(2, 2, 3), (depth - 2 * step, rows - _SIDE, width - _SIDE), strict=True)
    )
    planes = structure.data[z : z + 2 * step + 1 : step, y : y + _SIDE, x : x + _SIDE]
    if random.random() < 0.3:  # slices that lie closer
        planes = planes[1] + np.float32(random.uniform(0.1, 0.6)) * (planes - planes[1])
    planes = planes[:: random.choice([-1, 1]), :: random.choice([-1, 1]), :: random.choice([-1, 1])]
    return planes.swapaxes(1, 2) if random.random() < 0.5 else planes


def _outline(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """The distance inward from the rim of a blob, in pixels."""
    y, x = np.indices(shape, np.float32) - (np.array(shape) * random.uniform(0.35, 0.65, 2))[:, None, None]
    radius = min(shape) * random.uniform(0.2, 0.6)
    return np.asarray(radius * (1 + 0.1 * _slow_field(shape, random)) - np.hypot(y * random.uniform(0.8, 1.25), x))


def _textured(anatomy: Array, strength: float, random: np.random.Generator) -> Array:
    """With a mottle that is stronger at coarse scales, and in some tissues."""
    mottle = smooth_field((4, *anatomy.shape[1:]), log_uniform(random, 1.5, 12), random, random.uniform(1.3, 2.6))[:3]
    follows = np.clip(anatomy / (np.percentile(anatomy[1, ::4, ::4], 90) + 1e-6), 0, 2)
    return np.asarray(anatomy + strength * mottle * follows * np.exp(0.4 * _slow_field(anatomy.shape[1:], random)))


def _anatomy(chosen: Structure, other: Structure, random: np.random.Generator) -> Structure:
    """Values from 0 to about 1, or HU."""
    anatomy, own = _planes(chosen, random), chosen.own_noise
    if chosen.is_ct and random.random() < 0.55:
        return Structure(anatomy, own, True)
    if chosen.is_ct:  # the contrasts of another modality
        values = [0, *random.uniform(0, 0.3, 1), *random.random(4)]
        mapped = np.interp(anatomy, (-950, -500, -100, 60, 250, 1200), values).astype(np.float32)
        anatomy, own = mapped, own * max(abs(values[3] - values[2]) / 160, abs(values[4] - values[3]) / 190)
    else:
        anatomy = anatomy if random.random() < (0.85 if own else 0.5) else 1 - anatomy
        if not other.is_ct and not own and min(other.data.shape[1:] + anatomy.shape[1:]) >= _SIDE:
            share = anatomy if random.random() < 0.5 else 1
            anatomy = anatomy + np.float32(log_uniform(random, 0.05, 0.8)) * share * _planes(other, random)
        anatomy = anatomy * np.float32(random.random() > 0.07) + np.float32(random.choice([0, random.uniform(0, 1.5)]))
        if random.random() < 0.5:
            depth = _outline(anatomy.shape[1:], random)
            rim = random.uniform(-0.8, 1) * np.exp(-(((depth - 4) / random.uniform(1, 4)) ** 2))
            anatomy = np.maximum(anatomy + rim, 0) * np.clip(depth / random.uniform(1, 3), 0, 1)
    if random.random() < 0.5:
        anatomy = _textured(anatomy, log_uniform(random, 0.005, 0.15), random)
    anatomy = anatomy * np.exp(random.uniform(0, 0.3) * _slow_field(anatomy.shape[1:], random))
    return Structure(anatomy.astype(np.float32), own)


def noise_spectrum(shape: tuple[int, ...], is_tomography: bool, random: np.random.Generator) -> Array:
    """Amplitudes, in the order of a real FFT."""
    y, x = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    radius = np.hypot(y, x)
    if is_tomography:
        ramp = np.sqrt(radius + random.uniform(0.002, 0.06))
        window = np.exp(-((radius / log_uniform(random, 0.2, 0.8)) ** random.uniform(1.5, 4)))
        angle = np.arctan2(y, x) - random.choice([0, np.pi / 2, random.uniform(0, np.pi)]) + random.normal(0, 0.15)
        streaks = np.exp(random.choice([0.2, 0.7, 1.6]) * random.random() * np.cos(2 * angle))
        if random.random() < 0.2:  # an iterative reconstruction or a filter took most of the fine noise
            kept = random.uniform(0.08, 0.7)
            ramp *= kept + (1 - kept) * np.exp(-((radius / random.uniform(0.07, 0.22)) ** 2))
        return np.asarray(ramp * (window + random.uniform(0, 0.04)) * streaks)
    if random.random() < 0.5:
        return np.ones_like(radius)
    if random.random() < 0.5:
        return np.asarray(
            np.exp(-2 * (np.pi * random.uniform(0.2, 1.1) * np.hypot(y * random.uniform(0.5, 1), x)) ** 2)
        )
    return np.asarray(1 / (1 + np.exp((radius - random.uniform(0.35, 0.55)) / random.uniform(0.02, 0.15))))


def coloured_noise(shape: tuple[int, ...], gain: Array, along_z: float, random: np.random.Generator) -> Array:
    noise = random.standard_normal(shape, np.float32)
    for z in range(1, len(noise)):
        noise[z] = along_z * noise[z - 1] + np.sqrt(1 - along_z**2) * noise[z]
    if np.ptp(gain) > 0:
        noise = fft.irfft2(fft.rfft2(noise) * gain.astype(np.float32), shape[1:])
    return np.asarray(noise / noise.std())


def _zero_filled(anatomy: Structure, random: np.random.Generator) -> Array:
    """As MR scanners do it: the complex image is enlarged, and then its magnitude is taken."""
    clean, sd = abs(anatomy.data), max(log_uniform(random, 0.004, 0.2), 3 * anatomy.own_noise)
    gain = noise_spectrum(clean.shape[1:], False, random)
    real, imaginary = (sd * coloured_noise(clean.shape, gain, 0, random) for _ in range(2))
    real, imaginary, clean = _resampled(np.array([clean + real, imaginary, clean], np.float32), random, ["sinc"])
    return np.array([np.hypot(real, imaginary), with_bias(abs(clean), imaginary.std())], np.float32)


def _acquired(anatomy: Structure, random: np.random.Generator) -> tuple[Array, Array]:
    """The noisy planes, and their expected value."""
    clean, plane = anatomy.data, anatomy.data.shape[1:]
    is_tomography = random.random() < (0.85 if anatomy.is_ct else 0.3)
    along_z = random.choice([0, random.uniform(0, 0.35), random.uniform(0, 0.92 if is_tomography else 0.6)])
    sd = log_uniform(random, 4, 160) if anatomy.is_ct else log_uniform(random, 0.002, 0.3)
    sd = max(sd, anatomy.own_noise * log_uniform(random, 2, 4))
    local = sd * np.exp(random.choice([0, 0.12, 0.35]) * random.random() * _slow_field(plane, random))
    gain = noise_spectrum(plane, is_tomography, random)
    noise = coloured_noise(clean.shape, gain, along_z, random)
    if is_tomography and random.random() < 0.6:  # streaks turn from place to place
        turn, turned = 0.8 + 0.6 * _slow_field(plane, random), noise_spectrum(plane, True, random) ** 0.5 * gain**0.5
        noise = np.cos(turn) * noise + np.sin(turn) * coloured_noise(clean.shape, turned, along_z, random)
    if anatomy.is_ct:
        body = ndimage.uniform_filter((clean[1] > -400).astype(np.float32), random.integers(15, 60))
        local = local * (1 - random.uniform(0, 0.65) * (1 - body))
    elif not is_tomography and random.random() < 0.55:  # a magnitude, of one coil or several
        clean, others = abs(clean), 2 * random.choice([1, 1, 1, 4, 12]) - 1  # channels that hold no signal
        idle = coloured_noise(clean.shape, gain, along_z, random)
        power = idle**2 if others == 1 else np.maximum(others + np.sqrt(2 * others) * idle, 0)
        expected = with_bias(clean, local) if others == 1 else np.sqrt(clean**2 + others * local**2)
        return np.sqrt((clean + local * noise) ** 2 + local**2 * power), expected
    elif random.random() < 0.35:  # as counted photons give, before or after the logarithm
        local = local * (np.maximum(clean, 0) / (clean.mean() + 1e-6) + 0.15) ** random.uniform(-0.3, 0.5)
    return clean + local * noise, clean


def _scanned(body: Array, noise: Array, own_noise: float, is_mosaic: bool, random: np.random.Generator) -> Array:
    """The noisy planes and the clean ones: a crop, or blocks from all over the volume, as a measurement takes them."""
    side = 16 if is_mosaic else _SIDE
    count, spare = _SIDE // side, np.subtract(body.shape, (2, side, side))
    centring = random.uniform(1, 3) if is_mosaic else 4
    shares = random.beta(centring, centring, (count * count, 3))
    boxes = [np.s_[z : z + 3, y : y + side, x : x + side] for z, y, x in (shares * spare).astype(int)]
    clean, added = (
        np.array([each[box] for box in boxes]).reshape(count, count, 3, side, side).transpose(2, 0, 3, 1, 4)
        for each in (body, noise)
    )
    pair = np.array([clean + np.float32(own_noise * log_uniform(random, 2.2, 12)) * added, clean])
    pair = pair.reshape(2, 3, _SIDE, _SIDE)
    return pair.swapaxes(2, 3) if random.random() < 0.3 else pair


def _drawing(structure: Structure, random: np.random.Generator) -> Scene:
    """With soft edges and as good as no noise. Its flat regions are closed, as fills are."""
    planes = _planes(structure, random)[:2]
    steps = np.digitize(planes, np.sort(random.random(random.integers(1, 4)))).astype(np.float32)
    clean = ndimage.gaussian_filter(steps, (0, *[random.uniform(0.3, 1.6)] * 2))
    noise = np.float32(1e-5) * random.standard_normal(clean.shape, np.float32)
    is_flat = ndimage.maximum_filter(clean[0], 3) - ndimage.minimum_filter(clean[0], 3) < 1e-5
    return Scene(np.where(is_flat, np.float32(np.nan), clean + noise), noise, clean, False)


def _interpolation(count: int, factor: float, shift: float, kind: str) -> Array:
    """The matrix that resamples one axis."""
    places = (shift + np.arange(min(_LARGEST, int((count - 1) * factor))) / factor)[:, None]
    apart = abs(places - np.arange(count))
    if kind == "linear":
        weights = np.maximum(1 - apart, 0)
    else:
        reach = 2 if kind == "cubic" else 10
        weights = np.sinc(apart) * np.sinc(apart / reach) * (apart < reach)
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def _resampled(pair: Array, random: np.random.Generator, kinds: list[str]) -> Array:
    """Moved by part of a voxel, or enlarged, as a registration, a viewer or zero-filling does."""
    kind = random.choice(kinds)
    factor = 1.0 if kind != "sinc" and random.random() < 0.45 else log_uniform(random, 1.05, 4)
    factors = random.permutation([factor, factor if random.random() < 0.8 else random.uniform(1, factor)])
    rows, columns = (
        _interpolation(count, each, random.choice([0.5, random.random()]), kind)
        for count, each in zip(pair.shape[2:], factors, strict=True)
    )
    unused = np.array([np.count_nonzero(~matrix.any(0)) for matrix in (rows, columns)])
    pair = np.roll(pair, -random.integers(unused + 1), (2, 3))
    if random.random() < 0.6:
        near, far = random.choice([0.5, random.random()]), random.choice([1, 1, random.uniform(0.25, 1)])
        places = np.array([near, near + far])[:, None]
        pair = np.einsum("nz,pzyx->pnyx", np.maximum(1 - abs(places - np.arange(3)), 0).astype(np.float32), pair)
    return np.asarray(rows @ pair[:, :2] @ columns.T)


def _closed(shape: tuple[int, ...], anatomy: Array, random: np.random.Generator) -> Array:
    kind = random.choice(["outline", "outline", "dark", "scattered", "strip"], p=[0.3, 0.3, 0.25, 0.07, 0.08])
    if kind == "outline":
        return np.asarray(_outline(shape, random) < random.uniform(0, 25))
    if kind == "dark":
        return np.asarray(anatomy <= np.percentile(anatomy[::3, ::3], random.uniform(5, 50)))
    if kind == "scattered":
        return np.asarray(random.random(shape) < random.uniform(0.01, 0.3))
    y, x = np.indices(shape) % 16
    return np.asarray((y >= random.integers(2, 17)) | (x >= random.integers(6, 17)))


def _imaged(chosen: Structure, other: Structure, random: np.random.Generator) -> tuple[Array, bool]:
    """The noisy planes with the clean ones, and whether they are in HU."""
    kinds = ["linear", "linear", "cubic", "sinc"]
    if chosen.projected is not None:
        is_mosaic = random.random() < 0.75
        pair = _scanned(chosen.data, chosen.projected, chosen.own_noise, is_mosaic, random)
        return pair if is_mosaic else _resampled(pair, random, kinds), True
    anatomy = _anatomy(chosen, other, random)
    if not anatomy.is_ct and random.random() < 0.2:
        return _zero_filled(anatomy, random), False
    pair = np.array(_acquired(anatomy, random), np.float32)
    if random.random() < 0.35:
        pair = _resampled(pair, random, kinds)
    elif random.random() < 0.1:
        pair = ndimage.gaussian_filter(pair, (0, random.uniform(0, 0.8), *[random.uniform(0.4, 1.2)] * 2))
    return pair, anatomy.is_ct


def make_scene(structures: list[Structure], random: np.random.Generator) -> Scene:
    chosen, other = (structures[k] for k in random.integers(len(structures), size=2))
    if not chosen.is_ct and random.random() < 0.04:
        return _drawing(chosen, random)
    pair, is_ct = _imaged(chosen, other, random)
    noisy, clean = pair[:, :2]
    if random.random() < 0.55:
        step = 1 if is_ct else np.float32(np.std(noisy - clean) * log_uniform(random, 0.02, 2.2))
        noisy, clean = np.rint(noisy / step), clean / step
    noise, limits = noisy - clean, (-np.inf, np.inf)
    if is_ct and random.random() < 0.25:  # a display window
        width = round(log_uniform(random, 70, 500))
        lowest = round(random.uniform(10, 90) - width / 2)
        limits = float(lowest), float(lowest + width)
        noisy = np.clip(noisy, *limits)
    elif random.random() < 0.12:
        low, high = np.rint(np.percentile(noisy[0], [random.uniform(0, 55), random.uniform(75, 100)]) * 64) / 64
        if high - low > 2 * noise.std():
            limits = float(low), float(high if random.random() < 0.6 else np.inf)
            noisy = np.clip(noisy, *limits)
    if random.random() < 0.25:
        noisy = np.where(_closed(noisy.shape[1:], clean[0], random), np.float32(np.nan), noisy)
    return Scene(noisy, noise, clean, is_ct, limits)
