"""Whether the default filter ever makes an image worse, and whether the noise model's doubt is honest."""

from itertools import pairwise

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.workflows.bench.common import BenchRun, Row, run_plan
from ctdenoise.workflows.bench.sweep_cases import SweepCase, edge_case, sweep_case

_WORSE = 1.05
_DOUBTS = (0, 0.05, 0.1, 0.25, 0.5, np.inf)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values), dtype=float)))


def _true_level(case: SweepCase) -> float:
    """Where the noise was neither clipped nor stripped away, and outside a dark background."""
    noise, truth = case.noisy - case.truth, case.truth
    is_counted = (case.noisy > case.noisy.min()) & (case.noisy < case.noisy.max())
    is_bright = is_counted & (truth > np.percentile(truth[is_counted], 30))
    return float(noise[is_bright if is_bright.any() else is_counted].std())


def sweep_row(bench: BenchRun, seed: int, method: str = "hdcs") -> Row:
    case = sweep_case(seed, bench.scan.data if bench.scan else None)
    plan = bench.plan(case.noisy, (0.05, 0.05, 0.05), method)
    noise = plan.scan.noise
    return {
        "seed": seed,
        "structure": case.structure,
        "size": case.size,
        "noise": case.noise,
        "alteration": case.alteration,
        "level_over_true": noise.level / _true_level(case),
        "lower_bound": noise.bounds[0],
        "upper_bound": noise.bounds[1],
        "doubt": noise.doubt,
        "warns": bool(noise.caveats),
        "put_back": plan.values["keep_noise"],
        "error_ratio": _rms(run_plan(plan, bench.workers) - case.truth) / _rms(case.noisy - case.truth),
    }


def edge_row(bench: BenchRun, degrees: float, method: str = "hdcs") -> Row:
    """The error is that of the walls alone, which the flat parts would hide."""
    random = np.random.default_rng(round(10 * degrees))
    sd, blur, step = random.uniform([3, 0.45, 0.6], [15, 0.9, 3]).round(2)
    case = edge_case(degrees, sd, blur, 0.7, step)
    result = run_plan(bench.plan(case.noisy, (step, 0.7, 0.7), method), bench.workers)
    is_wall = abs(case.truth + 450) < 549
    ratio = _rms((result - case.truth)[is_wall]) / _rms((case.noisy - case.truth)[is_wall])
    return {"degrees": degrees, "noise_sd": sd, "blur_pixels": blur, "slice_mm": step, "error_ratio": ratio}


def _errors(name: str, rows: list[Row]) -> Row:
    ratios = np.array([row["error_ratio"] for row in rows])
    figures = {"mean": ratios.mean(), "best": ratios.min(), "worst": ratios.max()}
    return {"cases": name, "count": len(rows), **figures, "worse": int(np.sum(ratios > _WORSE))}


def _calibration(rows: list[Row]) -> list[Row]:
    """Clipping hides a part of the noise, so that the true level is not known there."""
    table, rows = [], [row for row in rows if row["level_over_true"] and "clipped" not in row["alteration"]]
    for least, most in pairwise(_DOUBTS):
        if some := [row for row in rows if least <= row["doubt"] < most]:
            ratios, low, high = (
                np.array([row[key] for row in some]) for key in ("level_over_true", "lower_bound", "upper_bound")
            )
            table.append(
                {
                    "doubt_from": least,
                    "count": len(some),
                    "median_error": np.median(abs(np.log(ratios))),
                    "below_bounds": np.mean(ratios * low > 1),
                    "above_bounds": np.mean(ratios * high < 1),
                }
            )
    return table


def sweep(bench: BenchRun) -> None:
    rows = []
    for seed in range(bench.cases):
        rows.append(sweep_row(bench, seed))
        bench.advance((seed + 1) / bench.cases)
    kinds: dict[str, list[Row]] = {"all": rows}
    for key in ("structure", "noise", "alteration"):
        for row in sorted(rows, key=lambda row: row[key]):
            kinds.setdefault(row[key].removesuffix(", rounded"), []).append(row)
    bench.table(
        "sweep",
        "Error after the default filter, over the error before",
        [_errors(*kind) for kind in kinds.items()],
        f"The last column counts the cases above {_WORSE}.",
    )
    worst = sorted(rows, key=lambda row: -row["error_ratio"])[:5]
    shown = [{key: value for key, value in row.items() if not key.endswith("_bound")} for row in worst]
    bench.table("sweep_worst", "The five worst cases", shown, "The size of a structure's parts is in voxels.")
    edges = [edge_row(bench, float(degrees)) for degrees in np.linspace(0, 180, max(3, bench.cases // 10 + 1))]
    bench.table(
        "sweep_edges",
        "The same, on sharp edges in quiet CT at all angles",
        [_errors("edges", edges)],
        "Only the voxels on the edges count.",
    )
    if table := _calibration(rows):
        bench.table(
            "sweep_doubt",
            "The doubt against the error of the level",
            table,
            "Both are natural logarithms. The true level should lie below the bounds in one case of 40, and "
            "above them in as many.",
        )
