"""The conservative update u + τ div(D ∇u).

The flux through a face is the mean of D ∇u in its two voxels. Along the face's own axis, a share 1 − blend of
the derivative is the difference across the face, and the rest is central. Every blend is stable under Eq. (10).
On a sharp slanted edge the two derivatives disagree, and a share of its whole contrast would leak through it. So the
blend rises to 1 where the gradient is far steeper than noise makes it. An edge that is sharper than the pixels has no
exact direction either, so at still steeper gradients all diffusion slows.
Each voxel gives its faces two terms: half of the conductance, and half of the central flux.
"""

from typing import NamedTuple

from ctdenoise.kernels.eigen import EDGE, tensor_2d, tensor_3d
from ctdenoise.kernels.jit import cached_routine, inline
from ctdenoise.kernels.layout import AHEAD, CLOSED_ROW, LANES, Shape, Table
from ctdenoise.kernels.rows import row_at
from ctdenoise.kernels.simd import (
    BACK_1,
    PACKED_ONE,
    Row,
    Vec,
    high_half,
    lesser,
    low_half,
    nan_to_zero,
    pack_halves,
    prefetch,
    slide,
    splat,
)

_BRAKE = 1 / 16  # so that diffusion halves at twice the gradient at which the compact share does
Axes = tuple[float, float, float]  # z, y, x
# The axes among which D has a direction: three, two, or none if it is a number. A tuple's length is part of its
# type, so Numba compiles a loop for each length when it is first needed, and leaves out the other branches.
Steered = tuple[int, ...]


class FluxStencil(NamedTuple):
    slope: Axes  # from a difference over two voxels to a derivative
    compact: Axes
    central: Axes
    compact_share: Axes  # 1 − blend
    over_steep: float  # over the derivative at which that share halves; 0 for never


class FluxRows(NamedTuple):
    own: Row
    up: Row
    down: Row
    below: Row
    above: Row
    last: Row  # in turn: the two y terms of the row before, and the flux through the west face
    pending: Row  # in turn: the change so far, and the two z terms of the plane before
    out: Row  # where the row below goes, now that it is complete


@cached_routine
def rows_around(
    pool: Row, old: Table, shape: Shape, z: int, y: int, planar: bool, last: Row, pending: Row, out: Row
) -> FluxRows:
    return FluxRows(
        row_at(pool, old, shape, z, y),
        row_at(pool, old, shape, z, y - 1),
        row_at(pool, old, shape, z, y + 1),
        pool + CLOSED_ROW if planar else row_at(pool, old, shape, z - 1, y),
        pool + CLOSED_ROW if planar else row_at(pool, old, shape, z + 1, y),
        last,
        pending,
        out,
    )


@inline
def _face(conductance: Vec, rise: Vec, central: Vec) -> Vec:
    return nan_to_zero(conductance * rise + central)


