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

from ctdenoise.kernels.layout import (
    Flags,
    Floats,
    PlanePool,
    Shape,
    Step,
    Table,
    aligned_floats,
    as_input,
    pitch_of,
    tiles,
)
from ctdenoise.system.resources import Workers

PIECE_PLANES = 8  # at most, in what `run_iterations` yields


class InputSlab(NamedTuple):
    values: NDArray[np.floating]
    closed: Flags | None  # voxels to leave alone; NaN and infinity always are
    start: Floats | None = None  # what diffuses, if not the values themselves


class ScheduledStep(NamedTuple):
    """Make planes z0 to z1 of an iteration, and free those from `free0` to `free1` of the one before."""

    level: int
    z0: int
    z1: int
    free0: int
    free1: int


class StreamLevel(NamedTuple):
    """The input, an iteration or the output."""

    halo: int = 0
    keeps: bool = False  # some of its work, for the iterations after it
    reuses: bool = False
    frees: bool = False  # what was kept, being the last to use it
    kept_halo: int = 0

    def freed(self, move: ScheduledStep, depth: int) -> slice:
        """The planes of what was kept that are not needed after this move."""
        if not self.frees:
            return slice(0, 0)
        return slice(max(0, move.z0 - self.kept_halo), depth if move.z1 == depth else max(0, move.z1 - self.kept_halo))


class PeakPlaneCounts(NamedTuple):
    """The most that there are at any time."""

    pooled: int
    waiting: int  # read and not yet written
    kept: int


def levels_of(step: Step, iterations: int) -> list[StreamLevel]:
    """Level 0 is the input, and level `iterations` + 1 the output."""
    levels, reuse = [StreamLevel()], step.reuse
    for first in range(0, iterations, reuse.every if reuse else 1):
        later = min(reuse.every, iterations - first) - 1 if reuse else 0
        levels.append(StreamLevel(step.halo, keeps=later > 0))
        if reuse:
            levels += [
                StreamLevel(reuse.halo, reuses=True, frees=k == later - 1, kept_halo=reuse.kept_halo)
                for k in range(later)
            ]
    return [*levels, StreamLevel()]


def schedule(depth: int, levels: list[StreamLevel], slab: int) -> Iterator[ScheduledStep]:
    done, freed = [0] * len(levels), [0] * len(levels)
    while done[-1] < depth:
        for level, (reach, *_) in enumerate(levels):
            ready = depth if level == 0 or done[level - 1] == depth else done[level - 1] - reach
            z0, z1 = done[level], min(ready, done[level] + slab)
            if z1 > z0:
                unneeded = 0 if level == 0 else depth if z1 == depth else max(0, z1 - reach)
                yield ScheduledStep(level, z0, z1, freed[level], unneeded)
                done[level], freed[level] = z1, unneeded


def planes_needed(depth: int, levels: list[StreamLevel], slab: int) -> PeakPlaneCounts:
    most, output = PeakPlaneCounts(0, 0, 0), len(levels) - 1
    pooled = waiting = kept = 0
    for move in schedule(depth, levels, slab):
        made, freed = move.z1 - move.z0, levels[move.level].freed(move, depth)
        if move.level < output:
            pooled += made
        if move.level == 0:
            waiting += made
        if move.level == output:
            waiting -= made
        if levels[move.level].keeps:
            kept += made
        most = PeakPlaneCounts(max(most.pooled, pooled), max(most.waiting, waiting), max(most.kept, kept))
        pooled -= move.free1 - move.free0
        kept -= freed.stop - freed.start
    return most


def bytes_needed(shape: Shape, step: Step, iterations: int, slab: int, value_bytes: int) -> int:
    pooled, waiting, kept = planes_needed(shape[0], levels_of(step, iterations), slab)
    # An input slab is freed whole, so up to one more is held than is waiting.
    inputs = min(shape[0], waiting + slab if step.halo > 0 else waiting)
    flags = min(inputs, 3 * slab)  # of closed voxels, which do not wait with the values
    images = shape[1] * (4 * pooled * pitch_of(shape[2]) + (value_bytes * inputs + flags) * shape[2])
    return images + (4 * kept * step.reuse.floats if step.reuse else 0)


class _IterationRunner:
    """Runs each iteration in the way that its level asks, and holds what they keep for each other."""

    def __init__(self, step: Step, levels: list[StreamLevel], depth: int, capacity: int) -> None:
        self._step, self._levels = step, levels
        floats = step.reuse.floats if step.reuse else 0
        self._kept = aligned_floats(capacity * floats)
        self._free = [slot * floats for slot in reversed(range(capacity))]
        self._tables = np.zeros((len(levels) // 2, depth if capacity else 0), np.int64)  # one for each group

    def run(self, move: ScheduledStep, pool: PlanePool, tables: Table, workers: Workers) -> None:
        level, reuse = self._levels[move.level], self._step.reuse
        work = pool.memory, tables[move.level - 1], tables[move.level], move.z0, move.z1, workers
        if reuse is None or not (level.keeps or level.reuses):
            self._step(*work)
            return
        table = self._tables[(move.level - 1) // reuse.every]
        if level.keeps:
            table[move.z0 : move.z1] = [self._free.pop() for _ in range(move.z0, move.z1)]
        (reuse.first if level.keeps else reuse.later)(*work, self._kept, table)
        self._free += table[level.freed(move, len(table))].tolist()


def run_iterations(
    read: Callable[[int, int], InputSlab],
    shape: Shape,
    step: Step,
    iterations: int,
    slab: int,
    workers: Workers,
    *,
    keep: float = 0.0,
    out: Floats | None = None,
    observe: Callable[[ScheduledStep, PlanePool, Table], None] | None = None,
) -> Iterator[tuple[int, NDArray[np.floating], Floats]]:
    """Yield (first plane, input, output) in order. Closed voxels come out as they went in.

    `keep` is the share of what was removed that is put back.
    """
    from ctdenoise.kernels.transfer import load, unload  # so that planning does not wait for Numba

    depth, levels = shape[0], levels_of(step, iterations)
    most = planes_needed(depth, levels, slab)
    pool, steps = PlanePool(shape, most.pooled, workers), _IterationRunner(step, levels, depth, most.kept)
    tables = np.zeros((iterations + 1, depth), np.int64)
    waiting: deque[NDArray[np.floating]] = deque()

    def each_tile(function: Callable[..., None], level: int, z0: int, z1: int, *arrays: object) -> None:
        workers.map(
            lambda tile: function(pool.memory, tables[level], shape, tuple(tile), *arrays, z0),
            tiles(shape, z0, z1, workers.count),
        )

    for move in schedule(depth, levels, slab):
        level, z0, z1 = move[:3]
        if level <= iterations:
            tables[level, z0:z1] = pool.take(z1 - z0)
            if level == 0:
                values, closed, first_state = read(z0, z1)
                flags = np.zeros((0, 0, 0), bool) if closed is None else np.require(closed, bool, ["C", "W"])
                each_tile(load, 0, z0, z1, as_input(values if first_state is None else first_state), flags)
                waiting.append(values)
            else:
                steps.run(move, pool, tables, workers)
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
                each_tile(unload, iterations, first, end, as_input(piece), result, np.float32(keep))
                yield first, piece, result
            z0 += len(values)
        if level > 0:
            pool.release(tables[level - 1, move.free0 : move.free1])
