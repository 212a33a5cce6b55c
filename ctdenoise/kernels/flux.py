"""The conservative update u + τ div(D ∇u).

The flux through a face is the mean of D ∇u in its two voxels. Along the face's own axis, a share 1 − blend of
the derivative is the difference across the face, and the rest is central. Every blend is stable under Eq. (10).
Each voxel gives its faces two terms: half of the conductance, and half of the central flux.
"""

from typing import NamedTuple

import numpy as np

from ctdenoise.kernels.eigen import EDGE, tensor_2d, tensor_3d
from ctdenoise.kernels.jit import inline, routine
from ctdenoise.kernels.layout import AHEAD, LANES
from ctdenoise.kernels.simd import BACK_1, Row, Vec, or_zero, prefetch, slide, splat

Axes = tuple[float, float, float]  # z, y, x
SPATIAL, PLANAR, ISOTROPIC = range(3)


class Stencil(NamedTuple):
    slope: Axes  # from a difference over two voxels to a derivative
    compact: Axes
    central: Axes
    blend: Axes


class Rows(NamedTuple):
    own: Row
    up: Row
    down: Row
    below: Row
    above: Row
    last: Row  # in turn: the two y terms of the row before, and the flux through the west face
    pending: Row  # in turn: the change so far, and the two z terms of the plane before
    out: Row  # where the row below goes, now that it is complete


@inline
def _face(conductance: Vec, rise: Vec, central: Vec) -> Vec:
    return or_zero(conductance * rise + central)


@inline
def _advance(kind: int, block: Row, rows: Rows, stencil: Stencil, pitch: int, x0: int, count: int) -> None:
    own, up, down, below, above, last, pending, out = rows
    (sz, sy, sx), (kz, ky, kx), (cz, cy, cx), (bz, by, bx) = stencil
    carried = last + 3 * pitch
    x_conductance, x_flux = carried[0], carried[LANES]
    before, u = own[x0 - LANES], own[x0]
    for x in range(x0, x0 + count, LANES):
        b, p, t, after = block + (x - x0), pending + 3 * x, last + 3 * x, own[x + LANES]
        if kind == SPATIAL:
            xx, xy, yy, xz, yz, zz = tensor_3d(b)
        elif kind == PLANAR:
            xx, xy, yy, xz, yz, zz = tensor_2d(b)
        else:
            xx = yy = zz = b[EDGE]
            xy = xz = yz = splat(0.0)
        from_west, from_north, from_below = u - slide(before, u, BACK_1), u - up[x], u - below[x]
        gx = (or_zero(slide(u, after, 1) - u) + or_zero(from_west)) * sx
        gy = (or_zero(down[x] - u) + or_zero(from_north)) * sy
        along_x, along_y = bx * xx * gx + xy * gy, by * yy * gy + xy * gx
        floor = splat(0.0)
        if kind != PLANAR:
            prefetch(out, x + AHEAD)
            gz = (or_zero(above[x] - u) + or_zero(from_below)) * sz
            along_x, along_y = along_x + xz * gz, along_y + yz * gz
            conductance, flux = kz * zz, cz * (bz * zz * gz + xz * gx + yz * gy)
            floor = _face(p[LANES] + conductance, from_below, p[2 * LANES] + flux)
            out[x] = below[x] + (p[0] + floor)
            p[LANES], p[2 * LANES] = conductance, flux
        conductance, flux = ky * yy, cy * along_y
        north = _face(t[0] + conductance, from_north, t[LANES] + flux)
        t[0], t[LANES] = conductance, flux
        p[-3 * pitch] += north
        conductance, flux = kx * xx, cx * along_x
        west = _face(
            slide(x_conductance, conductance, BACK_1) + conductance, from_west, slide(x_flux, flux, BACK_1) + flux
        )
        x_conductance, x_flux = conductance, flux
        before, u = u, after
        t[2 * LANES], p[0] = west, -(north + floor) - west
    carried[0], carried[LANES] = x_conductance, x_flux


@routine
def advance(kind: int, block: Row, rows: Rows, stencil: Stencil, pitch: int, x0: int, count: int) -> None:
    """Add the fluxes between a block's voxels and those before them in x, y and z."""
    # The compiler makes a loop for each kind.
    if kind == SPATIAL:
        _advance(np.int64(SPATIAL), block, rows, stencil, pitch, x0, count)
    elif kind == PLANAR:
        _advance(np.int64(PLANAR), block, rows, stencil, pitch, x0, count)
    else:
        _advance(np.int64(ISOTROPIC), block, rows, stencil, pitch, x0, count)


@routine
def add_east_faces(last: Row, pending: Row, width: int) -> None:
    faces = last + 2 * LANES
    own = faces[0]
    for x in range(0, width, LANES):
        after = faces[3 * (x + LANES)]
        pending[3 * x] += slide(own, after, 1)
        own = after


@routine
def finish_row(own: Row, pending: Row, out: Row, width: int) -> None:
    """For a plane with none above it."""
    for x in range(0, width, LANES):
        out[x] = own[x] + pending[3 * x]
