"""The experiments of Michel-González and of Hussain, beside the printed figures."""

from typing import Any

import numpy as np

from ctdenoise.engine.stopping import choose_stop
from ctdenoise.image.source import ArraySource
from ctdenoise.image.volume import Array, Volume
from ctdenoise.metrics import fidelity, regions
from ctdenoise.metrics.images import measured_image, value_span
from ctdenoise.simulate.phantoms import LOW_CONTRASTS, phantom
from ctdenoise.workflows.bench.common import BenchRun
from ctdenoise.workflows.bench.images import add_noise_quietly, filter_quietly
from ctdenoise.workflows.evaluate import evaluate

_TABLE_1 = {
    "geometric": {"nerr": 0.979, "nmse": 0.0885, "snr_gain": 3.40, "beta": 0.987},
    "weickert": {"nerr": 0.731, "nmse": 0.364, "snr_gain": 2.43, "beta": 0.858},
    "perona-malik": {"nerr": 0.927, "nmse": 0.196, "snr_gain": 2.34, "beta": 0.964},
}
_DECIBELS = (1, 5, 10, 15)
# SNR gain, then MSSIM, at each level.
_TABLES_I_II = {
    "geometric": ((3.13, 3.12, 3.09, 3.15), (0.68, 0.83, 0.93, 0.97)),
    "im2df": ((4.98, 4.85, 4.89, 4.91), (0.83, 0.92, 0.97, 0.98)),
    "3df": ((6.23, 6.13, 6.02, 6.18), (0.90, 0.96, 0.98, 0.99)),
}


def _paper(bench: BenchRun, volume: Volume, method: str, **options: Any) -> Array:
    return filter_quietly(bench, volume, method, preset="paper", **options)


def _table_1_and_convergence(bench: BenchRun) -> None:
    truth = phantom("shepp-logan")
    noisy = add_noise_quietly(bench, truth, noise=0.03, seed=1)
    images = {name: _paper(bench, noisy, name) for name in _TABLE_1}
    results = evaluate(map(truth.with_data, images.values()), reference=truth, noisy=noisy)["results"]
    rows = [
        {"filter": name, "metric": key, "ours": result["metrics"][key], "paper": printed}
        for (name, figures), result in zip(_TABLE_1.items(), results, strict=True)
        for key, printed in figures.items()
    ]
    note = (
        "The paper gives neither κ, nor its tensor stencil, nor the regions of the SNR gain, nor β's threshold. Its "
        "other two filters are not reproduced: both of ours remove more noise, and our Weickert filter blurs the "
        "phantom's one-pixel edges more."
    )
    bench.table("michel_table_1", "Michel-González, Table 1: Shepp-Logan phantom, noise SD 0.03", rows, note)
    bench.picture(
        "Michel-González, Fig. 5",
        {name: image[0, 300:460, 176:336] for name, image in {"noisy": noisy.data, **images}.items()},
        0.2,
        0.4,
    )

    curves, rows = {}, []
    for name in _TABLE_1:
        plan = bench.plan(noisy.data, noisy.spacing, name, preset="paper", iterations=30)
        moments = plan.moments(bench.workers, ArraySource(truth))
        curves[name] = np.arange(31), (moments.error / moments.error[0]) ** 2
        stops = {
            rule: choose_stop(rule, moments, plan.scan.level)["iterations"] for rule in ("bazan", "mrazek", "weickert")
        }
        paper = "4 to 6" if name == "geometric" else "more"
        rows.append({"filter": name, "least_error_at": int(moments.error.argmin()), **stops, "paper_bazan": paper})
    note = (
        "The paper's curve is of a rat radiograph that is not public; this one is of the phantom. Bazán's rule is not "
        "reproduced. These filters run at the stability limit, where the finest noise changes sign in every iteration. "
        "So the correlation zigzags, and the rule takes the first upward bend that it looks at, at 4, for every filter."
    )
    bench.table("michel_stopping", "Michel-González, Fig. 12: iterations chosen by each rule", rows, note)
    bench.plot("Michel-González, Fig. 12: convergence", "iteration", "NMSE", curves)


