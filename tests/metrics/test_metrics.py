import csv
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from helpers import rms, save_nifti, voxels
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, ndimage, special, stats

import ctdenoise
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.metrics import images
from ctdenoise.metrics.catalogue import METRICS
from ctdenoise.metrics.transfer import EYE_PEAK, detectability
from ctdenoise.noise.blocks import power_spectrum

RANDOM = np.random.default_rng(0)


def volume(data, spacing=(1, 1, 1)):
    return ctdenoise.Volume.from_array(np.asarray(data, "f4"), spacing)


def metrics(image, **options):
    images = {key: volume(value) if isinstance(value, np.ndarray) else value for key, value in options.items()}
    return ctdenoise.evaluate(volume(image), **images)["results"][0]["metrics"]


def test_errors_in_all_and_by_tissue():
    truth = np.repeat([-1000.0, -800, -100, 50, 700], 400).reshape(1, 50, 40)
    error = np.repeat([0.0, 3, -4, 5, -12], 400).reshape(truth.shape)
    found = metrics(truth + error, reference=truth)

    assert [found[key] for key in ("rmse", "mae", "bias")] == pytest.approx([rms(error), 4.8, -1.6])
    assert found["psnr"] == pytest.approx(20 * np.log10(1700 / rms(error)))
    assert [found[f"bias_{name}"] for name in ("lung", "fat", "soft_tissue", "bone")] == [3, -4, 5, -12]
    assert found["rmse_bone"] == 12 and "nmse" not in found
    assert metrics(truth + error, reference=truth, mask=1.0 * (truth == 50))["rmse"] == 5


@pytest.mark.parametrize("depth", [1, 12])
def test_ssim_agrees_with_scikit_image(noisy_body, depth):
    skimage = pytest.importorskip("skimage.metrics")
    truth = noisy_body.data[:depth, :, :77]
    image = ndimage.gaussian_filter(truth, 0.7) + 20
    pair = (each.squeeze().astype(float) for each in (image, truth))
    expected = skimage.structural_similarity(
        *pair, gaussian_weights=True, use_sample_covariance=False, data_range=np.ptp(truth)
    )
    assert metrics(image, reference=truth)["ssim"] == pytest.approx(expected, abs=1e-5)


def test_halving_the_noise_gives_the_closed_form_values():
    truth = ctdenoise.phantom("shepp-logan", (256, 256)).data
    noise = RANDOM.normal(0, 0.02, truth.shape)
    found = metrics(truth + noise / 2, reference=truth, noisy=truth + noise)
    assert [found[key] for key in ("nmse", "nerr")] == pytest.approx([0.25, 0.75], rel=1e-4)
    assert [found[key] for key in ("snr_gain", "noise_sd")] == pytest.approx([2, 0.01], rel=0.08)


def test_nerr_sees_only_high_frequencies():
    slow, fast = (np.cos(2 * np.pi * f * np.arange(64)) * np.ones((1, 64, 1)) for f in (0.125, 0.375))
    assert metrics(slow, reference=0 * slow, noisy=slow + fast)["nerr"] == pytest.approx(1)
    assert metrics(fast, reference=0 * slow, noisy=slow + fast)["nerr"] == pytest.approx(0, abs=1e-6)


def test_beta_is_the_correlation_of_thresholded_laplacians(noisy_body):
    noisy = noisy_body.data[5]
    image = ndimage.gaussian_filter(noisy, 0.6)
    found = ctdenoise.evaluate(volume(image), noisy=volume(noisy))
    edges = [ndimage.laplace(each)[1:-1, 1:-1].ravel() for each in (image, noisy)]
    expected = np.corrcoef([edge * (abs(edge) > found["parameters"]["beta_threshold"]) for edge in edges])[0, 1]
    assert found["results"][0]["metrics"]["beta"] == pytest.approx(expected, abs=1e-4)


def test_slab_rms_ranking_and_t_test():
    truth = np.zeros((100, 12, 12))
    images = [RANDOM.normal(0, sd, truth.shape) for sd in (3, 2.95)]
    slabs = [abs(image).reshape(4, -1).mean(1) for image in images]
    found = ctdenoise.evaluate(map(volume, [images[0], images[1], 9 + truth]), reference=volume(truth))

    assert found["results"][0]["metrics"]["slab_rms"] == pytest.approx(rms(slabs[0]))
    assert found["ranking"] == [f"image {k + 1}" for k in np.argsort([*map(rms, slabs), 9])]
    assert [found["t_tests"][0][key] for key in "tp"] == pytest.approx(list(stats.ttest_rel(*slabs)), rel=1e-4)


