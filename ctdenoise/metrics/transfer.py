"""Sharpness at round inserts: the task transfer function and the detectability index."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ctdenoise.image.volume import Array
from ctdenoise.metrics.images import Image
from ctdenoise.noise.blocks import MAD_TO_SD

TASK_DIAMETER = 5.0  # mm
EYE_PEAK = 0.46  # cycles per mm: 4 cycles per degree, at life size from 50 cm
LEAST_TOTAL_CNR = 15.0  # for a dependable transfer function, by AAPM TG-233
_BINS_PER_PIXEL = 4
_SMALLEST_RADIUS = 4  # pixels


class Insert(NamedTuple):
    x: float
    y: float
    radius_mm: float
    contrast: float


def mean_plane(image: Image) -> Array:
    places = range(0, len(image), -(-len(image) // 64))
    return np.asarray(sum(image[z].astype(float) for z in places) / len(places))


def _distances(shape: tuple[int, ...], x: float, y: float, spacing: tuple[float, ...]) -> Array:
    return np.hypot((np.arange(shape[0])[:, None] - y) * spacing[0], (np.arange(shape[1]) - x) * spacing[1])


def _as_insert(plane: Array, blob: Array, background: float, spacing: tuple[float, ...]) -> Insert | None:
    """A uniform disc with a uniform ring around it, or None."""
    depth = ndimage.distance_transform_edt(blob)
    contrast = float(np.median(plane[depth > 0.6 * depth.max()])) - background
    if not abs(contrast) > 0:
        return None
    share = (plane - background) / contrast
    weights = np.where(ndimage.binary_dilation(blob), np.clip(np.nan_to_num(share) * 2 - 0.5, 0, 1), 0)
    y, x = ndimage.center_of_mass(weights)
    radius = float(np.sqrt(weights.sum() * spacing[0] * spacing[1] / np.pi))
    relative = _distances(plane.shape, x, y, spacing) / radius
    is_round = np.mean((share[relative < 1.5] > 0.5) == (relative[relative < 1.5] < 1)) > 0.96
    around = share[(relative > 1.5) & (relative < 1.9)]
    has_room = min(x, plane.shape[1] - x) * spacing[1] > 1.5 * radius < min(y, plane.shape[0] - y) * spacing[0]
    is_clear = has_room and abs(around.mean()) < 0.05 and around.std() < 0.15
    return (
        Insert(x, y, radius, contrast) if is_round and is_clear and radius >= _SMALLEST_RADIUS * max(spacing) else None
    )


def find_inserts(plane: Array, spacing: tuple[float, ...], is_ct: bool) -> list[Insert]:
    values = plane[plane > -500] if is_ct else plane[~np.isnan(plane)]
    if values.size < 400:
        return []
    background = float(np.median(values))
    smooth = ndimage.gaussian_filter(np.nan_to_num(plane, nan=background), 1.0)
    noise = MAD_TO_SD * np.median(abs(values - background))
    labels, _ = ndimage.label(abs(smooth - background) > max(2 * noise, 0.005 * np.ptp(values)))
    sizes, inserts = np.bincount(labels.ravel()), []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        reach = max(side.stop - side.start for side in box)
        if sizes[number] >= max(np.pi * _SMALLEST_RADIUS**2, 0.3 * reach**2) and reach < 0.7 * min(plane.shape):
            top, left = (max(0, side.start - reach) for side in box)
            near = np.s_[top : box[0].stop + reach, left : box[1].stop + reach]
            if insert := _as_insert(smooth[near], labels[near] == number, background, spacing):
                inserts.append(insert._replace(x=insert.x + left, y=insert.y + top))
    return sorted(inserts, key=lambda insert: insert.contrast)


def total_cnr(plane: Array, insert: Insert, spacing: tuple[float, ...]) -> float:
    """The insert's contrast over the noise around it, in the mean of the slices."""
    relative = _distances(plane.shape, insert.x, insert.y, spacing) / insert.radius_mm
    around = plane[(relative > 1.5) & (relative < 1.9) & ~np.isnan(plane)]
    if not around.size:
        return 0.0
    return abs(insert.contrast) / float(around.std()) if around.std() else np.inf


def transfer_function(plane: Array, insert: Insert, spacing: tuple[float, ...]) -> tuple[Array, Array]:
    """Frequencies in 1/mm, up to the sampling frequency, and the TTF."""
    pixel = max(spacing)
    step, reach = pixel / _BINS_PER_PIXEL, min(0.9 * insert.radius_mm, 14 * pixel)
    offsets = _distances(plane.shape, insert.x, insert.y, spacing) - insert.radius_mm
    near = (abs(offsets) < reach) & ~np.isnan(plane)
    bins = ((offsets[near] + reach) / step).astype(int)
    counts = np.bincount(bins)
    places, levels = (np.bincount(bins, each[near])[counts > 0] / counts[counts > 0] for each in (offsets, plane))
    grid = np.arange(-reach, reach, step)
    middles = grid[1:] - step / 2
    # The taper leaves the edge alone and keeps the noise at the ends out.
    line_spread = np.diff(np.interp(grid, places, levels)) * np.clip(2.5 * (1 - abs(middles) / reach), 0, 1)
    frequency = np.linspace(0, 1 / pixel, 65)
    size = abs(np.exp(-2j * np.pi * np.outer(frequency, middles)) @ line_spread) / np.sinc(frequency * step) ** 2
    with np.errstate(invalid="ignore"):
        return frequency, size / size[0]


def half_frequency(frequency: Array, ttf: Array) -> float:
    below = np.flatnonzero(ttf < 0.5)
    return (
        float(np.interp(0.5, ttf[[below[0], below[0] - 1]], frequency[[below[0], below[0] - 1]]))
        if len(below)
        else np.nan
    )


def detectability(contrast: float, ttf: tuple[Array, Array], nps: tuple[Array, Array]) -> float:
    """d′ of a 5 mm disc, for the non-prewhitening observer with an eye filter."""
    edges = np.linspace(0, nps[0][-1], 257)
    f = (edges[1:] + edges[:-1]) / 2
    area = 2 * np.pi * f * edges[1]
    task = contrast * TASK_DIAMETER / 2 * special.j1(np.pi * TASK_DIAMETER * f) / f
    eye = f**1.5 * np.exp(-0.75 * (f / EYE_PEAK) ** 2)
    signal = (task * np.interp(f, *ttf) * eye) ** 2 * area
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(signal.sum() / np.sqrt(np.sum(signal * eye**2 * np.interp(f, *nps))))
