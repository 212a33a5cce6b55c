"""A filter with all its values settled for one scan, ready to run."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Protocol

import numpy as np

from ctdenoise.engine.bound import RemovalBound, Slab
from ctdenoise.engine.conversion import Conversion, conversion_steps, plan_conversion
from ctdenoise.engine.preparation import MOST_KEPT, Preparation, PreparedSource
from ctdenoise.engine.request import Request
from ctdenoise.engine.safeguard import NEAR_BEST, NO_WORSE, share_to_put_back
from ctdenoise.engine.settings import resolve_values
from ctdenoise.engine.stopping import IterationMoments, StoppingResult, choose_stop
from ctdenoise.engine.target_noise import TargetNoiseResult, settings_for_target
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Array, Header, Volume
from ctdenoise.kernels import stream
from ctdenoise.kernels.layout import Floats, PlanePool, Step, Table
from ctdenoise.methods.method import Scan, Values, by_slice
from ctdenoise.noise import recorded
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.measure import measure_noise, measure_prepared
from ctdenoise.noise.model import FIRST_RECORDED, NoiseModel
from ctdenoise.noise.probes import acquired_axis, closed_voxels
from ctdenoise.noise.rician import without_bias
from ctdenoise.noise.streaks import PLANES_IN_USE, STRONG_STREAKS, StreakFilter
from ctdenoise.system.background_io import read_ahead
from ctdenoise.system.resources import Workers
from ctdenoise.system.spool import MakeSpool, Spool

_SLAB_VOXELS = 2**23


def measured_scan(request: Request, source: Source, mask: Source | None, workers: Workers) -> Scan:
    planar = source.header.shape[0] == 1 or (request.dims or request.method.dims[0]) == 2
    model = measure_noise(
        source, workers, mask, in_acquired_planes=not planar, is_magnitude=request.is_rician, grain=request.grain
    )
    return Scan(source, mask, planar, model, request.noise, workers.count)


class Budget(Protocol):
    """What planning asks of a `MemoryBudget`."""

    def slab_planes(self, plan: "Plan") -> int: ...
    def spool(self, header: Header) -> Spool: ...
    def has_room_for(self, size: int) -> bool: ...


def _destreaks(request: Request, scan: Scan) -> bool:
    if request.destreak != "auto":
        return request.destreak == "on"
    # The step moves voxels by itself, which a promise about every voxel rules out. A window hides the streaks.
    is_allowed = not request.method.scheme.promises_mean and scan.measured.value_properties.alterations.low == -np.inf
    is_allowed &= not scan.measured.lattice.repeats_pixels  # whose steps would pass for streaks
    is_wanted = request.is_ours and request.strength > 0 and scan.noise.level > 1.01 * (request.target_noise or 0)
    return is_allowed and is_wanted and (scan.streak_ratio or 0) >= STRONG_STREAKS


def _prepared_source(
    source: Source,
    mask: Source | None,
    model: NoiseModel,
    destreaks: bool,
    conversion: Conversion,
    workers: Workers,
    spool: MakeSpool = Spool,
) -> Source:
    header = source.header
    axis = acquired_axis(header, model.value_properties.offset is not None)
    preparations = []
    if destreaks:
        streaks = StreakFilter(tuple(np.delete(header.shape, axis).tolist()), model.value_properties)
        preparations.append(Preparation(lambda planes, out: streaks.apply(planes[0], out), 0, PLANES_IN_USE))
    preparations += conversion_steps(conversion, header, model, axis)
    return PreparedSource(source, mask, preparations, axis, workers, spool) if preparations else source


def _scan_to_filter(
    request: Request,
    read: Scan,
    destreaks: bool,
    conversion: Conversion,
    workers: Workers,
    budget: Budget | None,
    record_size: int,
) -> Scan:
    """Prepare the scan, and settle the noise model that the filter follows."""
    model, record = read.measured, request.measurement
    known = recorded.as_recorded(model, record, read.shape) if record else model
    source = _prepared_source(
        read.source, read.mask, known, destreaks, conversion, workers, budget.spool if budget else Spool
    )
    if isinstance(source, PreparedSource):
        source.may_keep = not budget or budget.has_room_for(MOST_KEPT * 4 * read.shape[1] * read.shape[2])
        source.make_ahead(model.planes_read)
        model = measure_prepared(model, source, request.grain, workers) if model.level else model
    if request.noise_model < FIRST_RECORDED:
        model = recorded.as_released(model, request.noise_model, source, read.mask, request.is_rician, request.grain)
    elif record:
        model = recorded.as_recorded(model, record, read.shape)
    else:
        model = recorded.within_size(model, record_size, read.shape)
    # A given level is that of the scan as it was read.
    level, own = request.noise, record["input_sd"] if record else read.measured.level
    level = level * model.level / own if level and own and source is not read.source else level
    return replace(read, source=source, measured=model, given_level=level, as_read=read)


def _with_original(z0: int, after: Floats, originals: deque[tuple[int, Array]]) -> Slab:
    """The planes as they were read, whose closed voxels go back into the result."""
    while originals[0][0] + len(originals[0][1]) <= z0:
        originals.popleft()
    before = originals[0][1][z0 - originals[0][0] :][: len(after)]
    with np.errstate(over="ignore"):
        np.copyto(after, before, "same_kind", where=np.isnan(after))
    return z0, before, after


@dataclass(frozen=True)
class Plan:
    request: Request
    scan: Scan  # what diffuses, with the noise model that the filter follows
    values: Values
    stopping: StoppingResult | None = None
    target: TargetNoiseResult | None = None
    conversion: Conversion = field(default_factory=Conversion)

    @staticmethod
    def make(request: Request, source: Source, mask: Source | None, workers: Workers) -> "Plan":
        return Plan.of(request, measured_scan(request, source, mask, workers), workers)

    @staticmethod
    def of(
        request: Request,
        measured: Scan,
        workers: Workers,
        budget: Budget | None = None,
        record_size: int = recorded.MOST_BYTES,
    ) -> "Plan":
        """Prepare a measured scan, choose the values, and try them."""
        read, target = measured.as_read or measured, None
        is_same_scan = request.measurement and recorded.is_record_of(request.measurement, read.source, read.mask)
        known = request if is_same_scan else replace(request, measurement=None, conversion=None)
        conversion = plan_conversion(request, read, known.conversion or Conversion())
        prepare = partial(_scan_to_filter, known, read, conversion=conversion, workers=workers, budget=budget)
        destreaks = _destreaks(request, read)
        scan = prepare(destreaks, record_size=record_size)
        if destreaks and request.destreak == "auto" and scan.noise.level < (request.target_noise or 0):
            destreaks = False  # the step alone would take too much
            scan = prepare(destreaks, record_size=record_size)

        def bare(strength: float, part: Scan) -> Plan:
            plain = replace(request, strength=strength, keep_noise=0.0, rician=False, rician_sd=None)
            return Plan(request, part, resolve_values(plain, scan))

        def least_share(strength: float, margin: float) -> float:
            return share_to_put_back(scan, lambda part: partial(bare(strength, part).apply, workers=workers), margin)

        def safe_share(strength: float) -> float:
            return 0.0 if request.method.scheme.blurs_edges else least_share(strength, NO_WORSE)

        def slabs(strength: float, part: Scan) -> Iterator[Slab]:
            plan = bare(strength, replace(part, as_read=None))
            return plan.run(part.source, part.mask, workers, budget.slab_planes(plan) if budget else None)

        if request.target_noise is not None:
            target = settings_for_target(request.target_noise, scan, slabs, safe_share, workers)
            values = resolve_values(
                replace(request, strength=target["strength"], keep_noise=target["keep_noise"]), scan
            )
        else:
            is_tried = request.is_ours and request.keep_noise is None and request.strength > 0 and scan.noise.level > 0
            values = resolve_values(request, scan, least_share(1.0, NEAR_BEST) if is_tried else 0.0)
        if isinstance(scan.source, PreparedSource):
            scan.source.may_keep = False
        values |= {"destreak": "on" if destreaks else "off", **request.conversion_options}
        return Plan(request, scan, values, target=target, conversion=conversion)

    @property
    def input(self) -> Scan:
        return self.scan.as_read or self.scan

    def _prepared(self, source: Source, mask: Source | None, workers: Workers) -> PreparedSource | None:
        """None where there is nothing to prepare."""
        if self.scan.as_read and source in (self.scan.source, self.scan.as_read.source):
            return self.scan.source if isinstance(self.scan.source, PreparedSource) else None
        model = replace(self.scan.measured, probes=self.input.measured.probes)
        made = _prepared_source(source, mask, model, self.values.get("destreak") == "on", self.conversion, workers)
        return made if made is not source and isinstance(made, PreparedSource) else None

    @cached_property
    def step(self) -> Step:
        return self.request.method.step(self.scan, self.values)

    @property
    def iterations(self) -> int:
        amount = self.request.method.scheme.amount
        return int(self.values[amount[0]] > 0 if amount else self.values["iterations"])

    @property
    def needs_whole_volume(self) -> bool:
        return self.step.is_whole

    @property
    def best_slab(self) -> int:
        """Planes to take at a time. A tile repeats some work at each slab's start, so a wide halo wants many."""
        depth, rows, width = self.scan.shape
        if self.needs_whole_volume:
            return depth
        halos = 8 if self.step.reuse else 14  # what a step keeps for later ones grows with the slab too
        return min(depth, max(1, _SLAB_VOXELS // (rows * width), halos * self.step.halo))

    @property
    def slice_thresholds(self) -> list[float] | None:
        """The method's threshold in each slice, where they differ."""
        sliced, scan = self.request.method.scheme.sliced, self.scan
        if sliced is None or not scan.planar or scan.shape[0] == 1 or not self.values["noise_adaptation"]:
            return None
        name, measure = sliced
        return list(by_slice(self.values[name], lambda: measure(scan), self.values["noise_adaptation"]))

    def warm_up(self) -> None:
        """Load or compile the kernels, on a few voxels."""
        tiny = ArraySource(Volume.from_array(np.zeros((2, 2, 2), np.float32), self.scan.spacing))
        with Workers(1) as workers:
            request = Request(
                self.request.method,
                {},
                like=self.values,
                destreak=self.values.get("destreak", "off"),
                dims=self.values["dims"],
                max_removed=self.values.get("max_removed"),
            )
            list(Plan.make(request, tiny, None, workers).run(tiny, None, workers))

    @cached_property
    def _alterations(self) -> Alterations:
        """With no noise around it, a flat region is no fill."""
        altered = self.scan.measured.value_properties.alterations if self.scan.noise.level else Alterations()
        unclips = self.iterations > 0 and not self.request.method.scheme.promises_mean
        return altered if unclips else Alterations(altered.fills)

    def _read(self, source: Source, mask: Source | None, z0: int, z1: int) -> stream.InputSlab:
        values, altered = source.read(z0, z1), self._alterations
        flags = [each for each in (closed_voxels(source, mask, values, z0), altered.filled(values)) if each is not None]
        start = altered.unclipped(values, self.scan.level) if altered.is_clipped else None
        return stream.InputSlab(values, reduce(np.logical_or, flags) if flags else None, start)

    def _clipped_again(self, slabs: Iterator[Slab]) -> Iterator[Slab]:
        for z0, before, after in slabs:
            np.clip(after, np.fmin(before, self._alterations.low), np.fmax(before, self._alterations.high), out=after)
            yield z0, before, after

    def run(
        self,
        source: Source,
        mask: Source | None,
        workers: Workers,
        slab: int | None = None,
        out: Floats | None = None,
        observe: Callable[[stream.ScheduledStep, PlanePool, Table], None] | None = None,
        reading: Callable[[], AbstractContextManager[None]] = nullcontext,
        reads_ahead: bool = False,
    ) -> Iterator[Slab]:
        """(first plane, input, output) in order. `source` is the scan, or another time point of it."""

        def read_with_original(z0: int, z1: int) -> stream.InputSlab:
            assert prepared
            originals.append((z0, prepared.original(z0, z1)))
            return self._read(prepared, None, z0, z1)

        def timed(z0: int, z1: int) -> stream.InputSlab:
            with reading():
                return read(z0, z1)

        shape, prepared, originals = self.scan.shape, self._prepared(source, mask, workers), deque[tuple[int, Array]]()
        plain = read_with_original if prepared else partial(self._read, source, mask)
        # Preparing is work for all threads, so it gains nothing from running beside the filter.
        with read_ahead(plain, shape[0]) if reads_ahead and not prepared else nullcontext(plain) as read:
            work = shape, self.step, self.iterations, slab or self.best_slab, workers
            slabs = stream.run_iterations(timed, *work, keep=self.values["keep_noise"], out=out, observe=observe)
            if self._alterations.is_clipped:
                slabs = self._clipped_again(slabs)
            # The limit is for what the diffusion removed, so the result stays linear in the share that is put back.
            if self.iterations and (most := self.values.get("max_removed", 0) * (1 - self.values["keep_noise"])):
                slabs = RemovalBound(self.scan, most, workers).around(slabs)
            for z0, before, after in slabs:
                if bias := self.values.get("rician_sd"):
                    np.copyto(after, without_bias(after, bias), where=after != before)
                yield _with_original(z0, after, originals) if prepared else (z0, before, after)

    def apply(self, image: Array, workers: Workers) -> Floats:
        """Filter other values on the scan's grid, with the very same settings."""
        out = np.empty(self.scan.shape, np.float32)
        for _ in self.run(ArraySource(Volume(image, self.scan.source.header)), self.scan.mask, workers, out=out):
            pass
        return out

    def moments(self, workers: Workers, reference: Source | None = None, slab: int | None = None) -> IterationMoments:
        """Run once on the scan, only to measure each iteration."""
        from ctdenoise.kernels.moments import plane_sums

        source, keep = self.scan.source, self.values["keep_noise"]
        sums = np.zeros((self.iterations + 1, self.scan.shape[0], 8))
        probe = next(iter(self.scan.measured.probes.values()))
        centre = float(np.nanmean(probe, dtype=float)) if not np.isnan(probe).all() else 0.0

        def observe(move: stream.ScheduledStep, pool: PlanePool, table: Table) -> None:
            start, truth = (
                np.require(image.read(move.z0, move.z1), np.float32, ["C", "W"])
                for image in (source, reference or source)
            )
            workers.map(
                lambda k: plane_sums(
                    pool.plane(table[move.z0 + k]), start[k], truth[k], centre, keep, sums[move.level, move.z0 + k]
                ),
                range(len(start)),
            )

        for _ in self.run(source, self.scan.mask, workers, slab, observe=observe):
            pass
        return IterationMoments.of(sums.sum(axis=1))

    def stopped(self, moments: IterationMoments) -> "Plan":
        """With the iterations that the request's rule chooses."""
        stopping = choose_stop(str(self.request.stop), moments, self.scan.noise.level)
        return replace(self, values=self.values | {"iterations": stopping["iterations"]}, stopping=stopping)