@cached_routine
def add_fluxes(
    steered: Steered,
    block: Row | None,
    kept: Row | None,
    rows: FluxRows,
    stencil: FluxStencil,
    pitch: int,
    x0: int,
    count: int,
) -> None:
    """Add the fluxes between some voxels of a row and those before them in x, y and z.

    D comes either from the `block` that it was just computed in, or from a row that `store_tensor` wrote.
    """
    own, up, down, below, above, last, pending, out = rows
    (sz, sy, sx), (kz, ky, kx), (cz, cy, cx), (qz, qy, qx), over_steep = stencil
    carried = last + 3 * pitch
    x_conductance, x_flux = carried[0], carried[LANES]
    before, u = own[x0 - LANES], own[x0]
    for x in range(x0, x0 + count, LANES):
        p, t, after = pending + 3 * x, last + 3 * x, own[x + LANES]
        xy = xz = yz = zz = splat(0.0)
        if block is not None:
            b = block + (x - x0)
            if len(steered) == 3:
                xx, xy, yy, xz, yz, zz = tensor_3d(b)
            elif len(steered) == 2:
                xx, xy, yy = tensor_2d(b)
            else:
                xx = yy = zz = b[EDGE]
        if kept is not None:
            k = kept + max(1, len(steered)) * x
            prefetch(k, AHEAD)
            prefetch(above, x + AHEAD)
            if len(steered) == 3:
                prefetch(k, AHEAD + 2 * LANES)
                xx, yy, zz = high_half(k[0]), high_half(k[LANES]), high_half(k[2 * LANES])
                xy, yz, xz = low_half(k[0]), low_half(k[LANES]), low_half(k[2 * LANES])
            elif len(steered) == 2:
                xx, xy, yy = high_half(k[0]), low_half(k[0]), k[LANES]
            else:
                xx = yy = zz = k[0]
        from_west, from_north, from_below = u - slide(before, u, BACK_1), u - up[x], u - below[x]
        gx = (nan_to_zero(slide(u, after, 1) - u) + nan_to_zero(from_west)) * sx
        gy = (nan_to_zero(down[x] - u) + nan_to_zero(from_north)) * sy
        gz = floor = splat(0.0)
        if len(steered) != 2:
            gz = (nan_to_zero(above[x] - u) + nan_to_zero(from_below)) * sz
        steep_x, steep_y, steep_z = gx * over_steep, gy * over_steep, gz * over_steep
        steep = lesser(1e-9 + steep_x * steep_x + steep_y * steep_y + steep_z * steep_z, 1e6)
        compact = 1.0 / (1.0 + steep * steep)
        slow = 1.0 / (1.0 + steep * steep * _BRAKE)
        along_x, along_y = (1.0 - qx * compact) * xx * gx + xy * gy, (1.0 - qy * compact) * yy * gy + xy * gx
        if len(steered) != 2:
            prefetch(out, x + AHEAD)
            along_x, along_y = along_x + xz * gz, along_y + yz * gz
            conductance, flux = (
                kz * compact * slow * zz,
                cz * slow * ((1.0 - qz * compact) * zz * gz + xz * gx + yz * gy),
            )
            floor = _face(p[LANES] + conductance, from_below, p[2 * LANES] + flux)
            out[x] = below[x] + (p[0] + floor)
            p[LANES], p[2 * LANES] = conductance, flux
        conductance, flux = ky * compact * slow * yy, cy * slow * along_y
        north = _face(t[0] + conductance, from_north, t[LANES] + flux)
        t[0], t[LANES] = conductance, flux
        p[-3 * pitch] += north
        conductance, flux = kx * compact * slow * xx, cx * slow * along_x
        west = _face(
            slide(x_conductance, conductance, BACK_1) + conductance, from_west, slide(x_flux, flux, BACK_1) + flux
        )
        x_conductance, x_flux = conductance, flux
        before, u = u, after
        t[2 * LANES], p[0] = west, -(north + floor) - west
    carried[0], carried[LANES] = x_conductance, x_flux


@cached_routine
def store_tensor(steered: Steered, block: Row, kept: Row, x0: int, count: int) -> None:
    """Store a block's D times `PACKED_ONE`. Later steps wait for memory, so its components go two to a float."""
    for x in range(0, count, LANES):
        b, k = block + x, kept + max(1, len(steered)) * (x0 + x)
        if len(steered) == 3:
            xx, xy, yy, xz, yz, zz = tensor_3d(b)
            k[0], k[LANES], k[2 * LANES] = pack_halves(xx, xy), pack_halves(yy, yz), pack_halves(zz, xz)
        elif len(steered) == 2:
            xx, xy, yy = tensor_2d(b)
            k[0], k[LANES] = pack_halves(xx, xy), yy * PACKED_ONE
        else:
            k[0] = b[EDGE] * PACKED_ONE


@cached_routine
def add_east_faces(last: Row, pending: Row, width: int) -> None:
    faces = last + 2 * LANES
    own = faces[0]
    for x in range(0, width, LANES):
        after = faces[3 * (x + LANES)]
        pending[3 * x] += slide(own, after, 1)
        own = after


@cached_routine
def finish_row(own: Row, pending: Row, out: Row, width: int) -> None:
    """For a plane with none above it."""
    for x in range(0, width, LANES):
        out[x] = own[x] + pending[3 * x]
