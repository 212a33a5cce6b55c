"""Images that are not CT of the body: none comes out worse, and some must not be filtered at all."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import rms, save_nifti, voxels
from scipy import ndimage, signal

import ctdenoise
from ctdenoise.noise.model import ValueProperties
from ctdenoise.noise.residual import erased_share
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.bench.common import BenchRun
from ctdenoise.workflows.bench.sweep import sweep_row

CUBES = (0.05, 0.05, 0.05)


def denoised(data, spacing=CUBES, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return ctdenoise.denoise(data, spacing, **options), [str(each.message) for each in caught]


def with_noise(truth, sd, seed=0):
    return (truth + np.random.default_rng(seed).normal(0, sd, truth.shape)).astype("f4")


@pytest.fixture(scope="module")
def grains():
    """Dense balls of 100 on a ground of 0, with no plain patch between them."""
    distances = ndimage.distance_transform_edt(np.random.default_rng(3).random((12, 144, 144)) > 0.006)
    return ndimage.gaussian_filter(100.0 * (distances < 3.6), 0.9)


@pytest.fixture(scope="module")
def head(real):
    """With pixels of about 1 mm and a noise of its own of up to 1."""
    scan = ndimage.gaussian_filter(ctdenoise.read(real / "dicom/mr").data[6:18], 0.7)
    return abs(signal.resample(signal.resample(scan, 240, axis=1), 172, axis=2))


def test_a_sweep_of_structures_noises_and_alterations_harms_nothing():
    bench = BenchRun(Workers(1), None, None, None, None, 1, 1)
    rows = [sweep_row(bench, seed) for seed in range(40)]
    ratios = [row["error_ratio"] for row in rows]
    assert max(ratios) <= 1.05 and np.mean(ratios) <= 0.85
    assert np.mean([row["level_over_true"] * row["lower_bound"] > 1.05 for row in rows]) <= 0.1


def test_a_material_that_looks_like_noise_is_left_alone_and_white_noise_is_not():
    material = 500 + 100 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(8, 96, 96)), 0.7)
    result, notes = denoised(noisy := (material + ndimage.gaussian_filter(with_noise(0 * material, 10), 0.7)))
    assert rms(result - material) < 1.05 * rms(noisy - material) and "hard to tell" in notes[0]
    result, notes = denoised(with_noise(np.full((8, 96, 96), 500), 10))
    assert result.std() < 5 and not notes


def test_the_sweep_reports_its_worst_cases_and_the_doubt(report):
    tables = {table["name"]: table["rows"] for table in report("bench", "--suite", "sweep", "--cases", 6)["tables"]}
    assert tables["sweep"][0]["count"] == 6 and tables["sweep"][0]["worst"] == tables["sweep_worst"][0]["error_ratio"]
    assert 0 < sum(row["count"] for row in tables["sweep_doubt"]) <= 6


@pytest.mark.parametrize("method", ["hdcs", "learned", "perona-malik", "gaussian"])
def test_dense_grains_keep_their_porosity(grains, method):
    result, _ = denoised(noisy := with_noise(grains, 5), method=method)
    assert rms(result - grains) < (0.95 if method == "hdcs" else 1) * rms(noisy - grains)
    assert np.mean(result < 50) == pytest.approx(np.mean(grains < 50), abs=0.01)


BRAIN = np.hypot(*(np.indices((240, 172)) - [[[120]], [[86]]]) / [[[70]], [[50]]]) < 1
MR_CHANGES = {
    "registered": lambda image: ndimage.shift(image, 0.5, order=1, mode="nearest"),
    "zero-filled": lambda image: signal.resample(signal.resample(image, 480, axis=1), 344, axis=2),
    "skull-stripped": lambda image: image * BRAIN,
    "small matrix": lambda image: image[:, ::3, ::3],
}


@pytest.mark.parametrize("sd", [1.0, 2.0])
@pytest.mark.parametrize("change", MR_CHANGES)
def test_a_head_is_no_worse(head, change, sd):
    noisy, truth = map(MR_CHANGES[change], (np.hypot(with_noise(head, sd), with_noise(0 * head, sd, 1)), head))
    is_head = truth > 15
    assert rms((denoised(noisy, (1, 1, 1))[0] - truth)[is_head]) <= 1.05 * rms((noisy - truth)[is_head])


def test_a_frame_of_a_functional_scan_comes_no_further_from_the_mean_of_the_others(real):
    scan = ctdenoise.read(real / "other/mr_epi_frames.nii.gz")
    frame, truth = scan.data[5], np.delete(scan.data, 5, 0).mean(0)
    assert rms(denoised(frame, scan.spacing)[0] - truth) <= 1.05 * rms(frame - truth)


def test_a_given_level_is_enough(head):
    noisy, truth = map(MR_CHANGES["registered"], (with_noise(head, 2), head))
    result, _ = denoised(noisy, (1, 1, 1), noise=rms(noisy - truth))
    assert rms(result - truth) < rms(noisy - truth)


def test_a_given_grain_widens_the_filter_and_is_repeated(report, scan):
    plain, wide = (report("filter", scan, f"{grain}.nii", "--grain", grain) for grain in (1, 2))
    assert (wide["noise"]["grain"], plain["noise"]["grain"]) == (2, 1)
    assert wide["parameters"]["sigma"] > 1.5 * plain["parameters"]["sigma"]
    Path("wide.json").write_text(json.dumps(wide))
    report("filter", scan, "again.nii", "--like", "wide.json")
    assert np.array_equal(voxels("again.nii"), voxels("2.nii"))


def test_a_large_doubt_makes_the_filter_gentle_and_says_so(head):
    with pytest.warns(ctdenoise.CtdenoiseWarning, match="hard to tell from the anatomy"):
        found = ctdenoise.choose_parameters(with_noise(head, 0.5)[:, 60:180:3, 40:130:3], CUBES, "learned")
    assert found["noise"]["sd_bounds"][0] <= found["parameters"]["noise_sd"] < 0.9 * found["noise"]["sd"]
    assert not found["noise"]["sure"] and found["noise"]["doubt"] > 0.45


@pytest.mark.parametrize("content", ["grains", "head"])
def test_a_level_ten_times_too_high_is_noticed_by_a_check_that_needs_no_level(request, content):
    sd = 5 if content == "grains" else 2
    noisy = with_noise(request.getfixturevalue(content), sd)
    (right, _), (erased, notes) = (denoised(noisy, noise=level) for level in (sd, 10 * sd))
    values = ValueProperties.of(list(noisy), None)
    assert erased_share(list(noisy), list(erased), values) > 0.02
    assert erased_share(list(noisy), list(right), values) < 0.01
    assert any("anatomy, not only noise" in note for note in notes)


@pytest.mark.parametrize("values", [(0, 1), (0, 1, 2, 3), (0, 17, 3, 53, 2)])
def test_a_label_map_is_unchanged(grains, values):
    ragged = with_noise(grains, 6).clip(0, 99.9)
    labels = np.array(values)[(ragged * len(values) / 100).astype(int)]
    result, (note,) = denoised(labels)
    assert np.array_equal(result, labels) and "label map" in note


@pytest.mark.parametrize("unit", [1.0, 4096 / np.pi, 37.0])
def test_wrapped_phase_is_unchanged(unit):
    y, x = np.indices((96, 96)) - 48
    wave = (np.hypot(y, x) < 40) * np.exp(1j * (y * y + x * y) / 150) * np.ones((6, 1, 1))
    phase = (unit * np.angle(with_noise(wave.real, 0.1) + 1j * with_noise(wave.imag, 0.1, 1))).astype("f4")
    result, (note,) = denoised(phase)
    assert np.array_equal(result, phase) and "phase" in note


def test_a_scan_of_few_grey_values_is_no_label_map(grains):
    noisy = np.rint(with_noise(grains / 8, 1))
    result, notes = denoised(noisy)
    assert rms(result - grains / 8) < 0.9 * rms(noisy - grains / 8) and not any("label" in note for note in notes)


@pytest.mark.parametrize("planes", [np.s_[:], 3])
def test_a_last_axis_of_one_changes_nothing(noisy_body, planes):
    data = noisy_body.data[planes]
    spacing, mask = noisy_body.spacing[-data.ndim :], data > -500
    result = ctdenoise.denoise(data[..., None], spacing, mask=mask[..., None])
    assert np.array_equal(result, ctdenoise.denoise(data, spacing, mask=mask)[..., None])


@pytest.mark.parametrize("sds", [(10, 30, 10), (30, 10, 10), (0, 20, 20)])
def test_time_points_with_other_noise_get_their_own_settings(report, sds):
    truth = ctdenoise.phantom("body", (8, 96, 96), (1, 1, 1)).data
    frames = np.array([with_noise(truth, sd, seed) if sd else 0 * truth for seed, sd in enumerate(sds)])
    found = report("filter", save_nifti("a.nii", frames), "b.nii")
    for frame, result in zip(frames, voxels("b.nii"), strict=True):
        assert rms(result - truth) <= 1.1 * rms(denoised(frame, (1, 1, 1))[0] - truth)
    assert sorted(len(group["times"]) for group in found["time_points"]) == [1, 2]
    assert any("differs between the time points" in note for note in found["warnings"])
    Path("b.json").write_text(json.dumps(found))
    report("filter", "a.nii", "c.nii", "--like", "b.json")
    assert np.array_equal(voxels("b.nii"), voxels("c.nii"))


def test_air_beside_tissue_is_no_wrapped_phase():
    noisy = with_noise(np.where(np.indices((6, 96, 96))[2] // 12 % 2, 40.0, -1000.0), 12)
    result, notes = denoised(noisy, (1, 1, 1))
    assert not any("phase" in note for note in notes)
    # No block is plain, so the level may be in doubt, which makes the filter gentle.
    assert result[..., 14:22].std() < (10 if any("hard to tell" in note for note in notes) else 8)