def _low_contrast(bench: BenchRun) -> None:
    truth = phantom("low-contrast")
    noisy = add_noise_quietly(bench, truth, noise=2 * LOW_CONTRASTS[0], seed=1)
    images = {"noisy": noisy.data} | {name: _paper(bench, noisy, name) for name in _TABLE_1}
    background, faintest = truth.data == 100, truth.data == 100 + LOW_CONTRASTS[0]
    rows = [
        {"filter": name, "contrast_kept": (image[faintest].mean() - image[background].mean()) / LOW_CONTRASTS[0]}
        | {"error_sd": (image - truth.data)[background].std()}
        for name, image in images.items()
    ]
    note = "The faintest discs have half the noise SD. The paper prints no number: it says that all three keep them."
    bench.table("michel_low_contrast", "Michel-González, Fig. 6: low-contrast phantom", rows, note)
    bench.picture("Michel-González, Fig. 6", {name: image[0] for name, image in images.items()}, 115, 70)
    profiles = {name: (np.arange(256), image[0, 128]) for name, image in {**images, "true": truth.data}.items()}
    bench.plot("Michel-González, Fig. 6: profile", "pixel", "value", profiles)


def _salt_and_pepper(bench: BenchRun) -> None:
    clean = add_noise_quietly(bench, phantom("shepp-logan"), noise=0.03, seed=1)
    noisy = add_noise_quietly(bench, clean, density=0.02, seed=2)
    images = {"noisy": noisy.data} | {name: _paper(bench, noisy, name) for name in _TABLE_1}
    images["perona-malik --regularize none"] = _paper(bench, noisy, "perona-malik", regularize="none")
    hit = abs(noisy.data - clean.data) > 0.5
    rows = [
        {"filter": name, "impulses_left": np.mean(abs(image - clean.data)[hit] > 0.25)}
        for name, image in images.items()
    ]
    note = (
        "The share of impulses still above a quarter of the range. In the paper only the geometric filter removes "
        "them. Here the median-regularised ones spread them too, since their guide does not see an impulse."
    )
    bench.table("michel_salt_pepper", "Michel-González, Fig. 11: salt-and-pepper noise on 2% of the pixels", rows, note)
    bench.picture(
        "Michel-González, Fig. 11", {name: image[0, 128:384, 128:384] for name, image in images.items()}, 0.3, 0.6
    )


def michel_gonzalez(bench: BenchRun) -> None:
    _table_1_and_convergence(bench)
    _low_contrast(bench)
    _salt_and_pepper(bench)


def hussain(bench: BenchRun) -> None:
    own = bench.reference or bench.scan
    if own:
        truth = Volume.from_array(own.data[max(0, len(own.data) // 2 - 8) :][:16], own.spacing)
    else:
        truth = phantom("shepp-logan", bench.size((16, 512, 512)))
    source = ArraySource(truth)
    reference, rows = measured_image(source), []
    span = value_span(reference)
    # Away from the ends, where 3df has fewer neighbours, and uniform in the next slices too.
    middle = slice(max(0, len(reference) // 2 - 1), len(reference) // 2 + 2)
    guide = reference[middle].mean(0, keepdims=True)
    speckled = add_noise_quietly(
        bench, Volume.from_array(np.nan_to_num(guide), (1, 1)), model="gaussian", snr_db=20, seed=0
    )
    uniform = [
        each._replace(z=len(reference) // 2) for each in regions.find_regions(guide, speckled.data, source.is_ct)
    ]
    for level, decibels in enumerate(_DECIBELS):
        figures: dict[str, list[tuple[float, float]]] = {name: [] for name in _TABLES_I_II}
        for seed in range(bench.realisations):
            noisy = add_noise_quietly(bench, truth, model="gaussian", snr_db=decibels, seed=seed)
            for name, found in figures.items():
                image = measured_image(ArraySource(truth.with_data(_paper(bench, noisy, name, iterations=3))))
                gain = regions.region_metrics(image, noisy.data, uniform)["snr_gain"] if uniform else np.nan
                found.append((gain, fidelity.ssim(image, reference, 1, span, bench.workers)))
        for name, found in figures.items():
            (gain, ssim), (gain_sd, ssim_sd) = np.mean(found, 0), np.std(found, 0)
            gains, ssims = ([None] * 4,) * 2 if own else _TABLES_I_II[name]
            rows.append(
                {
                    "filter": name,
                    "snr_db": decibels,
                    "snr_gain": gain,
                    "snr_gain_sd": gain_sd,
                    "paper_snr_gain": gains[level],
                }
                | {"mssim": ssim, "mssim_sd": ssim_sd, "paper_mssim": ssims[level]}
            )
    note = (
        f"Mean and SD of {bench.realisations} realisations; geometric is the paper's T2DF. Its SNR gains "
        "depend on regions that it does not give. The MSSIM is not reproduced: the paper's 5 dB is "
        "an SD of 0.0036, far less noise than by "
        "the usual definition, which is used here."
    )
    bench.table("hussain", "Hussain, Tables I and II" + (", on the given scan" if own else ""), rows, note)
