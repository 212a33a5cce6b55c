"""Decide how a mask that is not on the image's grid belongs on it."""

from itertools import product

import numpy as np

from ctdenoise.formats.align import check_grid, is_same_grid
from ctdenoise.formats.resampling import PackedMask, mask_planes_of, resample_mask
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header, Matrix


def _flips_of_conversion(mask: Header, grid: Header) -> list[bool] | None:
    """Which axes run backwards, in a mask that was drawn on a conversion of tilted slices; None for any other.

    dcm2niix keeps such voxels but only approximates the shear, and programs built on ITK drop it. Both keep one
    corner and the axis that the gantry tilts about, which together tell the order of the voxels.
    """
    if not grid.is_tilted or mask.shape != grid.shape:
        return None
    own, last = mask.affine[:3, :3], np.array(grid.shape[::-1]) - 1
    for flips in map(np.array, product((False, True), repeat=3)):
        turn = np.diag([*np.where(flips, -1.0, 1.0), 1.0])
        turn[:3, 3] = flips * last
        affine = grid.affine @ turn
        lengths = np.linalg.norm(affine[:3, :3], axis=0)
        errors = np.linalg.norm(own - affine[:3, :3], axis=0) / lengths
        shares_corner = np.linalg.norm(mask.affine[:3, 3] - affine[:3, 3]) < 0.05 * lengths.min()
        if shares_corner and errors[:2].min() < 1e-3 and errors.max() < 1.5 * np.radians(grid.tilt):
            return list(flips)
    return None


def _error_of_straightening(mask: Header, grid: Header) -> Matrix | None:
    """How far off dcm2niix's straightened copy of tilted slices (NAME_Tilt_1) lies, where its header is wrong.

    It adds rows, and for one sign of tilt moves the origin back along the matrix's second row, not its second column.
    """
    added = mask.shape[1] - grid.shape[1]
    if not grid.is_tilted or added <= 0 or mask.shape[::2] != grid.shape[::2]:
        return None
    axes = mask.affine[:3, :3]
    mistaken = added * axes[1] * (1, 1, -1)  # that row in NIfTI's frame, as a step in ours
    corners = np.array(list(product((0, 1), repeat=3))) * (np.array(grid.shape[::-1]) - 1)
    places = corners @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    is_mistaken = np.linalg.norm(mask.affine[:3, 3] + mistaken - places, axis=1).min() < 0.05 * min(grid.spacing)
    return added * axes[:, 1] - mistaken if is_mistaken else None


def _turned(mask: Source, grid: Header, axes: list[int], flips: list[bool], *notes: str) -> Source:
    """For each of the grid's x, y and z: the mask's axis, and whether it runs backwards."""
    planes = []
    order, backwards = [2 - axis for axis in axes[::-1]], tuple(2 - k for k in range(3) if flips[k])
    for time in range(mask.header.times):
        bits, through = mask_planes_of(mask, time).bits, order[0]
        flags: Array
        for z in range(grid.shape[0])[:: -1 if flips[2] else 1]:
            if through == 2:
                flags = bits[:, :, z >> 3, None] >> (7 - (z & 7)) & 1
            else:
                flags = np.unpackbits(bits.take([z], through), axis=-1, count=mask.header.shape[2])
            planes.append(np.packbits(np.flip(flags.transpose(order), backwards)[0], axis=-1))
    return PackedMask(np.array(planes), grid, notes)


def mask_on_grid(mask: Source, grid: Header, name: object, is_spacing_given: bool) -> Source:
    """A given spacing stretches each file about its own corner, after which their places say nothing."""
    header = mask.header
    has_places = header.is_placed and grid.is_placed
    if header.times not in (1, grid.times):
        check_grid(header, grid, name, "the input")
    if is_same_grid(header, grid):
        return _turned(mask, grid, *check_grid(header, grid, name, "the input"))
    if not has_places and header.shape == grid.shape and np.allclose(header.spacing, grid.spacing, 1e-3, 0):
        note = "It or the image has no place in space, so they are matched voxel for voxel."
        return _turned(mask, grid, [0, 1, 2], [False] * 3, note)
    if is_spacing_given or not has_places:
        check_grid(header, grid, name, "the input")
    if flips := _flips_of_conversion(header, grid):
        note = "Its header only approximates the image's tilt, as converters do. They are matched voxel for voxel."
        return _turned(mask, grid, [0, 1, 2], flips, note)
    times = (mask_planes_of(mask, time) for time in range(header.times))
    note = "It is on another grid, and was placed on the image's by geometry, nearest neighbour."
    if (error := _error_of_straightening(header, grid)) is not None:
        times = (mask_planes._replace(origins=mask_planes.origins - error) for mask_planes in times)
        note += f" Its origin is {np.linalg.norm(error):.1f} mm off, as dcm2niix can leave it, and was mended."
    return resample_mask(times, grid, name, header.describe_grid(), [note])
