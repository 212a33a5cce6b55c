"""Fit a filter run into the memory that it may use."""

import ctypes
import sys
from functools import partial

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.errors import CtdenoiseError, ParameterError
from ctdenoise.image.source import Source
from ctdenoise.kernels.stream import bytes_needed
from ctdenoise.system.resources import format_size, parse_size, resident_memory, usable_memory

# Python with its libraries, right after compiling. A warm start needs about half.
PROGRAM_BYTES = 380 * 2**20
# Planes in the hands of the reader, the writers and the report at any time, and the allocator's slack.
_LOOSE_PLANES, _SLACK = 20, 24 * 2**20
UNLIMITED = 2**62
_LEAST = 200 * 2**20


def plane_bytes(source: Source) -> int:
    return 4 * source.header.shape[1] * source.header.shape[2]


def _return_free_memory() -> None:
    """glibc keeps what earlier jobs in this process freed, which would count as in use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


class Budget:
    def __init__(self, max_memory: str | int | None) -> None:
        """None allows what the machine has free."""
        self._is_given = max_memory is not None
        free = usable_memory()
        self.limit = parse_size(max_memory) if max_memory is not None else int(0.9 * free) if free else UNLIMITED
        self._held = self._later = 0

    def _refuse(self, what: str, needed: int, remedy: str = "") -> CtdenoiseError:
        needed += _SLACK  # so that the figure is enough on the next run too
        if self._is_given:
            return ParameterError(
                f"{what} needs about {format_size(needed)}, but --max-memory is {format_size(self.limit)}. "
                f"Raise it{remedy}."
            )
        return CtdenoiseError(
            f"{what} needs about {format_size(needed)}, but only {format_size(self.limit)} is free. "
            f"Free some memory, or allow more with --max-memory{remedy}."
        )

    def check_planes(self, source: Source) -> None:
        """Before the noise is measured, which holds some planes whole."""
        needed = _LEAST + plane_bytes(source) * (8 + 2 * min(source.header.shape[0], 6))
        if needed > self.limit:
            raise self._refuse("Even one slice at a time, this image", needed)

    def reserve(self, what: str, size: int) -> None:
        """For work that cannot be done in slabs."""
        self._later += size
        if PROGRAM_BYTES + self._held + self._later > self.limit:
            raise self._refuse(
                f"{what} cannot work in slabs. It", PROGRAM_BYTES + self._held + self._later, ", or leave that out"
            )

    def hold(self, source: Source, needed_for: str = "") -> None:
        """Keep a compressed image in memory, if there is plenty or if the work goes back and forth in it."""
        if source.is_sequential and needed_for:
            self.reserve(f"On a compressed file, {needed_for}", source.stored_bytes)
            self._later -= source.stored_bytes
        elif not source.is_slow or self._held + source.stored_bytes > 0.3 * (self.limit - PROGRAM_BYTES - self._later):
            return
        source.hold()
        self._held += source.stored_bytes

    def _needed(self, plan: Plan, slab: int) -> int:
        scan, step = plan.scan, plan.step
        streamed = bytes_needed(scan.shape, step, plan.iterations, slab, scan.source.value_type.itemsize)
        loose = (min(_LOOSE_PLANES, 2 * slab + 6) + len(scan.measured.probes)) * plane_bytes(scan.source)
        return streamed + loose + 4 * (scan.threads * step.scratch.floats + step.shared_floats) + self._later + _SLACK

    def _in_use(self, plan: Plan) -> int:
        """At most, before the run starts."""
        return PROGRAM_BYTES + self._held + len(plan.scan.measured.probes) * plane_bytes(plan.scan.source)

    def allows_overlap(self, plan: Plan) -> bool:
        """One more slab is read, and the input and output of another wait to be written."""
        scan, slab = plan.scan, plan.best_slab
        more = slab * plane_bytes(scan.source) * scan.source.value_type.itemsize
        return scan.threads > 1 and self._in_use(plan) + self._needed(plan, slab) + more <= self.limit

    def slab(self, plan: Plan) -> int:
        """How many planes to take at a time."""
        slab, needed = plan.best_slab, partial(self._needed, plan)
        if self._in_use(plan) + needed(slab) <= self.limit:
            return slab
        plan.warm_up()
        _return_free_memory()
        # A large caller's own memory is not this job's.
        used = min(resident_memory() or 2**62, self._in_use(plan))
        while used + needed(slab) > self.limit:
            if plan.needs_whole_volume:
                what = (
                    f"{plan.request.method.name} in 3-D works across the stored slices, so it cannot work in slabs. It"
                )
                raise self._refuse(what, used + needed(slab), ", or use --dims 2")
            if slab == 1:
                what = f"In the thinnest slabs, a run of {plan.iterations} iterations"
                raise self._refuse(what, used + needed(slab), ", or use --dims 2 or fewer iterations")
            slab = int(np.floor(slab * 0.85))
        return slab


def require_memory(what: str, size: int) -> None:
    """For jobs that hold whole volumes."""
    if (free := usable_memory()) and size > free:
        raise CtdenoiseError(
            f"{what} needs about {format_size(size)}, but only {format_size(free)} is free. It holds whole volumes. "
            "Crop the image, or use a larger machine."
        )
