"""The parts of an image that are filtered by themselves, each with its plan."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.engine.plan import Plan, measured_scan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import PartSource, Source, independent_parts
from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Scan
from ctdenoise.noise import recorded
from ctdenoise.noise.probes import open_planes, slab_bounds
from ctdenoise.system.resources import Workers
from ctdenoise.system.stopwatch import Stopwatch

_ALIKE = 1.25  # settings for a level that is off by this factor cost about 3% of error
_ALIKE_FOR_TARGET = 1.03


@dataclass
class Piece:
    """A time point or an even run of slices."""

    source: PartSource
    mask: Source | None
    plan: Plan
    slab: int
    overlaps: bool  # there is room to read the next slab and write the last one while this one is filtered
    errors: list[float] = field(default_factory=list)

    def filtered(
        self, workers: Workers, watch: Stopwatch, out: Array | None = None
    ) -> Iterator[tuple[int, Array, Array]]:
        """(first plane, input, output) in order."""
        reading = partial(watch.phase, "read")
        slabs = self.plan.run(self.source, self.mask, workers, self.slab, out, None, reading, self.overlaps)
        while True:
            with watch.phase("filter"):
                slab = next(slabs, None)
            if slab is None:
                return
            z0, before, after = slab
            if before.dtype != np.float32:  # keep the digits that float32 lacks
                with np.errstate(invalid="ignore", over="ignore"):
                    after = before + np.nan_to_num(after - before.astype(np.float32))
            yield z0, before, after


def _is_alike(one: Scan, other: Scan, factor: float) -> bool:
    low, high = sorted([one.measured.level, other.measured.level])
    return high <= factor * low and one.measured.not_a_scan == other.measured.not_a_scan


def _earlier_matching_piece(pieces: list[Piece], request: Request, scan: Scan | None) -> Piece | None:
    """An earlier time point with the same request and, where that was measured, much the same noise."""
    factor = _ALIKE if request.target_noise is None else _ALIKE_FOR_TARGET
    twins = (piece for piece in pieces if piece.plan.request is request)
    return next((piece for piece in twins if scan is None or _is_alike(piece.plan.input, scan, factor)), None)


def _error_of_input(source: Source, mask: Source | None, reference: Source) -> float:
    total, count = 0.0, 0
    for z0, z1 in slab_bounds(source.header.shape):
        errors = open_planes(source, mask, z0, z1) - reference.read(z0, z1)
        errors = errors[np.isfinite(errors)]
        total, count = total + float(np.square(errors, dtype=float).sum()), count + errors.size
    return float(np.sqrt(total / max(1, count)))


def plan_pieces(
    requests: list[Request],
    source: Source,
    mask: Source | None,
    reference: Source | None,
    budget: MemoryBudget,
    workers: Workers,
    await_kernels: Callable[[], None],
) -> list[Piece]:
    """Time points share a plan while their noise is alike, so that the filter adds no change between them."""
    sources, pieces = independent_parts(source), list[Piece]()
    masks, references = (independent_parts(other) if other else [None] for other in (mask, reference))
    room = recorded.MOST_BYTES
    for k, part in enumerate(sources):
        request = requests[k if len(requests) == len(sources) else 0]
        part_mask, truth = masks[k % len(masks)], references[k % len(references)]
        measure = cache(partial(measured_scan, request, part, part_mask, workers))
        # A report says which time points shared a plan, so `like` measures only the first of each.
        if part.time and (twin := _earlier_matching_piece(pieces, request, None if request.like else measure())):
            pieces.append(replace(twin, source=part, mask=part_mask, errors=[]))
            continue
        scan = measure()
        await_kernels()  # since planning may run the filter
        # The report's room is shared between the plans, of which there may be one for each part that is left.
        plan = Plan.of(request, scan, workers, budget, room // min(len(sources) - k, 8 if k else 2))
        room -= recorded.recorded_size(plan.scan.measured)
        piece = Piece(part, part_mask, plan, budget.slab_planes(plan), budget.allows_overlap(plan))
        if truth or (request.stop and plan.iterations):
            moments = plan.moments(workers, truth, piece.slab)
            piece.errors = moments.error.tolist() if truth else []
            if truth and plan.scan.source is not part:
                piece.errors[0] = _error_of_input(part, part_mask, truth)
            piece.plan = plan.stopped(moments) if request.stop else plan
        pieces.append(piece)
    return pieces


def group_by_plan(pieces: list[Piece]) -> list[list[Piece]]:
    """Those that share one, in order."""
    groups: dict[int, list[Piece]] = {}
    for piece in pieces:
        groups.setdefault(id(piece.plan), []).append(piece)
    return list(groups.values())
