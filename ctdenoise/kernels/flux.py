"""The conservative update u + τ div(D ∇u).

The flux through a face is the mean of D ∇u in its two voxels. Along the face's own axis, a share 1 − blend of
the derivative is the difference across the face, and the rest is central. Every blend is stable under Eq. (10).
"""

from ctdenoise.kernels.eigen import XX, XY, XZ, YY, YZ, ZZ
from ctdenoise.kernels.jit import inline, routine
from ctdenoise.kernels.layout import AHEAD, LANES, Floats
from ctdenoise.kernels.simd import Row, Vec, or_zero, prefetch


@routine
def voxel_terms(
    tensor: Row, gradient: Row, compact: Floats, central: Floats, blend: Floats, out: Row, pitch: int, count: int
) -> None:
    """Six rows: for x, y and z, the voxel's half of the face's conductance and of its central flux."""
    kz, ky, kx = compact[0], compact[1], compact[2]
    cz, cy, cx = central[0], central[1], central[2]
    bz, by, bx = blend[0], blend[1], blend[2]
    for x in range(0, count, LANES):
        d, o = tensor + x, out + x
        gx, gy, gz = gradient[x], gradient[pitch + x], gradient[2 * pitch + x]
        xx, xy, yy, xz, yz, zz = d[XX], d[XY], d[YY], d[XZ], d[YZ], d[ZZ]
        o[0], o[pitch] = kx * xx, cx * (bx * xx * gx + xy * gy + xz * gz)
        o[2 * pitch], o[3 * pitch] = ky * yy, cy * (by * yy * gy + xy * gx + yz * gz)
        o[4 * pitch], o[5 * pitch] = kz * zz, cz * (bz * zz * gz + xz * gx + yz * gy)


@inline
def _face(conductance: Vec, rise: Vec, central: Vec) -> Vec:
    return or_zero(conductance * rise + central)


@routine
def advance_row(
    own: Row, up: Row, below: Row, terms: Row, last: Row, pending: Row, out: Row, pitch: int, width: int
) -> None:
    """Add the fluxes between this row and those before it in y and z, and finish the row below into `out`.

    `last` holds the y terms of the row before. `pending` holds three rows for each y: the change so far, and
    the z terms of the plane before.
    """
    for x in range(0, width, LANES):
        t, p, u = terms + x, pending + x, own[x]
        prefetch(out, x + AHEAD)
        east = _face(t[0] + t[1], own[x + 1] - u, t[pitch] + t[pitch + 1])
        west = _face(t[-1] + t[0], u - own[x - 1], t[pitch - 1] + t[pitch])
        north = _face(last[x] + t[2 * pitch], u - up[x], last[pitch + x] + t[3 * pitch])
        floor = _face(p[pitch] + t[4 * pitch], u - below[x], p[2 * pitch] + t[5 * pitch])
        out[x] = below[x] + (p[0] + floor)
        p[0] = (east - west) - north - floor
        p[-3 * pitch] += north
        last[x], last[pitch + x] = t[2 * pitch], t[3 * pitch]
        p[pitch], p[2 * pitch] = t[4 * pitch], t[5 * pitch]


@routine
def finish_row(own: Row, pending: Row, out: Row, width: int) -> None:
    """For a plane with none above it."""
    for x in range(0, width, LANES):
        out[x] = own[x] + pending[x]
