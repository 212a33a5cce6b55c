"""One semi-implicit step by additive operator splitting: Platero, Eq. (6)-(8).

Each axis is a set of tridiagonal systems, with a line in each lane. The Thomas algorithm is written as
running weighted means, with no subtraction of large terms, so the mean survives weights of 10⁶ in float32.
"""

import numpy as np

from ctdenoise.kernels.jit import kernel, routine
from ctdenoise.kernels.layout import LANES, Floats, Shape, Table, ThreadScratch, pitch_of, whole_vectors
from ctdenoise.kernels.rows import pool_pitch
from ctdenoise.kernels.simd import Row, lesser, load_scalar, nan_to_zero, splat, start_of, store_scalar, where
from ctdenoise.system.resources import Workers

# Lines solved side by side: several vectors hide the latency of the divisions.
_GROUP = 64


@routine
def _solve(
    source: Row, old: Table, target: Row, new: Table, count: int, work: Row, terms: Floats, power: int, adds: bool
) -> None:
    """Solve `count` lines whose points lie at the offsets `old`; put or add their share at `new`."""
    over_unit, epsilon, weight, share = terms[0], terms[1], terms[2], terms[3]
    points = len(old)
    mass, mean, steps = work, work + _GROUP, work + 2 * _GROUP
    for x in range(0, count, LANES):
        mass[x] = mean[x] = 0.0
    for i in range(points):
        own, ahead, step = source + old[i], source + old[min(i + 1, points - 1)], steps + 2 * _GROUP * i
        for x in range(0, count, LANES):
            total = mass[x] + 1.0
            running = own[x] + nan_to_zero(mean[x] - own[x]) * (mass[x] / total)
            slope, resistance = abs(ahead[x] - own[x]) * over_unit + epsilon, splat(1.0)
            for _ in range(power):
                resistance *= slope
            pull = where(slope == slope, weight / (weight + total * lesser(resistance, 1e30)), 0.0)
            step[x], step[_GROUP + x] = running, pull
            mean[x], mass[x] = running, total * pull
    for i in range(points - 1, -1, -1):
        own, out, step = source + old[i], target + new[i], steps + 2 * _GROUP * i
        for x in range(0, count, LANES):
            solved = step[x] + step[_GROUP + x] * nan_to_zero(mean[x] - step[x])
            mean[x] = solved
            out[x] = (out[x] if adds else own[x]) + share * (solved - own[x])


@kernel
def _along_x(
    memory: Floats, old: int, new: int, shape: Shape, scratch: Floats, points: Table, terms: Floats, power: int
) -> None:
    """Turn groups of rows on their side, so that these lines too fill the lanes."""
    _, rows, width = shape
    pool, turned, pitch = start_of(memory), start_of(scratch), pool_pitch(shape)
    for top in range(0, rows, _GROUP):
        count = min(_GROUP, rows - top)
        for left in range(0, width, LANES):
            for y in range(count):
                row = pool + (old + (top + y) * pitch)
                for x in range(left, left + LANES):
                    store_scalar(turned, x * _GROUP + y, load_scalar(row, x))
        _solve(turned, points, turned, points, count, turned + pitch * _GROUP, terms, power, False)
        for left in range(0, width, LANES):
            for y in range(count):
                row = pool + (new + (top + y) * pitch)
                for x in range(left, left + LANES):
                    store_scalar(row, x, load_scalar(turned, x * _GROUP + y))


@kernel
def _across_rows(
    memory: Floats,
    starts: tuple[int, int],
    old: Table,
    new: Table,
    width: int,
    scratch: Floats,
    terms: Floats,
    power: int,
) -> None:
    source, target = start_of(memory) + starts[0], start_of(memory) + starts[1]
    for x in range(0, width, _GROUP):
        _solve(source + x, old, target + x, new, min(_GROUP, width - x), start_of(scratch), terms, power, True)


class AosStep:
    shared_floats, reuse = 0, None

    def __init__(
        self,
        shape: Shape,
        spacing: tuple[float, ...],
        planar: bool,
        *,
        time_step: float,
        power: int,
        unit: float,
        epsilon: float,
    ) -> None:
        """Slopes count in `unit`s, so that their powers stay in range."""
        self.halo, self.is_whole = 0 if planar else shape[0], not planar
        self._shape, self._planar, self._power = shape, planar, power
        self._pitch = pitch_of(shape[2])
        self.scratch = ThreadScratch(_GROUP * (self._pitch + 2 * max(shape) + 2))
        axes = 2 if planar else 3
        relative = np.array(spacing) / min(spacing[1:])
        self._terms = [
            np.array([1 / (h * unit), epsilon / unit, axes * time_step / unit**power / h**2, 1 / axes], np.float32)
            for h in relative
        ]

    def __call__(self, pool: Floats, old: Table, new: Table, z0: int, z1: int, workers: Workers) -> None:
        _, rows, width = self._shape
        pitch, power = self._pitch, self._power
        points, row_starts = np.arange(width) * _GROUP, np.arange(rows) * pitch
        pieces = -(-workers.count // (z1 - z0))

        def split(size: int, parts: int) -> list[tuple[int, int]]:
            length = whole_vectors(-(-size // parts))
            return [(start, min(length, size - start)) for start in range(0, size, length)]

        def along_x(job: tuple[int, int, int]) -> None:
            z, y, count = job
            starts = old[z] + y * pitch, new[z] + y * pitch
            _along_x(pool, *starts, (1, count, width), self.scratch.get(), points, self._terms[2], power)

        def along_y(job: tuple[int, int, int]) -> None:
            z, x, count = job
            starts = old[z] + x, new[z] + x
            _across_rows(pool, starts, row_starts, row_starts, count, self.scratch.get(), self._terms[1], power)

        def along_z(job: tuple[int, int]) -> None:
            # A plane's rows follow each other, and the gaps between them are closed.
            start, count = job
            _across_rows(pool, (start, start), old, new, count, self.scratch.get(), self._terms[0], power)

        workers.map(along_x, [(z, *part) for z in range(z0, z1) for part in split(rows, pieces)])
        workers.map(along_y, [(z, *part) for z in range(z0, z1) for part in split(width, pieces)])
        if not self._planar:
            workers.map(along_z, split(rows * pitch, 4 * workers.count))
