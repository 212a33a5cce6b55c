"""Run a filter's iterations over a volume, a slab at a time.

Each iteration trails the one before it by the step's halo and keeps only the planes that the next one still
needs. Nothing is computed from a cut edge, so the voxels do not depend on the slab size, and memory does not
depend on the number of planes.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctdenoise.kernels.jit import kernel
from ctdenoise.kernels.layout import Floats, Pool, Shape, Step, Table, Tile, pitch_of, tiles
from ctdenoise.kernels.rows import row_at
from ctdenoise.kernels.simd import peek, poke, start_of
from ctdenoise.system.resources import Workers

Flags = NDArray[np.bool_]
PIECE_PLANES = 8  # at most, in what `run` yields


class Slab(NamedTuple):
    values: NDArray[np.floating]
    closed: Flags | None  # voxels to leave alone; NaN and infinity always are
    start: Floats | None = None  # what diffuses, if not the values themselves


class Move(NamedTuple):
    """Make planes z0 to z1 of an iteration, and free those from `free0` to `free1` of the one before."""

    level: int
    z0: int
    z1: int
    free0: int
    free1: int


def schedule(depth: int, iterations: int, halo: int, slab: int) -> Iterator[Move]:
    """Level 0 is the input, and level `iterations` + 1 the output."""
    done, freed = [0] * (iterations + 2), [0] * (iterations + 2)
    while done[-1] < depth:
        for level in range(iterations + 2):
            reach = halo if 0 < level <= iterations else 0
            ready = depth if level == 0 or done[level - 1] == depth else done[level - 1] - reach
            z0, z1 = done[level], min(ready, done[level] + slab)
            if z1 > z0:
                unneeded = 0 if level == 0 else depth if z1 == depth else max(0, z1 - reach)
                yield Move(level, z0, z1, freed[level], unneeded)
                done[level], freed[level] = z1, unneeded


def planes_needed(depth: int, iterations: int, halo: int, slab: int) -> tuple[int, int]:
    """The most planes in the pool, and the most that are read and not yet written."""
    held = most = waiting = most_waiting = 0
    for move in schedule(depth, iterations, halo, slab):
        count = move.z1 - move.z0
        waiting += count * (move.level == 0) - count * (move.level > iterations)
        held += count * (move.level <= iterations)
        most, most_waiting = max(most, held), max(most_waiting, waiting)
        held -= move.free1 - move.free0
    return most, most_waiting


def bytes_needed(shape: Shape, iterations: int, halo: int, slab: int, value_bytes: int) -> int:
    pooled, waiting = planes_needed(shape[0], iterations, halo, slab)
    # An input slab is freed whole, so up to one more is held than is waiting.
    inputs = min(shape[0], waiting + slab * (halo > 0))
    return shape[1] * (4 * pooled * pitch_of(shape[2]) + (value_bytes + 1) * inputs * shape[2])


@kernel
def _load(memory: Floats, table: Table, shape: Shape, tile: Tile, values: Floats, closed: Flags, first: int) -> None:
    z0, z1, y0, y1 = tile
    for z in range(z0, z1):
        for y in range(y0, y1):
            row, given = row_at(start_of(memory), table, shape, z, y), values[z - first, y]
            for x in range(shape[2]):
                poke(row, x, given[x] + given[x] * np.float32(0))  # infinity becomes NaN
            if closed.size:
                flags = closed[z - first, y]
                for x in range(shape[2]):
                    poke(row, x, np.float32(np.nan) if flags[x] else peek(row, x))


@kernel
def _unload(
    memory: Floats, table: Table, shape: Shape, tile: Tile, values: Floats, out: Floats, keep: float, first: int
) -> None:
    z0, z1, y0, y1 = tile
    for z in range(z0, z1):
        for y in range(y0, y1):
            row, given, result = (row_at(start_of(memory), table, shape, z, y), values[z - first, y], out[z - first, y])
            for x in range(shape[2]):
                value, before = peek(row, x), given[x]
                result[x] = value + keep * (before - value) if value == value else before


def _as_input(values: NDArray[np.floating]) -> Floats:
    """One layout and flag for every caller, so that one compiled version serves."""
    with np.errstate(over="ignore"):
        view = np.ascontiguousarray(values, np.float32).view()
    view.flags.writeable = False
    return view


def run(
    read: Callable[[int, int], Slab],
    shape: Shape,
    step: Step,
    iterations: int,
    slab: int,
    workers: Workers,
    *,
    keep: float = 0.0,
    out: Floats | None = None,
    observe: Callable[[Move, Pool, Table], None] | None = None,
) -> Iterator[tuple[int, NDArray[np.floating], Floats]]:
    """Yield (first plane, input, output) in order. Closed voxels come out as they went in.

    `keep` is the share of what was removed that is put back.
    """
    depth = shape[0]
    pool = Pool(shape, planes_needed(depth, iterations, step.halo, slab)[0], workers)
    tables = np.zeros((iterations + 1, depth), np.int64)
    waiting: deque[NDArray[np.floating]] = deque()

    def each_tile(function: Callable[..., None], level: int, z0: int, z1: int, *arrays: object) -> None:
        workers.map(
            lambda tile: function(pool.memory, tables[level], shape, tuple(tile), *arrays, z0),
            tiles(shape, z0, z1, workers.count),
        )

    for move in schedule(depth, iterations, step.halo, slab):
        level, z0, z1 = move[:3]
        if level <= iterations:
            tables[level, z0:z1] = pool.take(z1 - z0)
            if level == 0:
                values, closed, first_state = read(z0, z1)
                flags = np.zeros((0, 0, 0), bool) if closed is None else np.require(closed, bool, ["C", "W"])
                each_tile(_load, 0, z0, z1, _as_input(values if first_state is None else first_state), flags)
                waiting.append(values)
            else:
                step(pool.memory, tables[level - 1], tables[level], z0, z1, workers)
            if observe:
                observe(move, pool, tables[level])
        while level > iterations and z0 < z1:
            values = waiting.popleft()
            if len(values) > z1 - z0:
                waiting.appendleft(values[z1 - z0 :])
            # Short pieces keep what the caller makes of them small.
            for start in range(0, min(len(values), z1 - z0), PIECE_PLANES):
                piece = values[start : min(start + PIECE_PLANES, z1 - z0)]
                first, end = z0 + start, z0 + start + len(piece)
                result = np.empty(piece.shape, np.float32) if out is None else out[first:end]
                each_tile(_unload, iterations, first, end, _as_input(piece), result, np.float32(keep))
                yield first, piece, result
            z0 += len(values)
        if level > 0:
            pool.release(tables[level - 1, move.free0 : move.free1])
