"""The one set of rules for what a command keeps in memory, and for when it refuses to start."""

import ctypes
import gc
import sys
import weakref
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from ctdenoise.engine.bound import planes_held
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.preparation import PreparedSource
from ctdenoise.errors import CtdenoiseError, Message, MessageOption, ParameterError
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header
from ctdenoise.kernels.stream import bytes_needed, levels_of
from ctdenoise.system.resources import format_size, parse_size, resident_memory, usable_memory
from ctdenoise.system.spool import Spool

# What Python and its libraries take at three stages. A warm start needs about half of the last.
_READING_BYTES = 200 * 2**20  # before anything is compiled
_MEASURING_BYTES = 250 * 2**20  # after compiling the few kernels that measure and simulate
PROGRAM_BYTES = 380 * 2**20  # after compiling a filter
# Planes in the hands of the reader, the writers and the report at any time, and the allocator's slack.
_LOOSE_PLANES, _SLACK = 20, 24 * 2**20
_PLENTY = 0.3  # the share of the spare memory that whole images may take
UNLIMITED = 2**62


def plane_bytes(source: Source) -> int:
    return 4 * source.header.shape[1] * source.header.shape[2]


def _return_free_memory() -> None:
    """glibc keeps what earlier jobs in this process freed, which would count as in use."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


class MemoryBudget:
    """Whole images stay in memory while there is plenty. Otherwise they are streamed, or go to temporary files."""

    def __init__(self, max_memory: str | int | None) -> None:
        """None allows what the machine has free."""
        self._is_given = max_memory is not None
        free = usable_memory()
        self.limit = parse_size(max_memory) if max_memory is not None else int(0.9 * free) if free else UNLIMITED
        self._held = 0  # by whole images
        self._reserved = 0  # for work that cannot be done in slabs
        self._working = 0  # for the largest job that goes a few slices at a time

    def _refuse(self, what: str, needed: int, remedy: str = "") -> CtdenoiseError:
        # The slack makes the figure enough on the next run too.
        need, limit = f"{what} needs about {format_size(needed + _SLACK)}, but ", format_size(self.limit)
        if self._is_given:
            return ParameterError(need, MessageOption("max_memory"), f" is {limit}. Raise it", remedy, ".")
        return CtdenoiseError(
            need,
            f"only {limit} is free. Free some memory, or allow more with ",
            MessageOption("max_memory"),
            remedy,
            ".",
        )

    def _refuse_unless_fits(self, what: str, needed: int, remedy: str = "") -> None:
        if needed > self.limit:
            raise self._refuse(what, needed, remedy)

    def check_planes(self, source: Source) -> None:
        """Before the noise is measured, which holds some planes whole."""
        planes = 8 + 2 * min(source.header.shape[0], 6)
        self._refuse_unless_fits("Even one slice at a time, this image", _READING_BYTES + planes * plane_bytes(source))

    def reserve(self, what: str, size: int) -> None:
        """For work that cannot be done in slabs."""
        self._reserved += size
        needed = PROGRAM_BYTES + self._held + self._reserved
        self._refuse_unless_fits(f"{what} cannot work in slabs. It", needed, ", or leave that out")

    def require(self, what: str, size: int) -> None:
        """Refuse unless `size` bytes of working memory fit. Call it before anything is kept."""
        self._refuse_unless_fits(
            f"Even a few slices at a time, {what}", _MEASURING_BYTES + self._held + self._reserved + size
        )
        self._working = max(self._working, size)

    def has_room_for(self, size: int) -> bool:
        return self._held + size <= _PLENTY * (self.limit - PROGRAM_BYTES - self._reserved - self._working)

    def set_aside(self, size: int) -> bool:
        """For work that is left out where memory is short."""
        has_room = self.has_room_for(size)
        self._reserved += size * has_room
        return has_room

    def _keep(self, source: Source) -> None:
        source.keep_in_memory()
        self._held += source.stored_bytes

    def _release(self, size: int) -> None:
        self._held -= size

    def keep_in_memory(self, source: Source) -> None:
        """Keep an image that is slow to read in memory, if there is plenty."""
        if source.is_slow and self.has_room_for(source.stored_bytes):
            self._keep(source)

    def spool(self, header: Header, dtype: DTypeLike = np.float32) -> Spool:
        """It lasts as long as something refers to it."""
        size = header.times * int(np.prod(header.shape, dtype=np.int64)) * np.dtype(dtype).itemsize
        is_in_memory = self.has_room_for(size)
        spool = Spool(header, dtype, is_on_disk=not is_in_memory)
        if is_in_memory:
            self._held += size
            weakref.finalize(spool, self._release, size)
        return spool

    def _spooled_copy(self, source: Source) -> Source:
        copy, done = self.spool(source.header, source.value_type), 0
        for slab in source.slabs():
            copy.put(done, slab)
            done += len(slab)
        return copy

    def with_random_access(self, source: Source) -> Source:
        """The same image, quick to read again and in any order. A compressed one is unpacked once."""
        if not source.is_slow and not source.is_sequential:
            return source
        if not self.has_room_for(source.stored_bytes):
            return self._spooled_copy(source)
        self._keep(source)
        return source

    def with_cached_planes(self, source: Source) -> Source:
        """As `with_random_access`, for an image that is made from others. With plenty of memory it is made once."""
        is_worth_it = source.is_slow or source.is_sequential or self.has_room_for(source.stored_bytes)
        return self._spooled_copy(source) if is_worth_it else source

    def _bytes_needed(self, plan: Plan, slab: int) -> int:
        scan, step = plan.scan, plan.step
        streamed = bytes_needed(scan.shape, step, plan.iterations, slab, scan.source.value_type.itemsize)
        of_result = 2 * len(scan.measured.probes) * plane_bytes(scan.source)  # these go to the disk if need be
        loose = min(_LOOSE_PLANES, 2 * slab + 6) * plane_bytes(scan.source) + of_result * self.has_room_for(of_result)
        if plan.values.get("max_removed"):
            loose += planes_held(scan) * plane_bytes(scan.source)
        if isinstance(scan.source, PreparedSource):
            each = sum(4 * one.reach + min(slab, scan.threads) * one.planes_in_use for one in scan.source.preparations)
            # The planes as they were read wait for their results too.
            originals = min(scan.shape[0], 3 * slab + sum(level.halo for level in levels_of(step, plan.iterations)))
            loose += (each + originals + (2 * len(scan.measured.probes) if plan.conversion else 0)) * plane_bytes(
                scan.source
            )
        return (
            streamed + loose + 4 * (scan.threads * step.scratch.floats + step.shared_floats) + self._reserved + _SLACK
        )

    def _bytes_in_use(self, plan: Plan) -> int:
        """At most, before the run starts."""
        probes = len(plan.scan.measured.probes) * (2 if isinstance(plan.scan.source, PreparedSource) else 1)
        return PROGRAM_BYTES + self._held + probes * plane_bytes(plan.scan.source)

    def allows_overlap(self, plan: Plan) -> bool:
        """One more slab is read, and the input and output of another wait to be written."""
        scan, slab = plan.scan, plan.best_slab
        more = slab * plane_bytes(scan.source) * scan.source.value_type.itemsize
        return scan.threads > 1 and self._bytes_in_use(plan) + self._bytes_needed(plan, slab) + more <= self.limit

    def slab_planes(self, plan: Plan) -> int:
        """How many planes to take at a time."""
        slab, needed = plan.best_slab, partial(self._bytes_needed, plan)
        if self._bytes_in_use(plan) + needed(slab) <= self.limit:
            return slab
        plan.warm_up()
        _return_free_memory()
        # A large caller's own memory is not this job's.
        used = min(resident_memory() or 2**62, self._bytes_in_use(plan))
        slice_by_slice = Message(", or use ", MessageOption("dims", 2))
        while used + needed(slab) > self.limit:
            if plan.needs_whole_volume:
                what = (
                    f"{plan.request.method.name} in 3-D works across the stored slices, so it cannot work in slabs. It"
                )
                raise self._refuse(what, used + needed(slab), slice_by_slice)
            if slab == 1:
                what = f"In the thinnest slabs, a run of {plan.iterations} iterations"
                raise self._refuse(what, used + needed(slab), Message(slice_by_slice, " or fewer iterations"))
            slab = int(np.floor(slab * 0.85))
        return slab


def require_memory(what: str, size: int) -> None:
    """For jobs that hold whole volumes."""
    if (free := usable_memory()) and size > free:
        raise CtdenoiseError(
            f"{what} needs about {format_size(size)}, but only {format_size(free)} is free. It holds whole volumes. "
            "Crop the image, or use a larger machine."
        )
