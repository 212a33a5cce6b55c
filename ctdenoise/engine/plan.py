"""A filter with all its values settled for one scan, ready to run."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce

import numpy as np

from ctdenoise.engine.request import Request
from ctdenoise.engine.safeguard import needs_trial, share_to_put_back
from ctdenoise.engine.settings import resolve_values
from ctdenoise.engine.stopping import IterationMoments, StoppingResult, choose_stop
from ctdenoise.engine.target_noise import TargetNoiseResult, settings_for_target
from ctdenoise.engine.trial_regions import TrialBox
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Array, Volume
from ctdenoise.kernels import stream
from ctdenoise.kernels.layout import Floats, PlanePool, Step, Table
from ctdenoise.methods.method import Scan, Values, by_slice
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.measure import measure_noise
from ctdenoise.noise.model import VERSION
from ctdenoise.noise.probes import closed_voxels
from ctdenoise.noise.rician import without_bias
from ctdenoise.system.background_io import read_ahead
from ctdenoise.system.resources import Workers

_SLAB_VOXELS = 2**23


def measured_scan(request: Request, source: Source, mask: Source | None, workers: Workers) -> Scan:
    planar = source.header.shape[0] == 1 or (request.dims or request.method.dims[0]) == 2
    if request.noise_model == VERSION:
        measure = partial(measure_noise, grain=request.grain)
    else:
        from ctdenoise.noise.legacy.measure import measure_as_released

        measure = partial(measure_as_released, request.noise_model)
    model = measure(source, workers, mask, in_acquired_planes=not planar, is_magnitude=request.is_rician)
    return Scan(source, mask, planar, model, request.noise, workers.count)


@dataclass(frozen=True)
class Plan:
    request: Request
    scan: Scan
    values: Values
    stopping: StoppingResult | None = None
    target: TargetNoiseResult | None = None

    @staticmethod
    def make(request: Request, source: Source, mask: Source | None, workers: Workers) -> "Plan":
        return Plan.of(request, measured_scan(request, source, mask, workers), workers)

    @staticmethod
    def of(request: Request, scan: Scan, workers: Workers) -> "Plan":
        @cache
        def bare_values(strength: float) -> Values:
            return resolve_values(
                replace(request, strength=strength, keep_noise=0.0, rician=False, rician_sd=None), scan
            )

        def tried(strength: float, box: TrialBox, image: Array) -> Array:
            return Plan(request, box.scan, bare_values(strength)).apply(image, workers)

        if request.target_noise is not None:
            target = settings_for_target(request.target_noise, scan, tried, workers)
            values = resolve_values(
                replace(request, strength=target["strength"], keep_noise=target["keep_noise"]), scan
            )
            return Plan(request, scan, values, target=target)
        is_ours = request.is_automatic and request.keep_noise is None and not request.stop and request.strength > 0
        is_tried = is_ours and scan.noise.level > 0 and needs_trial(scan)
        return Plan(
            request,
            scan,
            resolve_values(request, scan, share_to_put_back(scan, partial(tried, 1.0)) if is_tried else 0),
        )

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
            request = Request(self.request.method, {}, like=self.values, dims=self.values["dims"])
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

    def _finish(self, before: Array, after: Floats) -> None:
        if self._alterations.is_clipped:
            np.clip(after, np.fmin(before, self._alterations.low), np.fmax(before, self._alterations.high), out=after)
        if bias := self.values.get("rician_sd"):
            np.copyto(after, without_bias(after, bias), where=after != before)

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
    ) -> Iterator[tuple[int, Array, Floats]]:
        """(first plane, input, output) in order. `source` is the scan, or another time point of it."""

        def timed(z0: int, z1: int) -> stream.InputSlab:
            with reading():
                return read(z0, z1)

        shape, plain = self.scan.shape, partial(self._read, source, mask)
        with read_ahead(plain, shape[0]) if reads_ahead else nullcontext(plain) as read:
            work = shape, self.step, self.iterations, slab or self.best_slab, workers
            for z0, before, after in stream.run_iterations(
                timed, *work, keep=self.values["keep_noise"], out=out, observe=observe
            ):
                self._finish(before, after)
                yield z0, before, after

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
