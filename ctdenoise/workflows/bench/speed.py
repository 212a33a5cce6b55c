"""Time for each voxel and iteration: every method, the peers, and a plain copy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ctdenoise.engine.filtering import FilterInputs, FilterRun
from ctdenoise.engine.memory import UNLIMITED, MemoryBudget
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.image.volume import Array, Spacing, Volume
from ctdenoise.kernels import peak_throughput
from ctdenoise.methods.geometric import GEOMETRIC, IM2DF, THREE_DF
from ctdenoise.methods.learned import LEARNED
from ctdenoise.methods.network import DESIGN
from ctdenoise.methods.registry import METHODS
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.bench.common import BenchRun, median_and_range, run_plan, time_interleaved
from ctdenoise.workflows.bench.peers import CURVATURE, DIPLIB, PeerSettings, for_peer, installed_peers
from ctdenoise.workflows.simulate import simulate_lowdose

_COPY = "numpy.copyto, one thread"
_CALL, _PEAK = "hdcs through denoise()", "the multiply-adds of learned at the CPU's peak"
_DEFAULT = "denoise() with no option, the whole filter"
_USUAL_PEER_ITERATIONS = 5
_MOST_VOXELS = 64 * 512 * 512
_ITERATIONS, _LIGHT_ITERATIONS, _PEER_ITERATIONS = 10, 30, 3


def _call(data: Array, spacing: Spacing, iterations: int | None, threads: int) -> None:
    """What `denoise` does, the measuring included, less its warnings."""
    with Workers(threads) as workers:
        images = FilterInputs(ArraySource(Volume.from_array(data, spacing)))
        filter_run = FilterRun([Request.of(iterations=iterations)], images, MemoryBudget(UNLIMITED), workers)
        for _ in filter_run.slabs(out=np.empty((1, *data.shape), np.float32)):
            pass
        filter_run.statistics.warnings()


def _at_peak(voxels: int, workers: Workers) -> None:
    """As many multiply-adds as the network of `learned` stands for, and nothing else."""
    rounds = DESIGN.multiply_adds * voxels // (peak_throughput.MULTIPLY_ADDS * workers.count)
    workers.map(lambda _: peak_throughput.multiply_add_loop(np.full(32, 0.5, np.float32), rounds), range(workers.count))


def speed(bench: BenchRun) -> None:
    volume = bench.scan or simulate_lowdose(bench.body((32, 512, 512)), noise=40, seed=1, threads=bench.workers.count)
    data = np.ascontiguousarray(volume.data[: max(1, _MOST_VOXELS // volume.data[0].size)], np.float32)
    runners: dict[str, Callable[[], object]] = {}
    work: dict[str, int] = {}
    variants: list[tuple[str, str, dict[str, Any]]] = [(name, name, {}) for name in METHODS]
    variants += [("geometric --dims 3", "geometric", {"dims": 3}), ("hdcs --dims 2", "hdcs", {"dims": 2})]
    variants += [(f"hdcs --tensor-every {_ITERATIONS}", "hdcs", {"tensor_every": _ITERATIONS})]
    variants += [("perona-malik --regularize median", "perona-malik", {"regularize": "median"})]
    for label, method, options in variants:
        count = _LIGHT_ITERATIONS if METHODS[method] in (GEOMETRIC, IM2DF, THREE_DF) else _ITERATIONS
        plan = bench.plan(
            data, volume.spacing, method, **options, **({"iterations": count} if METHODS[method].is_iterative else {})
        )
        runners[label], work[label] = (partial(run_plan, plan, bench.workers), max(1, plan.iterations) * data.size)
    task = PeerSettings(volume.spacing, plan.scan.level, bench.workers.count)
    for peer in installed_peers(bench.warnings):
        # The slow ones get the middle of the volume.
        middle = data if peer.is_iterative else data[:8, data.shape[1] // 4 :, data.shape[2] // 4 :][:, :192, :192]
        runners[peer.name] = partial(peer.run, for_peer(middle), task, peer.strength, _PEER_ITERATIONS)
        work[peer.name] = middle.size * (_PEER_ITERATIONS if peer.is_iterative else 1)
    runners[_CALL] = partial(_call, data, volume.spacing, _ITERATIONS, bench.workers.count)
    work[_CALL] = _ITERATIONS * data.size
    runners[_DEFAULT], work[_DEFAULT] = partial(_call, data, volume.spacing, None, bench.workers.count), data.size
    runners[_PEAK], work[_PEAK] = partial(_at_peak, data.size, bench.workers), data.size
    runners[_COPY], work[_COPY] = partial(np.copyto, np.empty_like(data), data), data.size

    seconds = time_interleaved(runners, bench.repeats, warm_bytes=5 * data.nbytes)
    times = {name: 1e9 * seconds[name] / work[name] for name in runners}
    rows = [
        {
            "filter": name,
            **median_and_range("ns_per_voxel", ns),
            "speedup_over_curvature": np.median(times[CURVATURE.name] / ns),
        }
        | {"copies": np.median(ns / times[_COPY])}
        for name, ns in times.items()
    ]
    bench.table(
        "speed",
        f"Time for each voxel and iteration, on {' × '.join(map(str, data.shape[::-1]))} voxels",
        rows,
        f"Median of {bench.repeats}. A call of {_ITERATIONS} iterations ({_LIGHT_ITERATIONS} if geometric, "
        f"{_PEER_ITERATIONS} for the peers) over that number, with the automatic settings already chosen. "
        "Each iteration of a tensor filter is exact, with a new tensor, unless its row says otherwise. "
        "gaussian, learned, scikit-image and denoise() with no option: the whole filter.",
    )
    pairs = [(CURVATURE.name, "hdcs"), (DIPLIB.name, "geometric"), ("geometric", _COPY)]
    pairs += [(CURVATURE.name, _CALL), (CURVATURE.name, LEARNED.name), (_PEAK, LEARNED.name)]
    ratios = [
        {"times": f"{a} over {b}", **median_and_range("ratio", times[a] / times[b])} for a, b in pairs if a in times
    ]
    whole = median_and_range("ratio", _USUAL_PEER_ITERATIONS * times[CURVATURE.name] / times[_DEFAULT])
    ratios.append({"times": f"{_USUAL_PEER_ITERATIONS} iterations of {CURVATURE.name} over {_DEFAULT}", **whole})
    note = "hdcs stands for one exact iteration. Only the last row is the default filter, which reuses its tensor."
    bench.table("ratios", "Ratios, repeat by repeat", ratios, note)
