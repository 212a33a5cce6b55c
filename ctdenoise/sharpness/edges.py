"""Find short stretches of clean edge between air and soft tissue, and give each pixel its distance from the edge.

No pixel is interpolated. An edge runs across the grid at all angles, so together they sample its profile finely.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array

_HALF_WAY = -520.0  # HU
_REACH_MM, _REACH_PIXELS = 6.5, (7, 18)  # of a profile, to each side
_LENGTH = 0.7  # of a stretch to each side, over that reach
_PLATEAU = 0.55  # where it starts, over the reach
_TISSUE, AIR, LUNG = (-180.0, 260.0), (-1060.0, -940.0), (-940.0, -680.0)  # HU
_MOST_UNEVEN = 45.0  # HU, as an SD of the smoothed plateau
_MOST_IN_PLANE = 260


class Stretches(NamedTuple):
    """A row for each half of a stretch."""

    distances: Array  # of its pixels in mm, rising into the tissue. NaN for those that do not count
    values: Array
    outside: Array  # the two plateaus
    inside: Array
    steepness: Array  # per mm, of a step of 1. It is that of the other half, so that choosing by it favours no noise
    foot: Array  # the mean just outside the edge, which clothes and a blanket raise
    drift: Array  # how far the edge moves from one slice to the next, in mm

    def where(self, chosen: Array) -> "Stretches":
        return Stretches(*(each[chosen] for each in self))


def joined(parts: Iterable[Stretches]) -> Stretches:
    return Stretches(*map(np.concatenate, zip(*parts, strict=True)))


def reach_of(spacing: tuple[float, ...]) -> float:
    return float(np.clip(_REACH_MM, *np.multiply(_REACH_PIXELS, max(spacing))))


def _crossings(smooth: Array, spacing: tuple[float, ...], reach: float) -> Array:
    """About one for each length of a stretch. None at the border, or on the rim of a round field of view."""
    above = smooth > _HALF_WAY
    points = np.argwhere((above[:-1, :-1] != above[1:, :-1]) | (above[:-1, :-1] != above[:-1, 1:]))
    cells = (points * spacing / (1.2 * _LENGTH * reach)).astype(int)
    points = points[np.unique(cells[:, 0] * 2**20 + cells[:, 1], return_index=True)[1]]
    margin = np.ceil(1.25 * reach / np.array(spacing)) + 1
    is_clear = np.all((points >= margin) & (points < smooth.shape - margin), axis=1)
    if smooth.shape[0] == smooth.shape[1]:
        is_clear &= abs(np.hypot(*(points - (len(smooth) - 1) / 2).T) - len(smooth) / 2) > 0.6 * margin.max()
    return np.asarray(points[is_clear])


def _along(smooth: Array, places: Array, spacing: tuple[float, ...]) -> Array:
    """At places in mm, with y and x last."""
    from scipy import ndimage

    return np.asarray(ndimage.map_coordinates(smooth, np.moveaxis(places / spacing, -1, 0), order=1, cval=np.nan))


def _position(profiles: Array, steps: Array, level: Array) -> Array:
    """Where each profile, along its last axis, first rises through the level."""
    after = np.clip(np.argmax(profiles > level[..., None], axis=-1), 1, None)[..., None]
    low, high = (np.take_along_axis(profiles, after - k, -1)[..., 0] for k in (1, 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = (level - low) / (high - low)
    return np.where((share >= 0) & (share <= 1), steps[after[..., 0] - 1] + share * (steps[1] - steps[0]), np.nan)


def find_stretches(plane: Array, following: Array | None, spacing: tuple[float, ...]) -> Stretches:
    """Planes are in HU, with NaN for what is closed."""
    from scipy import ndimage

    reach = reach_of(spacing)
    # Smooth enough that neither noise nor the grid moves the edge.
    blur = partial(ndimage.gaussian_filter, sigma=0.15 * reach / np.array(spacing), truncate=3)
    smooth = blur(plane)
    points = _crossings(smooth, spacing, reach)
    centres, nudges = points * spacing, 0.15 * reach * np.eye(2)
    normals = _along(smooth, centres[:, None] + nudges, spacing) - _along(smooth, centres[:, None] - nudges, spacing)
    normals /= np.hypot(*normals.T)[:, None] + 1e-9
    tangents = normals[:, ::-1] * (1, -1)
    across, lengthwise = np.linspace(-reach, reach, 27), np.linspace(-1, 1, 7) * _LENGTH * reach
    places = (
        centres[:, None, None]
        + lengthwise[:, None, None] * tangents[:, None, None]
        + across[:, None] * normals[:, None, None]
    )
    profiles = _along(smooth, np.nan_to_num(places, nan=-1), spacing)
    air, tissue = profiles[..., across < -_PLATEAU * reach], profiles[..., across > _PLATEAU * reach]
    outside, inside = air.mean((1, 2)), tissue.mean((1, 2))
    level = (outside + inside)[:, None] / 2
    positions = _position(profiles, across, level)
    is_clean = (np.maximum(air.std((1, 2)), tissue.std((1, 2))) < _MOST_UNEVEN) & ~np.isnan(positions).any(1)
    is_clean &= (outside > AIR[0]) & (outside < LUNG[1]) & (inside > _TISSUE[0]) & (inside < _TISSUE[1])
    kept = np.flatnonzero(is_clean)
    kept = kept[:: max(1, -(-len(kept) // _MOST_IN_PLANE))]
    drift = np.zeros(len(kept))
    if following is not None:
        moved = _position(_along(blur(following), places[kept], spacing), across, level[kept]) - positions[kept]
        drift = np.sqrt(np.mean(np.nan_to_num(moved, nan=reach) ** 2, axis=1))

    powers = lengthwise[:, None] ** np.arange(3)
    bends = positions[kept] @ np.linalg.pinv(powers).T
    is_smooth = np.std(positions[kept] - bends @ powers.T, axis=1) < 0.012 * reach
    radius = np.ceil(1.25 * reach / np.array(spacing)).astype(int)
    offsets = np.argwhere(np.ones(2 * radius + 1, bool)) - radius
    offsets = offsets[np.hypot(*(offsets * spacing).T) < 1.25 * reach]
    values = plane[*np.moveaxis(points[kept, None] + offsets, -1, 0)]
    along, depth = (np.einsum("sk,pk->sp", each[kept], offsets * spacing) for each in (tangents, normals))
    start, slope, curve = bends.T[..., None]
    distances = (depth - start - slope * along - curve * along**2) / np.hypot(1, slope + 2 * curve * along)
    distances[(abs(along) > _LENGTH * reach) | (abs(distances) > reach) | np.isnan(values)] = np.nan
    shares = (values - outside[kept, None]) / (inside - outside)[kept, None]
    weights = np.nan_to_num(np.exp(-0.5 * (distances / (0.06 * reach)) ** 2))  # of the pixels on the rise itself
    # A region that was filled in has no values between the two.
    is_scanned = np.count_nonzero((shares > 0.15) & (shares < 0.75) & (weights > 0), axis=1) > 2
    is_foot, is_beneath = (
        (distances > -0.5 * reach) & (distances < -0.16 * reach),
        abs(distances - 0.32 * reach) < 0.14 * reach,
    )
    foot, beneath = (np.sum(values, 1, where=each) / np.maximum(each.sum(1), 1) for each in (is_foot, is_beneath))
    # Nor has it noise, as the tissue has.
    lowest = np.min(values, 1, where=is_foot, initial=np.inf)[:, None]
    is_filled = np.sum((values == lowest) & is_foot, 1) > 0.85 * is_foot.sum(1)
    is_scanned &= ~is_filled | (np.nanstd(np.where(distances > _PLATEAU * reach, values, np.nan), 1) < 1)
    # The shell of a table, or a garment, has a gap behind it.
    is_scanned &= beneath > inside[kept] - 100
    halves = []
    for is_own in (along < 0, along >= 0):
        moments = np.where(is_own, 0, weights * distances)
        steepness = np.nansum(moments * (shares - 0.5), 1) / (np.nansum(moments * distances, 1) + 1e-9)
        own = np.where(is_own, distances, np.nan).astype(np.float32)
        halves.append(Stretches(own, values, outside[kept], inside[kept], steepness, foot, drift))
    return joined(half.where(is_smooth & is_scanned) for half in halves)
