"""How planes lie in memory, and how they are cut into tiles.

All planes live in one flat float32 pool. A state of the image is a table with each plane's offset, so a volume
can stream through a pool far smaller than itself. NaN marks a closed voxel: outside the mask, padding, the gap
at each row's end, and the row at `CLOSED_ROW`, which stands for every row beyond the border.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ctdenoise.kernels.cpu import HAS_AVX512
from ctdenoise.system.resources import Workers

Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Table = NDArray[np.int64]
Shape = tuple[int, int, int]

# Floats in a vector. Two AVX2 registers for each would leave too few for the tensor's components.
LANES = 16 if HAS_AVX512 else 8
_CACHE_LINE = 16  # floats
CLOSED_ROW = LANES
AHEAD = 1024  # how many values ahead a loop asks for its memory
_STAGGER = 21 * _CACHE_LINE  # keeps a voxel and its neighbours along z out of one cache set
_TILE_VOXELS = 96 * 512
_FEWEST_ROWS = 8


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def pitch_of(width: int) -> int:
    return whole_vectors(width + 1)


def aligned_floats(count: int) -> Floats:
    """Zeros that start on a cache line."""
    memory = np.zeros(count + _CACHE_LINE, np.float32)
    skip = -memory.ctypes.data % (4 * _CACHE_LINE) // 4
    return memory[skip : skip + count]


def as_input(values: NDArray[np.floating]) -> Floats:
    """One layout and flag for every caller, so that one compiled version serves."""
    with np.errstate(over="ignore"):
        view = np.ascontiguousarray(values, np.float32).view()
    view.flags.writeable = False
    return view


class PlanePool:
    """Room for `capacity` planes."""

    def __init__(self, shape: Shape, capacity: int, workers: Workers) -> None:
        _, self._rows, self._width = shape
        self._pitch = pitch_of(self._width)
        area = self._rows * self._pitch
        self._size = area + _STAGGER
        first = CLOSED_ROW + self._pitch
        self.memory = aligned_floats(first + capacity * self._size + LANES)
        self.memory[:first] = np.nan
        slots = self.memory[first:-LANES].reshape(capacity, -1)
        self._planes = slots[:, :area].reshape(capacity, self._rows, -1)
        # This is the first touch of each page, which is slow enough to share out.
        workers.map(
            lambda part: part[..., self._width :].fill(np.nan),
            np.array_split(self._planes, workers.count, axis=1 if capacity < 4 * workers.count else 0),
        )
        slots[:, area:] = np.nan
        self._first = first
        self._free = [first + slot * self._size for slot in reversed(range(capacity))]

    def take(self, count: int) -> list[int]:
        """Offsets of free planes, the last used first, since those are still in the CPU's cache."""
        return [self._free.pop() for _ in range(count)]

    def release(self, offsets: Table) -> None:
        self._free += offsets.tolist()

    def plane(self, offset: int) -> Floats:
        return self._planes[(offset - self._first) // self._size, :, : self._width]


class Tile(NamedTuple):
    z0: int
    z1: int
    y0: int
    y1: int


def band_height(shape: Shape, threads: int) -> int:
    """Rows in a tile: few enough for the CPU's cache and for every thread to have one."""
    _, rows, width = shape
    bands = -(-rows // max(32, _TILE_VOXELS // width))
    bands = -(-bands // threads) * threads
    return max(_FEWEST_ROWS, -(-rows // bands))


def tiles(shape: Shape, z0: int, z1: int, threads: int) -> list[Tile]:
    height = band_height(shape, threads)
    tops = range(0, shape[1], height)
    depth = -(-(z1 - z0) // -(-threads // len(tops)))
    return [Tile(z, min(z + depth, z1), y, min(y + height, shape[1])) for z in range(z0, z1, depth) for y in tops]


class ThreadScratch:
    """One buffer for each thread."""

    def __init__(self, floats: int) -> None:
        self.floats = floats
        self._local = threading.local()

    def get(self) -> Floats:
        if not hasattr(self._local, "buffer"):
            self._local.buffer = aligned_floats(self.floats)
        return self._local.buffer


class ReusedData(NamedTuple):
    """What an iteration leaves for later ones, apart from the image."""

    memory: Floats
    table: Table  # where each plane's part starts


NO_REUSED_DATA = ReusedData(np.zeros(0, np.float32), np.zeros(0, np.int64))


class ReuseSchedule(NamedTuple):
    """Iterations in groups, of which the first keeps some of its work for the later ones."""

    every: int  # iterations in a group
    floats: int  # kept for each plane
    halo: int  # of a later iteration, in the image
    kept_halo: int  # and in what is kept
    # Each is called like a step, and then with the two parts of a `ReusedData`.
    first: Callable[..., None]
    later: Callable[..., None]


class Step(Protocol):
    """One iteration of a filter."""

    @property
    def halo(self) -> int:
        """Planes on each side that an output plane depends on."""

    @property
    def scratch(self) -> ThreadScratch: ...

    @property
    def shared_floats(self) -> int:
        """What it holds beside the pool and each thread's scratch."""

    @property
    def is_whole(self) -> bool:
        """It must have all planes at once."""

    @property
    def reuse(self) -> ReuseSchedule | None: ...

    def __call__(self, pool: Floats, old: Table, new: Table, z0: int, z1: int, workers: Workers) -> None: ...


def run_tiles(
    kernel: Callable[..., None],
    shape: Shape,
    scratch: ThreadScratch,
    arguments: tuple[object, ...],
    pool: Floats,
    old: Table,
    new: Table,
    z0: int,
    z1: int,
    workers: Workers,
    *kept: Floats | Table,
) -> None:
    workers.map(
        lambda tile: kernel(pool, old, new, shape, tuple(tile), scratch.get(), *kept, *arguments),
        tiles(shape, z0, z1, workers.count),
    )


class TiledStep:
    """A step whose kernel takes (pool, old, new, shape, tile, scratch, *arguments)."""

    is_whole, shared_floats = False, 0
    reuse: ReuseSchedule | None = None
    # Compiles routines that the kernel reaches late, while another process starts on the kernel itself.
    compile_parts: Callable[[], None] | None = None

    def __init__(self, kernel: Callable[..., None], shape: Shape, halo: int, scratch: int, *arguments: object) -> None:
        self.halo, self.scratch = halo, ThreadScratch(scratch)
        self._kernel, self._shape, self._arguments = kernel, shape, arguments

    def __call__(self, pool: Floats, old: Table, new: Table, z0: int, z1: int, workers: Workers) -> None:
        run_tiles(self._kernel, self._shape, self.scratch, self._arguments, pool, old, new, z0, z1, workers)
