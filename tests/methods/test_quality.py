"""The default filter: it lowers the error, and it does no harm."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import central_error, rms

import ctdenoise
from ctdenoise import denoise
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.methods.registry import METHODS
from ctdenoise.metrics.harm.ruler import Ruler, contrast_kept_at, with_copies
from ctdenoise.metrics.harm.structures import CALCIFICATION, DIRECTIONS, LESION, VESSEL, Structure, draw_structure
from ctdenoise.simulate.choices import PHANTOMS
from ctdenoise.simulate.ct import NoiseTexture
from ctdenoise.simulate.lowdose import NoiseRequest, VolumeSimulation
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.bench.papers_ct import FIGURE_3, tube_figures

BEST_PEERS = {"chest": 43.51, "abdomen": 25.07, "thick": 14.71, "liver": 18.81}
BM4D = {"chest": 37.76, "abdomen": 23.69, "thick": 13.38, "liver": 16.49}
UNIFORM_PLACES = {
    "chest": [(262, 276), (182, 242)],
    "abdomen": [(270, 135), (370, 215)],
    "thick": [(240, 130), (290, 120)],
}
# Each with its offset from a voxel's centre in mm, and the least share of its contrast that must be kept.
BRIGHT_STRUCTURES = {
    CALCIFICATION: ((0, 0.2, 0), 0.8),
    Structure("vessel", 1.5, 850, direction=DIRECTIONS["along x"]): ((0, 0, 0), 0.8),
    Structure("vessel", 1.5, 850, direction=DIRECTIONS["along z"]): ((0, 0.2, 0), 0.8),
    Structure("vessel", 1.5, 850, direction=DIRECTIONS["oblique"]): ((0, 0, 0), 0.8),
    Structure("lesion", 10, 20): ((0, 0, 0), 0.85),
}


@pytest.fixture(scope="module")
def pairs(real):
    return {
        name: [ctdenoise.read(real / f"lowdose/{name}_{dose}.nii.gz") for dose in ("low", "full")]
        for name in BEST_PEERS
    }


def test_the_default_beats_the_best_tuned_peer(pairs):
    ratios = [
        central_error(denoise(low.data, low.spacing), full.data) / BEST_PEERS[n] for n, (low, full) in pairs.items()
    ]
    assert max(ratios) < 1
    assert np.mean(ratios) < 0.95


def test_the_learned_filter_beats_bm4d(pairs):
    errors = {
        n: central_error(denoise(low.data, low.spacing, "learned"), full.data) for n, (low, full) in pairs.items()
    }
    assert np.mean([errors[name] / BM4D[name] for name in pairs]) < 1


@pytest.mark.parametrize(("method", "most_specks", "of_vessel"), [("hdcs", 3, 0.55), ("learned", 2.5, 0.68)])
@pytest.mark.parametrize("name", ["thick", "liver"])
def test_faint_lesions_and_vessels_survive_and_few_specks_are_left(pairs, name, method, most_specks, of_vessel):
    low, box = pairs[name][0], np.s_[:, 128:384, 128:384]
    plan = Plan.make(Request.of(method), ArraySource(low), None, workers := Workers(1))
    ruler = Ruler(low.data[box].copy(), low.spacing)
    apply = partial(replace(plan, scan=plan.scan.cropped(ruler.image, box)).apply, workers=workers)
    found = ruler.harm(LESION, apply, plain := apply(ruler.image))
    assert found.contrast_kept[0] >= 0.7 and found.d_prime_ratio[2] >= 0.96
    assert ruler.noise_left(plain).specks <= most_specks
    kept = ruler.kept_together(ruler.shared_layouts([VESSEL, VESSEL._replace(direction="along x")]), apply, plain)
    assert np.mean(list(kept.values())) >= of_vessel and min(kept.values()) >= 0.45


@pytest.mark.parametrize("method", METHODS)
def test_every_method_lowers_the_error_on_real_scans(pairs, method):
    for low, full in pairs.values():
        result = denoise(low.data[:12], low.spacing, method)
        assert central_error(result, full.data[:12]) < 0.95 * central_error(low.data[:12], full.data[:12])


@pytest.mark.parametrize("name", BEST_PEERS)
def test_few_specks_are_left_in_any_scan(pairs, name):
    low, box = pairs[name][0], np.s_[:, 128:384, 128:384]
    assert Ruler(low.data[box].copy(), low.spacing).noise_left(denoise(low).data[box]).specks <= 3.5


def test_hand_set_hdcs_on_the_chest(pairs):
    low, full = pairs["chest"]
    options = {"sigma": 0.45, "rho": 0.6, "lambda_e": 56, "lambda_h": 65, "lambda_c": 5, "iterations": 5}
    options |= {"blend": 0.3, "blend_z": 0.36}  # or the automatic rule would set these
    assert central_error(denoise(low.data, low.spacing, time_step=0.096, **options), full.data) <= 40.5


def test_single_slices_beat_total_variation_at_its_best_weight(pairs):
    restoration = pytest.importorskip("skimage.restoration")
    for low, full in pairs.values():
        plane, truth = low.data[12], full.data[12]
        rivals = [restoration.denoise_tv_chambolle(plane, weight) for weight in np.geomspace(8, 70, 8)]
        ours, *theirs = (rms((each - truth)[128:384, 128:384]) for each in [denoise(plane, low.spacing), *rivals])
        assert ours <= min(theirs)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_mendriks_tubes_survive(preset):
    noisy = ctdenoise.simulate_lowdose(ctdenoise.phantom("tubes"), model="gaussian", noise=100, seed=2)
    found = tube_figures(denoise(noisy.data, noisy.spacing, preset=preset, **FIGURE_3["hdcs"]))
    assert min(found["contrast_kept"]) >= 0.9
    assert found["background_sd"] < 6


def test_the_geometric_filter_reproduces_its_paper_and_removes_impulses():
    truth = ctdenoise.phantom("shepp-logan")
    noisy = ctdenoise.simulate_lowdose(truth, noise=0.03, seed=3)
    result = truth.with_data(denoise(noisy.data, truth.spacing, "geometric", preset="paper"))
    metrics = ctdenoise.evaluate(result, reference=truth, noisy=noisy)["results"][0]["metrics"]
    assert metrics["nmse"] <= 0.095 and metrics["snr_gain"] >= 3.2

    salted = ctdenoise.simulate_lowdose(noisy, density=0.01, seed=4).data
    hit = abs(salted - noisy.data) > 0.5
    left = [
        np.mean(abs(denoise(salted, truth.spacing, preset="paper", **options) - truth.data)[hit] > 0.25)
        for options in ({"method": "geometric"}, {"method": "perona-malik", "regularize": "none"})
    ]
    assert left[0] < 0.05 and left[1] > 0.9


@pytest.mark.parametrize("kind", PHANTOMS)
def test_a_noise_free_phantom_comes_back(kind):
    volume = ctdenoise.phantom(kind)
    assert rms(denoise(volume.data, volume.spacing) - volume.data) <= 1e-4 * np.ptp(volume.data)


def assert_no_harm(image, spacing, centres, blur_mm=0.0):
    places, plain = np.array([(len(image) // 2, y, x) for y, x in centres]), denoise(image, spacing)
    for structure, (offset, least) in BRIGHT_STRUCTURES.items():
        shape = draw_structure(structure, spacing, 2 * blur_mm / spacing[1], offset)
        response = denoise(with_copies(image, shape, places), spacing) - plain
        z, y, x = np.ix_(*((np.arange(n) - n // 2) * step for n, step in zip(shape.shape, spacing, strict=True)))
        # The lesion's bound is for its inner 6 mm. The usual core reaches almost to its rim.
        core = z**2 + y**2 + x**2 <= 3**2 if structure.kind == "lesion" else None
        assert np.mean(contrast_kept_at(response, shape, places, core)) >= least, structure.label


@pytest.mark.parametrize("blur", [0.0, 0.5])
@pytest.mark.parametrize(
    ("spacing", "texture"),
    [
        ((1, 0.7, 0.7), NoiseTexture(-3, 0)),
        ((1, 0.7, 0.7), NoiseTexture(12, 0.2)),
        ((0.5, 0.9, 0.9), NoiseTexture(10, 0.6)),
        ((2, 0.8, 0.8), NoiseTexture(6, 0)),
    ],
)
def test_small_structures_survive_noise_of_50_hu(spacing, texture, blur):
    water = ctdenoise.Volume.from_array(np.full((24, 96, 96), 40, "f4"), spacing)
    noisy = water.data + VolumeSimulation(ArraySource(water), NoiseRequest(noise=50), None, [5], Workers(1)).ct(texture)

    assert_no_harm(noisy, spacing, [(24, 24), (24, 72), (72, 24), (72, 72)], blur)
    assert abs((denoise(noisy, spacing) - noisy)[4:20, 20:60, 20:60].mean()) < 1


@pytest.mark.parametrize("name", UNIFORM_PLACES)
def test_small_structures_survive_in_real_scans(pairs, name):
    low = pairs[name][0]
    assert_no_harm(low.data[:20], low.spacing, UNIFORM_PLACES[name])


def test_the_report_warns_when_the_residual_holds_anatomy(report, sample):
    gentle = report("filter", sample / "low_dose.nii.gz", "a.nii")
    harsh = report("filter", sample / "low_dose.nii.gz", "b.nii", "--method", "gaussian", "--sigma", 2)
    assert gentle["warnings"] == [] and "anatomy" in harsh["warnings"][0]
    assert gentle["metrics"]["noise_after"] < 0.5 * gentle["metrics"]["noise_before"]
    assert abs(gentle["metrics"]["mean_shift"]) < 1e-3
