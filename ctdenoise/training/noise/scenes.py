"""Three planes of a structure, with noise of a known kind, after whatever a scanner and a pipeline may do to both."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ctdenoise.image.volume import Array
from ctdenoise.noise.rician import with_bias
from ctdenoise.training.noise.patterns import coloured_noise, noise_spectrum, outline, slow_field
from ctdenoise.training.noise.structures import Structure, log_uniform, smooth_field
from ctdenoise.training.noise.uneven import brightness_gain, emission, radiograph, with_quiet_region

_SIDE, _LARGEST = 160, 256


class Scene(NamedTuple):
    """Two neighbouring planes. NaN marks what is closed."""

    noisy: Array
    noise: Array  # before any clipping
    anatomy: Array
    is_ct: bool
    limits: tuple[float, float] = (-np.inf, np.inf)
    is_single: bool = False  # only the first plane counts
    is_small: bool = False  # its blocks stand for those of a stack of small crops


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


def _textured(anatomy: Array, strength: float, random: np.random.Generator) -> Array:
    """With a mottle that is stronger at coarse scales, and in some tissues."""
    mottle = smooth_field((4, *anatomy.shape[1:]), log_uniform(random, 1.5, 12), random, random.uniform(1.3, 2.6))[:3]
    follows = np.clip(anatomy / (np.percentile(anatomy[1, ::4, ::4], 90) + 1e-6), 0, 2)
    return np.asarray(anatomy + strength * mottle * follows * np.exp(0.4 * slow_field(anatomy.shape[1:], random)))


def _anatomy(chosen: Structure, other: Structure, random: np.random.Generator) -> Structure:
    """Values from 0 to about 1, or HU."""
    anatomy, own = _planes(chosen, random), chosen.own_noise
    if chosen.is_ct and random.random() < 0.55:
        return Structure(anatomy, own, True)
    if not chosen.is_ct and not own and random.random() < 0.12:  # a phantom or a specimen, in HU
        low, high = random.choice([-1000, -1000, -100, 0]), random.choice([0, 50, 120, random.uniform(100, 1500)])
        return Structure(np.float32(low) + np.float32(high - low) * anatomy, 0.0, True)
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
            depth = outline(anatomy.shape[1:], random)
            rim = random.uniform(-0.8, 1) * np.exp(-(((depth - 4) / random.uniform(1, 4)) ** 2))
            anatomy = np.maximum(anatomy + rim, 0) * np.clip(depth / random.uniform(1, 3), 0, 1)
    if random.random() < 0.5:
        anatomy = _textured(anatomy, log_uniform(random, 0.005, 0.15), random)
    anatomy = anatomy * np.exp(random.uniform(0, 0.3) * slow_field(anatomy.shape[1:], random))
    return Structure(anatomy.astype(np.float32), own)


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
    is_tomography = random.random() < (0.85 if anatomy.is_ct else 0.33)
    along_z = random.choice([0, random.uniform(0, 0.35), random.uniform(0, 0.92 if is_tomography else 0.6)])
    sd = log_uniform(random, 3, 160) if anatomy.is_ct else log_uniform(random, 0.002, 0.3)
    sd = max(sd, anatomy.own_noise * log_uniform(random, 2, 4))
    local = sd * np.exp(random.choice([0, 0.12, 0.35]) * random.random() * slow_field(plane, random))
    gain = noise_spectrum(plane, is_tomography, random)
    noise = coloured_noise(clean.shape, gain, along_z, random)
    if is_tomography and random.random() < 0.6:  # streaks turn from place to place
        turn, turned = 0.8 + 0.6 * slow_field(plane, random), noise_spectrum(plane, True, random) ** 0.5 * gain**0.5
        noise = np.cos(turn) * noise + np.sin(turn) * coloured_noise(clean.shape, turned, along_z, random)
    if anatomy.is_ct:
        body = ndimage.uniform_filter((clean[1] > -400).astype(np.float32), random.integers(15, 60))
        local = local * (1 - random.uniform(0, 0.65) * (1 - body))
    elif not is_tomography and random.random() < 0.55:  # a magnitude, of one coil or several
        clean, others = abs(clean), 2 * random.choice([1, 1, 1, 4, 12]) - 1  # channels that hold no signal
        if random.random() < 0.07:  # pulse and motion add noise in the object alone, as in a functional scan
            pulse = coloured_noise(clean.shape, noise_spectrum(plane, False, random), random.uniform(0, 0.4), random)
            noise = noise + log_uniform(random, 1, 7) * clean / (np.percentile(clean, 80) + 1e-6) * pulse
        idle = coloured_noise(clean.shape, gain, along_z, random)
        power = idle**2 if others == 1 else np.maximum(others + np.sqrt(2 * others) * idle, 0)
        expected = with_bias(clean, local) if others == 1 else np.sqrt(clean**2 + others * local**2)
        return np.sqrt((clean + local * noise) ** 2 + local**2 * power), expected
    elif random.random() < 0.2:
        local = np.maximum(local * brightness_gain(clean, random), 2 * anatomy.own_noise)
    return clean + local * noise, clean


def _cut_out(volumes: list[Array], is_mosaic: bool, random: np.random.Generator) -> Array:
    """Three planes of each: a crop, or blocks from all over the volume, as a measurement takes them."""
    side = 16 if is_mosaic else min(_SIDE, *volumes[0].shape[1:])
    count, spare = _SIDE // side if is_mosaic else 1, np.subtract(volumes[0].shape, (2, side, side))
    centring = random.uniform(1, 3) if is_mosaic else 4
    shares = random.beta(centring, centring, (count * count, 3))
    boxes = [np.s_[z : z + 3, y : y + side, x : x + side] for z, y, x in (shares * spare).astype(int)]
    layers = np.array([[each[box] for box in boxes] for each in volumes]).reshape(-1, count, count, 3, side, side)
    layers = layers.transpose(0, 3, 1, 4, 2, 5).reshape(-1, 3, count * side, count * side)
    return layers.swapaxes(2, 3) if random.random() < 0.3 else layers


def _featureless(is_small: bool, random: np.random.Generator) -> tuple[Array, bool]:
    """Nothing but a grain. Most such images are noise, but some are a material with parts as small as the voxels.

    A small one is as a rule cut from an organ, and is too small to be known as CT.
    """
    shape, is_ct = (3, _SIDE, _SIDE), random.random() < 0.25
    flat = Structure(np.full(shape, random.uniform(0, 60) if is_ct else 2, np.float32), 0.0, is_ct)
    noisy, clean = _acquired(flat, random)
    if not is_ct and not is_small and random.random() < 0.3:
        widths = random.uniform(0.6, 1.3) * np.array([random.uniform(0.85, 1.1), 1, random.uniform(0.9, 1.1)])
        material = ndimage.gaussian_filter(random.standard_normal((9, _SIDE, _SIDE), np.float32), widths)
        if random.random() < 0.4:  # packed parts have a usual size
            material -= random.uniform(0.5, 1) * ndimage.gaussian_filter(material, 1.5 * widths)
        material = material[3:6] * np.std(noisy - clean) * log_uniform(random, 1.5, 30) / material.std()
        noisy, clean = noisy + material, clean + material
    return np.array([noisy, clean], np.float32), is_ct


def _drawing(structure: Structure, random: np.random.Generator) -> Scene:
    """With soft edges and as good as no noise. Its flat regions are closed, as fills are."""
    planes = _planes(structure, random)[:2]
    steps = np.digitize(planes, np.sort(random.random(random.integers(1, 4)))).astype(np.float32)
    clean = ndimage.gaussian_filter(steps, (0, *[random.uniform(0.3, 1.6)] * 2))
    is_ct = random.random() < 0.4
    noise = np.float32(1e-5) * random.standard_normal(clean.shape, np.float32)
    is_flat = ndimage.maximum_filter(clean[0], 3) - ndimage.minimum_filter(clean[0], 3) < 1e-5
    unit, low = (log_uniform(random, 30, 1100), float(random.choice([-1000, -1000, 0]))) if is_ct else (1.0, 0.0)
    return Scene(np.where(is_flat, np.float32(np.nan), unit * (clean + noise) + low), unit * noise, unit * clean, is_ct)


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
        return np.asarray(outline(shape, random) < random.uniform(0, 25))
    if kind == "dark":
        return np.asarray(anatomy <= np.percentile(anatomy[::3, ::3], random.uniform(5, 50)))
    if kind == "scattered":
        return np.asarray(random.random(shape) < random.uniform(0.01, 0.3))
    y, x = np.indices(shape) % 16
    return np.asarray((y >= random.integers(2, 17)) | (x >= random.integers(6, 17)))


def _imaged(chosen: Structure, other: Structure, is_small: bool, random: np.random.Generator) -> tuple[Array, bool]:
    """The noisy planes, those less their noise and, where it differs, the anatomy; and whether they are in HU."""
    kinds = ["linear", "linear", "cubic", "sinc"]
    if chosen.results is not None:
        return _cut_out([*chosen.results, chosen.data], chosen.is_ct and random.random() < 0.7, random), chosen.is_ct
    if chosen.projected is not None:
        is_mosaic = random.random() < 0.75
        clean, added = _cut_out([chosen.data, chosen.projected[0]], is_mosaic, random)
        pair = np.array([clean + np.float32(chosen.own_noise * log_uniform(random, 2.2, 12)) * added, clean])
        return pair if is_mosaic else _resampled(pair, random, kinds), True
    if random.random() < 0.07:
        pair, is_ct = _featureless(is_small, random)
    else:
        anatomy = _anatomy(chosen, other, random)
        if not anatomy.is_ct and (turn := random.random()) < 0.27:
            return _zero_filled(anatomy, random) if turn < 0.19 else emission(anatomy, random), False
        pair, is_ct = np.array(_acquired(anatomy, random), np.float32), anatomy.is_ct
    if random.random() < 0.35:
        pair = _resampled(pair, random, kinds)
    elif random.random() < 0.1:
        pair = ndimage.gaussian_filter(pair, (0, random.uniform(0, 0.8), *[random.uniform(0.4, 1.2)] * 2))
    return pair, is_ct


def make_scene(structures: list[Structure], random: np.random.Generator) -> Scene:
    chosen, other = (structures[k] for k in random.integers(len(structures), size=2))
    turn = random.random() if not chosen.is_ct and chosen.results is None else 1
    if turn < 0.06:
        return _drawing(chosen, random)
    is_single, is_small = turn < 0.24, random.random() < 0.08
    layers, is_ct = (
        (radiograph(_planes(chosen, random), random), False) if is_single else _imaged(chosen, other, is_small, random)
    )
    layers = layers[:, :2]
    if random.random() < (0.15 if is_ct else 0.07):
        layers = with_quiet_region(layers, is_ct, random)
    if random.random() < 0.55:
        layers = layers / (1 if is_ct else np.float32(np.std(layers[0] - layers[1]) * log_uniform(random, 0.02, 2.2)))
        layers[0] = np.rint(layers[0])
    noisy, noise, clean, limits = layers[0], layers[0] - layers[1], layers[-1], (-np.inf, np.inf)
    if is_ct and random.random() < 0.3:  # as scanners clip air
        noisy = np.where(clean > -1100, np.maximum(noisy, -1024), noisy)
    if is_ct and random.random() < 0.2:  # a display window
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
    return Scene(noisy, noise, clean, is_ct, limits, is_single, is_small)
