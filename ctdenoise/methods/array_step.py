"""One iteration of a method that is written in plain NumPy."""

from collections.abc import Callable

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import Floats, Table, ThreadScratch, Tile, band_height, pitch_of, tiles
from ctdenoise.methods.method import Scan
from ctdenoise.system.resources import Workers

_MOST_PLANES = 8  # that one call makes, so that its temporary arrays stay small
_ARRAYS = 16  # of a block's size, which the memory budget allows one call


class ArrayStep:
    """Calls `function` on blocks of the image, each with a margin of `reach` voxels on every side.

    The function gets a (z, y, x) float32 array, and returns one of the same shape, whose margin is dropped. A voxel's
    result must depend only on voxels within `reach` along each axis. Several threads call it at once.

    NaN marks a closed voxel: beyond the border, outside the mask or, in 2-D, in another slice. Closed voxels stay
    closed, and a voxel whose result is NaN keeps its value.
    """

    is_whole, shared_floats, reuse = False, 0, None

    def __init__(self, scan: Scan, function: Callable[[Floats], Array], reach: int) -> None:
        self._shape, self._function, self._reach = scan.shape, function, reach
        self.halo = 0 if scan.planar else reach
        self._planes = 1 if scan.planar else _MOST_PLANES
        inside = self._planes, band_height(scan.shape, scan.threads), scan.shape[2]
        self.scratch = ThreadScratch(_ARRAYS * int(np.prod(np.add(inside, 2 * reach))))

    def __call__(self, pool: Floats, old: Table, new: Table, z0: int, z1: int, workers: Workers) -> None:
        parts = [
            tile._replace(z0=z, z1=min(z + self._planes, tile.z1))
            for tile in tiles(self._shape, z0, z1, workers.count)
            for z in range(tile.z0, tile.z1, self._planes)
        ]
        workers.map(lambda tile: self._filter(pool, old, new, tile), parts)

    def _plane(self, pool: Floats, offset: int) -> Floats:
        _, rows, width = self._shape
        return pool[offset : offset + rows * pitch_of(width)].reshape(rows, -1)[:, :width]

    def _block(self, pool: Floats, old: Table, tile: Tile) -> Floats:
        (depth, rows, width), reach = self._shape, self._reach
        block = np.full(np.add((tile.z1 - tile.z0, tile.y1 - tile.y0, width), 2 * reach), np.nan, np.float32)
        top, bottom = max(0, tile.y0 - reach), min(rows, tile.y1 + reach)
        within = block[:, top - tile.y0 + reach : bottom - tile.y0 + reach, reach : reach + width]
        for z in range(max(0, tile.z0 - self.halo), min(depth, tile.z1 + self.halo)):
            within[z - tile.z0 + reach] = self._plane(pool, old[z])[top:bottom]
        return block

    def _filter(self, pool: Floats, old: Table, new: Table, tile: Tile) -> None:
        block = self._block(pool, old, tile)
        result = self._function(block)
        if result.shape != block.shape:
            raise ValueError(f"The step turned the shape {block.shape} into {result.shape}. It must keep the margin.")
        inside = tuple(slice(self._reach, size - self._reach) for size in block.shape)
        for z, after in enumerate(result[inside], tile.z0):
            before = self._plane(pool, old[z])[tile.y0 : tile.y1]
            self._plane(pool, new[z])[tile.y0 : tile.y1] = np.where(np.isnan(before) | np.isnan(after), before, after)
