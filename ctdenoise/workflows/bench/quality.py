"""The default filter against each peer at its best setting, found with the answer in hand."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.methods.registry import METHODS
from ctdenoise.workflows.bench.common import BenchRun, Row, time_interleaved
from ctdenoise.workflows.bench.images import filter_quietly, low_dose_pair
from ctdenoise.workflows.bench.peers import PeerFilter, PeerSettings, for_peer, installed_peers

_MOST_ITERATIONS, _MOST_MOVES, _FACTOR, _MARGIN = 60, 8, 1.4, 12


def _tune(
    peer: PeerFilter, image: Array, task: PeerSettings, error: Callable[[Array], float]
) -> tuple[float, float, int]:
    """Walk the strength downhill; at each one, iterate while the error falls. Gives error, strength, iterations."""

    @cache
    def best_at(move: int) -> tuple[float, float, int]:
        strength, current = peer.strength * _FACTOR**move, image
        best = (np.inf, strength, 0)
        for count in range(1, _MOST_ITERATIONS + 1 if peer.is_iterative else 2):
            current = peer.run(current, task, strength, 1)
            if not error(current) < best[0]:
                break
            best = (error(current), strength, count)
        return best

    if not peer.strength:
        return best_at(0)
    move, direction = 0, 1 if best_at(1) < best_at(0) else -1
    while abs(move) < _MOST_MOVES and best_at(move + direction) < best_at(move):
        move += direction
    return best_at(move)


def quality(bench: BenchRun) -> None:
    noisy, truth = low_dose_pair(bench, (16, 256, 256), noise=50)
    depth, rows, width = noisy.data.shape
    ends = 4 if depth > 8 else 0
    scored = np.s_[ends : depth - ends, rows // 4 : rows - rows // 4, width // 4 : width - width // 4]
    # The peers are slow, so their search runs on the scored box and a margin.
    near = (slice(None), *(slice(max(0, side.start - _MARGIN), side.stop + _MARGIN) for side in scored[1:]))
    inner = tuple(slice(a.start - (b.start or 0), a.stop - (b.start or 0)) for a, b in zip(scored, near, strict=True))
    crop = noisy.data[near]

    def error(image: Array) -> float:
        return float(np.sqrt(np.nanmean(np.square(image.reshape(crop.shape)[inner] - truth.data[scored]), dtype=float)))

    def nanoseconds(run: Callable[[], object], voxels: int) -> float:
        return float(1e9 * time_interleaved({"": run}, 1)[""][0] / voxels)

    results: list[Row] = [{"filter": "unfiltered", "setting": "", "rmse": error(crop), "ns_per_voxel": None}]
    shown = {"noisy": crop[depth // 2], "reference": truth.data[near][depth // 2]}
    for name in METHODS:
        ours = partial(filter_quietly, bench, noisy, name)
        image = ours()[near]
        results.append(
            {
                "filter": name,
                "setting": "default",
                "rmse": error(image),
                "ns_per_voxel": nanoseconds(ours, noisy.data.size),
            }
        )
        shown |= {name: image[depth // 2]} if name == "hdcs" else {}
    task = PeerSettings(
        noisy.spacing, bench.plan(noisy.data, noisy.spacing, "gaussian").scan.level, bench.workers.count
    )
    for peer in installed_peers(bench.warnings):
        least, strength, count = _tune(peer, for_peer(crop), task, error)
        theirs = partial(peer.run, for_peer(crop), task, strength, count)
        setting = f"strength {strength:.2f}" if strength else "default"
        setting += f", {count} iterations" if peer.is_iterative else ""
        results.append(
            {"filter": peer.name, "setting": setting, "rmse": least, "ns_per_voxel": nanoseconds(theirs, crop.size)}
        )
    best_peer = min(row["rmse"] for row in results[1 + len(METHODS) :])
    for row in results:
        row["over_best_peer"] = row["rmse"] / best_peer if best_peer else None
    bench.table(
        "quality",
        "Error with no tuning, against peers tuned on the answer",
        sorted(results, key=lambda row: row["rmse"]),
        "RMS difference from the reference in the central half of each slice, without four slices at each end. "
        "Times are of the whole filter. A peer's strength is ITK's conductance, or else in noise SDs.",
    )
    points = {row["filter"]: ([row["ns_per_voxel"]], [row["rmse"]]) for row in results[1:]}
    bench.plot("Error against time", "ns for each voxel", "RMS error", points, log_x=True)
    low, high = np.nanpercentile(shown["reference"], [30, 99])
    bench.picture("The default filter", shown, (low + high) / 2, min(high - low, 20 * task.noise) or 1)
