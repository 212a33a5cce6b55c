"""Lay a mask on another grid in the same space: each voxel takes the value of the mask's nearest."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.formats.segments import FLAGS
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header, Matrix

_HAIR = 1e-4  # of a voxel, so that rounding does not decide a tie


class MaskPlanes(NamedTuple):
    """Parallel planes of flags. They need not be evenly spaced, nor stacked straight."""

    bits: Array  # (plane, row, column), packed along the columns
    width: int
    origins: Matrix  # each plane's first voxel, in mm
    axes: Matrix  # the step to the next column, and to the next row
    step: float  # the thickness that a plane stands for

    @property
    def normal(self) -> Matrix:
        return unit_normal(self.axes)


def unit_normal(axes: Matrix) -> Matrix:
    return np.asarray(np.cross(*axes) / np.linalg.norm(np.cross(*axes)))


def pack_bits(planes: Iterable[Array]) -> Array:
    return np.array([np.packbits(plane, axis=-1) for plane in planes])


def mask_planes_of(mask: Source, time: int) -> MaskPlanes:
    header = mask.header
    bits = pack_bits(abs(mask.read(z, z + 1, time)[0]) > 0 for z in range(header.shape[0]))
    step = max([header.spacing[0], *(run.step for run in header.runs if run.z1 - run.z0 > 2)])
    return MaskPlanes(bits, header.shape[2], header.origins, header.affine[:3, :2].T, step)


class PackedMask(Source):
    def __init__(self, bits: Array, grid: Header, notes: Sequence[str]) -> None:
        plain = Header(grid.shape, grid.spacing, grid.affine, FLAGS, len(bits) // grid.shape[0], warnings=tuple(notes))
        super().__init__(
            replace(plain, runs=grid.runs, gap=grid.gap, positions=grid.positions, is_placed=grid.is_placed)
        )
        self._bits = bits

    def _stored(self, first: int, end: int) -> Array:
        return np.unpackbits(self._bits[first:end], axis=-1, count=self.header.shape[2])


def _sample(mask_planes: MaskPlanes, grid: Header, origin: Matrix) -> Array:
    """The flags of the grid's plane that begins at `origin`."""
    to_sheets = np.linalg.inv(np.array([*mask_planes.axes, mask_planes.normal]).T)  # to column, row and height
    starts = mask_planes.origins @ to_sheets.T
    corners = np.array([(x, y, 1) for x in (0, grid.shape[2] - 1) for y in (0, grid.shape[1] - 1)])
    heights = corners @ (to_sheets[2] @ np.c_[grid.affine[:3, :2], origin])
    if heights.min() > starts[:, 2].max() + mask_planes.step or heights.max() < starts[:, 2].min() - mask_planes.step:
        return np.zeros(grid.shape[1:], bool)  # most planes miss a small segment
    order = np.argsort(starts[:, 2])
    y, x = np.ogrid[: grid.shape[1], : grid.shape[2]]
    column, row, height = (a * x + b * y + c for a, b, c in to_sheets @ np.c_[grid.affine[:3, :2], origin])
    borders = (starts[order[1:], 2] + starts[order[:-1], 2]) / 2
    nearest = order[np.searchsorted(borders, height + _HAIR * mask_planes.step)]
    column, row = (np.floor(at - starts[nearest, k] + 0.5 + _HAIR).astype(int) for k, at in enumerate((column, row)))
    inside = abs(height - starts[nearest, 2] + _HAIR * mask_planes.step) <= mask_planes.step / 2
    # Rounded positions leave slivers between neighbouring planes.
    is_between = (height > starts[:, 2].min()) & (height < starts[:, 2].max())
    inside |= is_between & (abs(height - starts[nearest, 2]) <= 0.51 * mask_planes.step)
    inside &= (column >= 0) & (column < mask_planes.width) & (row >= 0) & (row < mask_planes.bits.shape[1])
    column = column[inside]
    flags = np.zeros(grid.shape[1:], bool)
    flags[inside] = mask_planes.bits[nearest[inside], row[inside], column >> 3] >> (7 - (column & 7)) & 1
    return flags


def resample_mask(
    times: Iterable[MaskPlanes], grid: Header, name: object, where: str, notes: Sequence[str] = ()
) -> Source:
    """`where` describes the mask's own place, for the error."""
    bits = pack_bits(_sample(mask_planes, grid, origin) for mask_planes in times for origin in grid.origins)
    if not bits.any():
        raise InputError(
            f"The region of {name} does not overlap the image, or is empty. Check that it was drawn on this scan.\n"
            f"  {name}: {where}\n  the image: {grid.describe_grid()}"
        )
    return PackedMask(bits, grid, notes)
