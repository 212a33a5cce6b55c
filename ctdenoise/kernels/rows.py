"""Finding rows in the pool, and their borders."""

import numpy as np

from ctdenoise.kernels.jit import inline, routine
from ctdenoise.kernels.layout import CLOSED_ROW, LANES, Shape, Table
from ctdenoise.kernels.simd import Row, load_scalar, store_scalar


@inline
def pool_pitch(shape: Shape) -> int:
    return (shape[2] + LANES) // LANES * LANES


@inline
def row_at(pool: Row, table: Table, shape: Shape, z: int, y: int) -> Row:
    """Row y of plane z; a closed row beyond the border."""
    if 0 <= z < shape[0] and 0 <= y < shape[1]:
        return pool + (table[z] + y * pool_pitch(shape))
    return pool + CLOSED_ROW


@inline
def mirrored(index: int, size: int) -> int:
    """Reflect at the faces: ... 1 0 | 0 1 ... size−1 | size−1 ..."""
    while index < 0 or index >= size:
        index = -1 - index if index < 0 else 2 * size - 1 - index
    return index


@routine
def mirror_ends(row: Row, width: int, radius: int) -> None:
    for k in range(radius):
        store_scalar(row, -1 - k, load_scalar(row, mirrored(-1 - k, width)))
        store_scalar(row, width + k, load_scalar(row, mirrored(width + k, width)))


@routine
def interpolate(near: Row, far: Row, share: float, out: Row, count: int) -> None:
    for x in range(0, count, LANES):
        out[x] = near[x] + share * (far[x] - near[x])


@inline
def close_ends(row: Row, width: int) -> None:
    """For scratch rows only: it writes a whole vector on each side."""
    row[-LANES] = np.nan
    row[width] = np.nan