def test_given_regions_give_snr_and_cnr():
    image = RANDOM.normal(100, 5, (2, 40, 60)) + 50 * (np.arange(60) >= 30)
    parts = image[1, 5:15, 5:15], image[0, 16:24, 41:49]
    means, sds = np.array([(part.mean(), part.std(ddof=1)) for part in parts]).T
    found = metrics(image, roi=[(10, 10, 1, 10), (45, 20, 0, 8)])
    expected = [sds.mean(), np.mean(means / sds), np.ptp(means) / rms(sds)]
    assert [found[key] for key in ("noise_sd", "snr", "cnr")] == pytest.approx(expected, rel=1e-5)


def test_found_regions_are_uniform_without_a_reference(sample):
    truth = ctdenoise.read(sample / "noise_free.nii.gz").data
    regions = ctdenoise.evaluate(sample / "low_dose.nii.gz")["parameters"]["regions"]
    assert len(regions) == 5
    for r in regions:
        assert r["size"] == 10 and truth[r["z"], r["y"] - 5 : r["y"] + 5, r["x"] - 5 : r["x"] + 5].std() < 5


def test_the_nps_integrates_to_the_variance_and_is_flat_for_white_noise():
    noise = RANDOM.normal(0, 7, (16, 128, 128))
    assert power_spectrum(noise, (0.5, 0.8)).sum() / (128 * 0.5 * 128 * 0.8) == pytest.approx(np.mean(noise**2))
    found = ctdenoise.evaluate(volume(noise + 100, (1, 0.5, 0.5)))["results"][0]
    assert np.mean(found["nps"]["power"][3:]) == pytest.approx(49 * 0.25, rel=0.05)
    assert found["metrics"]["nps_mean_frequency"] == pytest.approx(0.5, rel=0.06)


@pytest.mark.parametrize("noise", [0, 10])
def test_the_ttf_of_a_gaussian_blur_is_its_transform(noise):
    sharp = ctdenoise.phantom("inserts", (8, 320, 320), (1, 0.5, 0.5))
    blurred = ndimage.gaussian_filter(sharp.data, (0, 1.6, 1.6)) + RANDOM.normal(0, noise, sharp.data.shape)
    curves = ctdenoise.evaluate(sharp.with_data(blurred))["results"][0]["ttf"]

    assert [curve["contrast"] for curve in curves] == pytest.approx([-950, -100, 120, 340, 950], rel=0.05)
    f = np.array(curves[-1]["frequency"])
    assert curves[-1]["ttf"] == pytest.approx(np.exp(-2 * (np.pi * 0.8 * f) ** 2) * np.sinc(0.5 * f), abs=0.04)
    assert [curve["f50"] for curve in curves] == pytest.approx([0.231] * 5, rel=0.1)
    assert not noise or curves[-1]["d_prime"] > curves[2]["d_prime"] > 0


def test_detectability_agrees_with_the_integral():
    def integral(power):
        def ring(f):
            eye = f**1.5 * np.exp(-0.75 * (f / EYE_PEAK) ** 2)
            return (10 * 2.5 * special.j1(5 * np.pi * f) / f * (1 - f)) ** 2 * eye**power * 2 * np.pi * f

        return integrate.quad(ring, 0, 1, limit=200)[0]

    ends = np.array([0.0, 1.0])
    assert detectability(10, (ends, 1 - ends), (ends, np.full(2, 30.0))) == pytest.approx(
        integral(2) / np.sqrt(30 * integral(4)), 1e-3
    )


def test_segmentation_fits_the_organ_and_counts_the_overlap():
    image, organ = np.zeros((4, 100, 100)), np.zeros((4, 100, 100))
    image[:, :60], organ[:, :50] = RANDOM.normal(120, 10, (4, 60, 100)), 1
    found, inside = metrics(np.rint(image), segmentation=organ), stats.norm.cdf(2.5) - stats.norm.cdf(-2.5)
    assert [found["organ_mean"], found["organ_sd"]] == pytest.approx([120, 10], abs=0.3)
    assert found["overlap_error"] == pytest.approx(100 * (1 - inside / (1 + 0.2 * inside)), abs=0.5)
    assert found["volume_difference"] == pytest.approx(100 * (1.2 * inside - 1), abs=0.5)


