"""The experiments of Mendrik and of Platero, beside the printed figures."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ctdenoise.image.source import ArraySource
from ctdenoise.metrics.segmentation import segmentation_metrics
from ctdenoise.simulate.phantoms import TUBES, phantom, phantom_with_mask, tube_masks
from ctdenoise.workflows.bench.common import BenchRun, run_plan
from ctdenoise.workflows.bench.images import add_noise_quietly, filter_quietly, low_dose_pair
from ctdenoise.workflows.evaluate import evaluate

_STEPS = {"sigma": 0.5, "iterations": 50, "time_step": 0.15}
FIGURE_3: dict[str, dict[str, Any]] = {
    "gaussian": {"sigma": 3.0},
    "rpm": {**_STEPS, "lambda_e": 60},
    "eed": {**_STEPS, "lambda_e": 10},
    "hfh": {**_STEPS, "lambda_e": 50, "lambda_c": 50},
    "hfl": {**_STEPS, "lambda_e": 50, "lambda_c": 5},
    "hdcs": {**_STEPS, "lambda_e": 60, "lambda_c": 20, "lambda_h": 25},
}
# In the order of their rank: iterations and RMS difference.
_TABLE_III = {"hdcs": (6, 17.94), "hfl": (7, 18.40), "hfh": (15, 18.59), "eed": (5, 18.63), "rpm": (13, 19.54)}
_TABLE_III |= {"gaussian": (1, 23.93), "unfiltered": (0, 43.22)}
# The means over 20 scans of the liver's SD, the overlap error and the volume difference.
_TABLE_1 = {
    None: (25.3, 42.1, 57.8),
    0: (22.3, 42.3, 52.6),
    1: (19.1, 35.3, 43.3),
    2: (14.8, 29.6, 34.3),
    3: (9.1, 22.4, 23.7),
}


def tube_figures(image: Any) -> dict[str, Any]:
    """Each tube's share of its contrast, and the SD away from them all."""
    masks, across = tube_masks(image.shape), image.transpose(0, 2, 1)
    kept = [(across[mask].mean() + 1000) / (value + 1000) for mask, (_, value) in zip(masks, TUBES, strict=True)]
    far = ~ndimage.binary_dilation(np.any(masks, axis=0), iterations=8)
    return {"contrast_kept": [round(float(share), 2) for share in kept], "background_sd": across[far].std()}


def _figure_3(bench: BenchRun) -> None:
    truth = phantom("tubes")
    noisy = add_noise_quietly(bench, truth, model="gaussian", noise=100, seed=1)
    images = {"noisy": noisy.data} | {
        name: filter_quietly(bench, noisy, name, preset="paper", **options) for name, options in FIGURE_3.items()
    }
    note = "Tubes 1, 2 and 4 voxels wide at 20 HU, then at −500 HU. The paper prints pictures only."
    bench.table(
        "mendrik_tubes",
        "Mendrik, Fig. 3",
        [{"filter": name, **tube_figures(each)} for name, each in images.items()],
        note,
    )
    bench.picture("Mendrik, Fig. 3", {name: image[len(image) // 2] for name, image in images.items()}, -490, 1020)


def table_iii(bench: BenchRun) -> None:
    noisy, truth = low_dose_pair(bench, (40, 256, 256), noise=60)
    images, counts = [], []
    for name in list(_TABLE_III)[:-1]:
        plan = bench.plan(
            noisy.data, noisy.spacing, name, preset="paper", **({} if name == "gaussian" else {"iterations": 25})
        )
        if name != "gaussian":
            best = int(plan.moments(bench.workers, ArraySource(truth)).error.argmin())
            plan = replace(plan, values=plan.values | {"iterations": best})
        images.append(noisy.with_data(run_plan(plan, bench.workers)))
        counts.append(plan.iterations)
    report = evaluate([*images, noisy], reference=truth, threads=bench.workers.count)
    p_values = [None, *(test["p"] for test in report["t_tests"][: len(images)])]
    rows = [
        {
            "filter": name,
            "rank": result["rank"],
            "paper_rank": rank,
            "iterations": count,
            "paper_iterations": printed[0],
        }
        | {"slab_rms": result["metrics"]["slab_rms"], "paper_slab_rms": printed[1], "p_against_hdcs": p}
        for rank, ((name, printed), result, count, p) in enumerate(
            zip(_TABLE_III.items(), report["results"], [*counts, 0], p_values, strict=True), 1
        )
    ]
    note = (
        "Table I's settings at the iteration of least RMS error. The paper's ten patients are not public, so only the "
        "ranking compares. On the built-in phantom, whose edges are one voxel wide, the filters that leave edges alone "
        "win, and the paper's order is not reproduced. Give a real scan."
    )
    bench.table("mendrik_ranking", "Mendrik, Table III", rows, note)


def mendrik(bench: BenchRun) -> None:
    _figure_3(bench)
    table_iii(bench)


def platero(bench: BenchRun) -> None:
    if bench.scan and bench.organ is not None:
        scan, organ = bench.scan, bench.organ
    else:
        body, liver = phantom_with_mask("body", bench.size((24, 256, 256)))
        assert liver
        scan, organ = add_noise_quietly(bench, body, noise=25, seed=1), liver.data > 0
    rows = []
    for power, printed in _TABLE_1.items():
        image = scan.data
        if power is not None:
            image = filter_quietly(bench, scan, "platero", preset="paper", power=power)
        found = segmentation_metrics(image, organ)
        row = {"filter": "original" if power is None else f"power {power}", "organ_mean": found.get("organ_mean")}
        for key, figure in zip(("organ_sd", "overlap_error", "volume_difference"), printed, strict=True):
            row |= {key: found.get(key), f"paper_{key}": figure}
        rows.append(row)
    where = "the given scan" if bench.organ is not None else "the body phantom's liver, at a noise SD of 25 HU"
    note = f"On {where}. The paper gives means over 20 patients and not its threshold, so only the trend compares."
    bench.table("platero", "Platero, Table 1", rows, note)
