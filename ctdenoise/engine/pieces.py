"""The parts of an image that are filtered by themselves, each with its plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ctdenoise.engine.memory import Budget
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import PartSource, Source, parts
from ctdenoise.image.volume import Array
from ctdenoise.system.resources import Workers
from ctdenoise.system.stopwatch import Stopwatch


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


def plan_pieces(
    requests: list[Request],
    source: Source,
    mask: Source | None,
    reference: Source | None,
    budget: Budget,
    workers: Workers,
) -> list[Piece]:
    sources, pieces = parts(source), list[Piece]()
    masks, references = (parts(other) if other else [None] for other in (mask, reference))
    for k, part in enumerate(sources):
        part_mask = masks[k % len(masks)]
        if part.time > 0:  # every time point gets the first one's settings
            pieces.append(Piece(part, part_mask, pieces[0].plan, pieces[0].slab, pieces[0].overlaps))
            continue
        plan = Plan.make(requests[k if len(requests) == len(sources) else 0], part, part_mask, workers)
        pieces.append(Piece(part, part_mask, plan, budget.slab(plan), budget.allows_overlap(plan)))
    for piece, truth in zip(pieces, references * len(pieces), strict=False):
        if piece.source.time > 0:
            piece.plan = pieces[0].plan
        elif truth or (piece.plan.request.stop and piece.plan.iterations):
            moments = piece.plan.moments(workers, truth, piece.slab)
            piece.errors = moments.error.tolist() if truth else []
            piece.plan = piece.plan.stopped(moments) if piece.plan.request.stop else piece.plan
    return pieces
