"""Filter a source. Arrays and files both come this way."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ctdenoise.engine.checks import ResultStatistics
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.engine.pieces import Piece, group_by_plan, plan_pieces
from ctdenoise.engine.request import Request
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.kernels.stream import PIECE_PLANES
from ctdenoise.system.resources import Workers
from ctdenoise.system.stopwatch import Stopwatch


class FilterInputs(NamedTuple):
    """All on one grid."""

    source: Source
    mask: Source | None = None
    reference: Source | None = None


class FilteredSlab(NamedTuple):
    """A few planes of a piece, which may stand upright."""

    piece: Piece
    z0: int
    before: Array
    after: Array


class FilterRun:
    """Making one measures the noise and settles every value. `slabs` then does the work."""

    def __init__(
        self,
        requests: list[Request],
        images: FilterInputs,
        budget: MemoryBudget,
        workers: Workers,
        await_kernels: Callable[[], None] = lambda: None,
    ) -> None:
        self._workers = workers
        self.pieces = plan_pieces(requests, *images, budget, workers, await_kernels)
        self.main = max(self.pieces, key=lambda piece: (piece.source.planes, piece.plan.iterations > 0))
        self.statistics = ResultStatistics(self.main, group_by_plan(self.pieces), workers, budget.spool)

    @property
    def max_pending_writes(self) -> int:
        """How many of the `slabs` may wait to be written."""
        return -(-self.main.slab // PIECE_PLANES) if all(piece.overlaps for piece in self.pieces) else 0

    def slabs(self, watch: Stopwatch | None = None, out: Array | None = None) -> Iterator[FilteredSlab]:
        """In order. `out` is float32 with a row for each piece, and gets the result."""
        watch = watch or Stopwatch("read", "filter")
        for k, piece in enumerate(self.pieces):
            own = None if out is None else out[k].reshape(piece.source.header.shape)
            for z0, before, after in piece.filtered(self._workers, watch, own):
                self.statistics.add(piece, z0, after)
                yield FilteredSlab(piece, z0, before, after)
            self.statistics.finish(piece)
