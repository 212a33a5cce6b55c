"""Copy an image's planes into the pool, and the result out of it."""

import numpy as np

from ctdenoise.kernels.jit import kernel
from ctdenoise.kernels.layout import Flags, Floats, Shape, Table, Tile
from ctdenoise.kernels.rows import row_at
from ctdenoise.kernels.simd import load_scalar, start_of, store_scalar


@kernel
def load(memory: Floats, table: Table, shape: Shape, tile: Tile, values: Floats, closed: Flags, first: int) -> None:
    z0, z1, y0, y1 = tile
    for z in range(z0, z1):
        for y in range(y0, y1):
            row, given = row_at(start_of(memory), table, shape, z, y), values[z - first, y]
            for x in range(shape[2]):
                store_scalar(row, x, given[x] + given[x] * np.float32(0))  # infinity becomes NaN
            if closed.size:
                flags = closed[z - first, y]
                for x in range(shape[2]):
                    store_scalar(row, x, np.float32(np.nan) if flags[x] else load_scalar(row, x))


@kernel
def unload(
    memory: Floats, table: Table, shape: Shape, tile: Tile, values: Floats, out: Floats, keep: float, first: int
) -> None:
    z0, z1, y0, y1 = tile
    for z in range(z0, z1):
        for y in range(y0, y1):
            row, given, result = (row_at(start_of(memory), table, shape, z, y), values[z - first, y], out[z - first, y])
            for x in range(shape[2]):
                value, before = load_scalar(row, x), given[x]
                result[x] = value + keep * (before - value) if value == value else before
