"""Bring a mask or reference to an image's axis order, by their places in space."""

from dataclasses import replace
from itertools import product

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Header, Volume

_TOLERANCE = 0.05  # voxels, anywhere in the volume


def _axis_mapping(other: Header, grid: Header) -> tuple[list[int], list[bool]] | None:
    """For each of the grid's x, y and z: the other image's axis, and whether it runs backwards."""
    sizes, other_sizes = np.array(grid.shape[::-1]), np.array(other.shape[::-1])
    indices = np.linalg.solve(other.affine, grid.affine)[:3]
    if other.is_placed != grid.is_placed:  # axes with no orientation may be read as RAS or as LPS
        indices[:2] *= np.sign(indices[0, 0])
    axes = abs(indices[:, :3]).argmax(0).tolist()
    if sorted(axes) != [0, 1, 2] or np.any(other_sizes[axes] != sizes):
        return None
    flips = [bool(indices[axis, k] < 0) for k, axis in enumerate(axes)]
    corners = np.array(list(product((0, 1), repeat=3))) * (sizes - 1)
    found = (corners @ indices[:, :3].T + indices[:, 3])[:, axes]
    return (axes, flips) if np.all(abs(found - np.where(flips, sizes - 1 - corners, corners)) < _TOLERANCE) else None


def is_same_grid(other: Header, grid: Header) -> bool:
    """In any axis order."""
    return _axis_mapping(other, grid) is not None and other.gap == grid.gap


def is_same_order(other: Header, grid: Header) -> bool:
    return _axis_mapping(other, grid) == ([0, 1, 2], [False] * 3) and other.gap == grid.gap


def check_grid(other: Header, grid: Header, name: object, grid_name: object) -> tuple[list[int], list[bool]]:
    mapping = _axis_mapping(other, grid)
    if mapping is None or other.times not in (1, grid.times) or other.gap != grid.gap:
        hint = " Converters differ on tilted slices; `filter --strength 0` converts them to this grid."
        raise InputError(
            f"{name} and {grid_name} are on different grids. Resample one to the other first."
            + f"{hint if grid.is_tilted else ''}\n"
            + "\n".join(
                f"  {label}: {header.describe_grid()}"
                + (f", {header.times} time points" if header.times > 1 else "")
                + (f"; {header.gap}" if header.gap else "")
                for label, header in ((name, other), (grid_name, grid))
            )
        )
    return mapping


def in_axis_order_of(other: Source, grid: Header, name: object, grid_name: object) -> Source:
    """`other` itself when its order is the same; otherwise a turned copy in memory."""
    axes, flips = check_grid(other.header, grid, name, grid_name)
    if is_same_order(other.header, grid):
        return other
    data = other.volume().data.reshape(other.header.times, *other.header.shape)
    turned = np.flip(data.transpose(0, *(3 - axis for axis in axes[::-1])), tuple(3 - k for k in range(3) if flips[k]))
    header = replace(grid, times=other.header.times, modality=other.header.modality, padding=None)
    return ArraySource(Volume(np.ascontiguousarray(turned), header))