def test_a_reference_in_another_axis_order_is_aligned(report, scan):
    nibabel.save(nibabel.load(scan).as_reoriented([[2, -1], [0, 1], [1, -1]]), "turned.nii")
    found = report("evaluate", scan, "--reference", "turned.nii")["results"][0]["metrics"]
    assert found["rmse"] == 0 and found["psnr"] is None


def test_different_grids_are_both_shown(run, scan, noisy_body):
    save_nifti("other.nii", noisy_body.data)
    message = run("evaluate", scan, "--reference", "other.nii", status=3).stderr
    assert "0.8 × 0.8 × 1.5 mm" in message and "1 × 1 × 1 mm" in message
    assert "does not fit" in run("evaluate", scan, "--roi", "2,2,0,10", status=2).stderr


def test_table_and_csv_keep_names_as_text(run, scan):
    name = "=1+[bold]\x1b[31m.nii"
    scan.rename(name)
    printed = run("evaluate", name, "--csv", "m.csv").stdout
    assert "=1+[bold]\\x1b[31m.nii" in printed and "noise_sd" in printed
    with open("m.csv", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["path"] == f"'{name}" and float(row["noise_sd"]) > 10


def test_every_metric_is_reported_with_all_inputs_and_has_a_meaning(sample):
    rods = ctdenoise.phantom("inserts", (2, 160, 160), (1, 1, 1)).data
    names = metrics(rods + RANDOM.normal(0, 2, rods.shape)).keys()
    truth, noisy = sample / "noise_free.nii.gz", sample / "low_dose.nii.gz"
    found = ctdenoise.evaluate(noisy, reference=truth, noisy=noisy, segmentation=sample / "liver_mask.nii.gz")
    assert names | found["results"][0]["metrics"].keys() == METRICS.keys()
    assert all(metric.meaning.endswith(".") for metric in METRICS.values())


def test_the_table_starts_with_the_unfiltered_image_and_marks_the_best(run, report, scan, noisy_body):
    truth = ctdenoise.phantom("body", (12, 64, 80), (1.5, 0.8, 0.8))
    ctdenoise.write(truth, "truth.nii")
    for name, share, shift in (("half", 0.5, -1), ("tenth", 0.1, 2)):
        ctdenoise.write(truth.with_data(truth.data + share * (noisy_body.data - truth.data) + shift), f"{name}.nii")
    arguments = "evaluate", "half.nii", "tenth.nii", "--noisy", scan, "--reference", "truth.nii"
    lines = [re.split(r"\s{2,}", line.strip()) for line in run(*arguments).stdout.splitlines()]
    rows, found = {line[0]: line[1:] for line in lines}, report(*arguments)

    assert rows["metric"] == ["unit", "scan.nii (unfiltered)", "half.nii", "tenth.nii"]
    assert [rows[key][0] for key in ("rmse", "psnr")] == ["HU", "dB"] and rows["Noise"] == []
    assert [[cell.endswith("*") for cell in rows[key][1:]].index(True) for key in ("rmse", "psnr")] == [2, 2]
    assert "*" not in str([rows[key] for key in ("bias", "bias_fat", "noise_sd", "snr", "cnr", "snr_gain", "beta")])
    assert "no evidence about patients" in found["t_tests_caveat"] and found["t_tests_caveat"] in rows
    assert [result["path"] for result in found["results"]] == ["half.nii", "tenth.nii"]
    assert found["unfiltered"]["metrics"]["rmse"] == pytest.approx(25, rel=0.02)


def test_filter_reports_its_own_snr_gain_and_that_of_the_regions_apart(sample):
    noisy, truth = sample / "low_dose.nii.gz", sample / "noise_free.nii.gz"
    own = ctdenoise.filter_file(noisy, "out.nii", reference=truth, dtype="float32")["metrics"]
    measured = ctdenoise.evaluate("out.nii", noisy=noisy, reference=truth)["results"][0]["metrics"]
    assert own["snr_gain"] == pytest.approx(own["noise_before"] / own["noise_after"])
    assert [own["region_snr_gain"], own["rmse"]] == pytest.approx([measured["snr_gain"], measured["rmse"]])


@given(st.sampled_from([0.001, 0.5, 1, 2]), st.sampled_from([-1024, 0, 200, 32768]), st.floats(0, 1.5))
def test_other_units_are_noticed_and_a_filters_own_error_is_not(noisy_body, slope, intercept, blur):
    truth = ctdenoise.phantom("body", (12, 64, 80), (1.5, 0.8, 0.8)).data[5]
    image = ndimage.gaussian_filter(noisy_body.data[5], blur) * slope + intercept
    notes = [
        note for note in ctdenoise.evaluate(volume(image), reference=volume(truth))["warnings"] if "--rescale" in note
    ]
    assert len(notes) == ((slope, intercept) != (1, 0))


def test_an_intercept_of_1000_for_1024_is_noticed(sample):
    noisy, truth = (voxels(sample / f"{name}.nii.gz")[9:11] for name in ("low_dose", "noise_free"))
    (note,) = ctdenoise.evaluate(volume(noisy - 24), reference=volume(truth))["warnings"]
    assert float(re.search(r"about (\S+) below", note)[1]) == pytest.approx(24, abs=1)


def test_a_lifted_background_is_no_offset():
    truth = ctdenoise.phantom("shepp-logan", (128, 128))
    noisy = ctdenoise.simulate_lowdose(truth, model="rician", noise=0.05, seed=1)
    assert not ctdenoise.evaluate(noisy, reference=truth)["warnings"]


def test_ct_with_an_offset_has_the_metrics_of_ct(sample):
    image, truth = (np.rint(voxels(sample / f"{name}.nii.gz")[8:12]) for name in ("low_dose", "noise_free"))
    shifted = metrics(image + 1024, reference=truth + 1024)
    assert "rmse_lung" in shifted and shifted == metrics(image, reference=truth)


def test_the_ttf_comes_only_from_an_insert_that_stands_clear_of_the_noise():
    sharp = ctdenoise.phantom("inserts", (4, 320, 320), (1, 0.5, 0.5))
    blurred = ndimage.gaussian_filter(sharp.data, (0, 1.6, 1.6))

    def measured(sd):
        noisy = blurred + np.random.default_rng(1).normal(0, sd, blurred.shape)
        return ctdenoise.evaluate(sharp.with_data(noisy), reference=sharp)

    found = measured(30)
    result = found["results"][0]
    assert [curve["f50"] is None for curve in result["ttf"]] == [False, True, True, False, False]
    assert found["parameters"]["task_contrast"] == pytest.approx(340, rel=0.02) and not found["warnings"]
    assert result["metrics"]["ttf_f50"] == pytest.approx(0.231, rel=0.08)
    found = measured(200)
    assert found["results"][0]["metrics"]["ttf_f50"] is None and "too faint" in found["warnings"][0]


def test_little_memory_gives_the_same_metrics_and_page(report, run, sample, monkeypatch):
    noisy, truth, liver = (sample / f"{name}.nii.gz" for name in ("low_dose", "noise_free", "liver_mask"))

    def measured(*more):
        filtered = report("filter", noisy, "out.nii", "--reference", truth, "--force", *more)
        others = "--reference", truth, "--noisy", noisy, "--segmentation", liver
        results = report("evaluate", "out.nii", *others, "--html", "page.html", "--force", *more)["results"]
        return filtered["metrics"], filtered["error_curve"], results, Path("page.html").read_text().split('"views"')[1]

    whole = measured()
    monkeypatch.setattr(MemoryBudget, "has_room_for", lambda *_: False)
    monkeypatch.setattr(images, "_SLAB_VOXELS", 3 * 160 * 208)
    assert measured("--max-memory", "1G") == whole
    assert "Raise it" in run("evaluate", noisy, "--max-memory", "50M", status=2).stderr


def test_rescale_brings_an_image_in_other_units_to_the_references(report, scan, noisy_body):
    ctdenoise.write(noisy_body.with_data((noisy_body.data + 1024) / 4096), "unit.nii", dtype="float32")
    assert "--rescale" in report("evaluate", "unit.nii", "--reference", scan)["warnings"][0]
    found = report("evaluate", "unit.nii", "--reference", scan, "--rescale", "4096,-1024")
    assert found["results"][0]["metrics"]["rmse_lung"] == 0


def test_a_cropped_mask_is_placed_by_its_geometry(report, sample):
    noisy, truth, liver = (sample / f"{name}.nii.gz" for name in ("low_dose", "noise_free", "liver_mask"))
    whole = nibabel.load(liver)
    nibabel.save(whole.slicer[ndimage.find_objects((whole.get_fdata() > 0).astype(int))[0]], "cropped.nii")
    first, second = (
        report("evaluate", noisy, "--reference", truth, "--mask", mask, "--segmentation", mask)["results"]
        for mask in (liver, "cropped.nii")
    )
    assert first == second and "rmse_lung" not in first[0]["metrics"]
