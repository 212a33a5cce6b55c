"""What is done to a scan before it diffuses. Each preparation is a `Source` round a `Source`.

A prepared source is float32, with NaN for what is closed. It makes each plane when that is read.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header, Storage, Volume
from ctdenoise.noise.probes import as_open_planes, open_planes, slab_bounds
from ctdenoise.system.resources import Workers
from ctdenoise.system.spool import MakeSpool, Spool

MOST_KEPT = 48  # planes


class Preparation(NamedTuple):
    """Makes one acquired plane from those within its reach, on any thread."""

    apply: Callable[[Sequence[Array], Array], None]  # gets the planes, mirrored at the ends, and the one to fill
    reach: int = 0
    planes_in_use: int = 0  # by each thread, for the memory budget


class _OpenSource(Source):
    """Real values in float32, with NaN for what is closed."""

    def __init__(self, header: Header) -> None:
        super().__init__(replace(header, storage=Storage(np.dtype(np.float32)), padding=None))

    def padding(self, values: Array, z0: int) -> None:
        """It is closed already."""


class _Opened(_OpenSource):
    def __init__(self, source: Source, mask: Source | None) -> None:
        super().__init__(source.header)
        self._source, self._mask, self._last = source, mask, (0, np.empty(0))

    def original(self, first: int, end: int) -> Array:
        """It is remembered, so that a file is not read a second time for the same planes."""
        self._last = first, self._source.read(first, end)
        return self._last[1]

    def _stored(self, first: int, end: int) -> Array:
        start, values = self._last
        is_at_hand = start <= first and end <= start + len(values)
        values = values[first - start : end - start] if is_at_hand else self._source.read(first, end)
        return as_open_planes(self._source, self._mask, values, first)


class _Prepared(_OpenSource):
    def __init__(self, inner: Source, preparation: Preparation, workers: Workers) -> None:
        super().__init__(inner.header)
        self._inner, self._preparation, self._workers = inner, preparation, workers
        self._near: dict[int, Array] = {}  # planes of the inner source that the next slab needs too

    def make(self, places: list[int], out: Iterable[Array]) -> None:
        reach, depth = self._preparation.reach, self.planes
        windows = [
            [min(k := (z + step) % (2 * depth), 2 * depth - 1 - k) for step in range(-reach, reach + 1)] for z in places
        ]
        near = {z: self._near[z] for window in windows for z in window if z in self._near}
        missing = np.array(sorted({z for window in windows for z in window} - near.keys()), int)
        for run in filter(len, np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1)):
            near |= zip(run.tolist(), self._inner.read(int(run[0]), int(run[-1]) + 1), strict=True)
        jobs = zip(([near[z] for z in window] for window in windows), out, strict=True)
        self._workers.map(lambda job: self._preparation.apply(*job), jobs)
        self._near = {z: near[z].copy() for z in near if z > max(places, default=depth) - reach}

    def _stored(self, first: int, end: int) -> Array:
        planes = np.empty((end - first, *self.header.shape[1:]), np.float32)
        self.make(list(range(first, end)), planes)
        return planes


class _Transposed(_OpenSource):
    def __init__(self, source: Source, order: tuple[int, ...], spool: MakeSpool) -> None:
        shape, spacing = (
            tuple[Any, ...](sizes[axis] for axis in order) for sizes in (source.header.shape, source.header.spacing)
        )
        plain = Volume.from_array(np.broadcast_to(np.float32(0), shape), spacing)._header
        super().__init__(replace(plain, modality="CT" if source.is_ct else None))
        # Kept with the old first axis as its rows, so that a slab lands in one piece in each plane.
        axis, self._has_rows_first = order[0], order[1] == 0
        self._kept = spool(replace(plain, shape=(shape[0], source.planes, source.header.shape[3 - axis])))
        for z0, z1 in slab_bounds(source.header.shape):
            self._kept.put(0, np.moveaxis(open_planes(source, None, z0, z1), axis, 0), row=z0)

    def _stored(self, first: int, end: int) -> Array:
        planes = self._kept.read(first, end)
        return planes if self._has_rows_first else np.ascontiguousarray(planes.swapaxes(1, 2))


def transposed(source: Source, order: tuple[int, ...], spool: MakeSpool = Spool) -> Source:
    """A copy with its axes in that order, whose first is not 0, and with NaN for padding."""
    return _Transposed(source, order, spool)


class PreparedSource(_OpenSource):
    """A scan after its preparations, which work in the planes across `axis`.

    While `may_keep` is set, it keeps the planes that are read, so that what the planning has made serves the run too.
    """

    def __init__(
        self,
        source: Source,
        mask: Source | None,
        preparations: list[Preparation],
        axis: int,
        workers: Workers,
        spool: MakeSpool = Spool,
    ) -> None:
        super().__init__(source.header)
        self.hu_offset, self.preparations, self.may_keep = source.hu_offset, preparations, False
        self._opened, self._kept = _Opened(source, mask), dict[int, Array]()
        self.original, order = self._opened.original, (axis, *(k for k in range(3) if k != axis))
        self._result: Source = transposed(self._opened, order, spool) if axis else self._opened
        for preparation in preparations:
            self._result = _Prepared(self._result, preparation, workers)
        if axis:
            self._result = transposed(self._result, tuple(np.argsort(order).tolist()), spool)

    def make_ahead(self, places: list[int]) -> None:
        """Side by side on the threads, for a reader that will ask for them one at a time."""
        if self.may_keep and isinstance(self._result, _Prepared):
            made = {z: np.empty(self.header.shape[1:], np.float32) for z in places if z not in self._kept}
            self._result.make(list(made), made.values())
            self._kept |= made

    def _stored(self, first: int, end: int) -> Array:
        if not isinstance(self._result, _Prepared):
            return self._result.read(first, end)
        planes = np.empty((end - first, *self.header.shape[1:]), np.float32)
        missing = [z for z in range(first, end) if z not in self._kept]
        self._result.make(missing, [planes[z - first] for z in missing])
        for z in set(range(first, end)) - set(missing):
            planes[z - first] = self._kept[z] if self.may_keep else self._kept.pop(z)
        if self.may_keep and len(self._kept) < MOST_KEPT:
            self._kept |= {z: planes[z - first].copy() for z in missing}
        return planes
