"""A net under any filter: no neighbourhood loses more than its noise can explain.

With r what was removed, E its square smoothed in the acquired plane, and σ the noise map, only the share
min(1, (max_removed × σ)² / E) of r stays removed.
"""

from collections import deque
from collections.abc import Iterator
from itertools import chain

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import Floats, ThreadScratch, as_input
from ctdenoise.methods.method import Scan
from ctdenoise.system.resources import Workers

_WIDTH, _CUT = 1.5, 2.7  # the Gaussian's SD in grains, and where it ends in SDs. A narrower one brings specks back
_MOST_BALANCE_IN_CROPS = 0.1  # whose planes have no mean to keep

Slab = tuple[int, Array, Floats]  # its first plane, its input and its output


def _taps(scan: Scan) -> list[Floats]:
    """The centre and one side, for each stored axis."""
    width = _WIDTH * scan.measured.grain
    side = np.exp(-0.5 * (np.arange(int(_CUT * width) + 1) / width) ** 2)
    across = 0 if scan.planar else scan.measured.axis
    return [np.array([1] if axis == across else side / (2 * side.sum() - 1), np.float32) for axis in range(3)]


def planes_held(scan: Scan) -> int:
    """For the memory budget."""
    return min(scan.threads, scan.shape[0]) + 6 * (len(_taps(scan)[0]) - 1)


class RemovalBound:
    def __init__(self, scan: Scan, max_removed: float, workers: Workers) -> None:
        self._workers, self._taps, self._plane = workers, _taps(scan), scan.shape[1:]
        self._over_unit, self._positions = np.float32(1 / (max_removed * scan.level)), scan.measured.field.positions
        self._is_whole = scan.whole is None
        self._limits = scan.measured.field.along_x(2)
        self._scratch = ThreadScratch(self._plane[0] * self._plane[1])

    def _squares(self, before: Array, after: Floats, out: Floats) -> Floats:
        from ctdenoise.kernels.bound import removed_squares

        removed_squares(as_input(before), after, self._over_unit, out)
        return out

    def _apply(self, z: int, before: Array, after: Floats, squares: Floats | None = None) -> None:
        from ctdenoise.kernels.bound import put_back_excess

        before = as_input(before)
        if squares is None:
            squares = self._squares(before, after, self._scratch.get().reshape(self._plane))
        knot, share = divmod(self._positions[0][z], 1)
        near, far = self._limits[int(knot)], self._limits[min(int(knot) + 1, len(self._limits) - 1)]
        limits = np.ascontiguousarray(near + share * (far - near))
        work = np.zeros((5, self._plane[1] + 2 * len(self._taps[2])), np.float32)
        if put_back_excess(before, after, squares, *self._taps[1:], limits, self._positions[1], work):
            _balance(before, after, float(work[0].sum(dtype=float)), self._is_whole)

    def around(self, slabs: Iterator[Slab]) -> Iterator[Slab]:
        """Changes each output in place."""
        if len(self._taps[0]) > 1:
            yield from self._across_stored_planes(slabs)
            return
        for z0, before, after in slabs:
            planes = zip(range(z0, z0 + len(after)), before, after, strict=True)
            self._workers.map(lambda plane: self._apply(*plane), planes)
            yield z0, before, after

    def _across_stored_planes(self, slabs: Iterator[Slab]) -> Iterator[Slab]:
        """Each plane waits for those that its neighbourhood reaches."""
        taps = np.concatenate([self._taps[0][:0:-1], self._taps[0]])
        reach, blank = len(taps) // 2, np.zeros(self._plane, np.float32)
        squares, waiting = deque([blank] * reach, len(taps)), deque[Slab]()
        planes = ((z0 + k, old[k : k + 1], new[k : k + 1]) for z0, old, new in slabs for k in range(len(new)))
        for plane in chain(planes, [None] * reach):
            squares.append(self._squares(plane[1][0], plane[2][0], np.empty_like(blank)) if plane else blank)
            waiting += [plane] if plane else []
            if len(squares) == len(taps) and waiting:
                z, before, after = waiting.popleft()
                self._apply(z, before[0], after[0], np.asarray(sum(map(np.multiply, taps, squares))))
                yield z, before, after


def _balance(before: Floats, after: Floats, shift: float, is_whole: bool) -> None:
    """Keep the plane's sum, by putting back a share of all that was removed with the other sign."""
    from ctdenoise.kernels.bound import put_back_one_sign

    sign, total = np.float32(-np.sign(shift)), np.zeros(before.shape[1], np.float32)
    put_back_one_sign(before, after, sign, np.float32(0), total)
    if available := abs(total.sum(dtype=float)):
        share = min(abs(shift) / available, 1.0 if is_whole else _MOST_BALANCE_IN_CROPS)
        put_back_one_sign(before, after, sign, np.float32(share), total)
    if is_whole and abs(shift) > available:  # the plane gave mostly to its neighbours
        with np.errstate(invalid="ignore"):
            has_moved = abs(after - before) > 0
        after[has_moved] += np.float32(sign * (abs(shift) - available) / max(1, np.count_nonzero(has_moved)))
