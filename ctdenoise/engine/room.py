"""Where a command keeps the images that it reads more than once."""

import weakref

import numpy as np
from numpy.typing import DTypeLike

from ctdenoise.engine.memory import PROGRAM_BYTES, Budget
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header
from ctdenoise.system.spool import Spool

# Python with NumPy, SciPy and Numba, after compiling the few kernels that measure and simulate.
_BASE_BYTES = 250 * 2**20
_PLENTY = 0.3  # of what is spare


class Room(Budget):
    """In memory while there is plenty of it, and otherwise in temporary files."""

    _working = 0

    def need(self, what: str, size: int) -> None:
        """Refuse unless `size` bytes of working memory fit. Call it before anything is kept."""
        if (needed := _BASE_BYTES + self._held + self._later + size) > self.limit:
            raise self._refuse(f"Even a few slices at a time, {what}", needed)
        self._working = max(self._working, size)

    def _has_plenty(self, size: int) -> bool:
        return self._held + size <= _PLENTY * (self.limit - PROGRAM_BYTES - self._later - self._working)

    def _give_back(self, size: int) -> None:
        self._held -= size

    def spool(self, header: Header, dtype: DTypeLike = np.float32) -> Spool:
        """It lasts as long as something refers to it."""
        size = header.times * int(np.prod(header.shape, dtype=np.int64)) * np.dtype(dtype).itemsize
        is_in_memory = self._has_plenty(size)
        spool = Spool(header, dtype, is_on_disk=not is_in_memory)
        self._held += size * is_in_memory
        weakref.finalize(spool, self._give_back, size * is_in_memory)
        return spool

    def _copied(self, source: Source) -> Source:
        copy, done = self.spool(source.header, source.value_type), 0
        for slab in source.slabs():
            copy.put(done, slab)
            done += len(slab)
        return copy

    def at_hand(self, source: Source) -> Source:
        """The same image, quick to read again and in any order. A compressed one is unpacked once."""
        if not source.is_slow and not source.is_sequential:
            return source
        if not self._has_plenty(source.stored_bytes):
            return self._copied(source)
        source.hold()
        self._held += source.stored_bytes
        return source

    def worked_out(self, source: Source) -> Source:
        """As `at_hand`, for an image that is made from others: while there is plenty of memory, it is made once."""
        is_worth_it = source.is_slow or source.is_sequential or self._has_plenty(source.stored_bytes)
        return self._copied(source) if is_worth_it else source
