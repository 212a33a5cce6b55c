"""--target-sharpness, --target-thickness and --match."""

import csv
import json
from pathlib import Path

import numpy as np
import pydicom
import pytest
from drawn_scans import SPACING, as_volume, blurred, body
from helpers import rms, save, slices, validation_errors, voxels
from hypothesis import given
from hypothesis import strategies as st

import ctdenoise
from ctdenoise.engine.filtering import FilterInputs, FilterRun
from ctdenoise.engine.memory import UNLIMITED, MemoryBudget
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.sharpness.thickness import thickening_weights
from ctdenoise.system.resources import Workers


@pytest.fixture(scope="module")
def sharp():
    return body(0.55, noise=50, depth=10)


@pytest.fixture
def files(sharp):
    ctdenoise.write(sharp, "sharp.nii", spacing=SPACING)
    ctdenoise.write(body(0.3, noise=6, seed=1), "soft.nii", spacing=(3, *SPACING[1:]))


def test_it_is_the_ratio_of_the_two_curves_after_a_box_along_z(sharp):
    own, target = (f"mtf:0:{np.sqrt(np.log(2)) / f50}:0:0" for f50 in (0.55, 0.3))
    result = ctdenoise.denoise(sharp, SPACING, strength=0, sharpness=own, target_sharpness=target, target_thickness=3)
    expected = blurred((sharp[:-2] + sharp[1:-1] + sharp[2:]) / 3, (0.3**-2 - 0.55**-2) ** -0.5)
    assert abs(result[1:-1] - expected)[:, 8:-8, 8:-8].max() < 0.3


@given(st.floats(0.4, 4), st.floats(1.05, 6), st.floats(0.5, 1.5))
def test_the_average_gives_the_profile_the_variance_of_the_target(own, factor, overlap):
    weights = thickening_weights(own, own * factor, step := own * overlap)
    offsets = (np.arange(len(weights)) - len(weights) // 2) * step
    assert weights.sum() == pytest.approx(1) and np.array_equal(weights, weights[::-1])
    assert 12 * weights @ offsets**2 + own**2 == pytest.approx((own * factor) ** 2, rel=0.03)


def test_clipped_noise_is_estimated_first():
    truth = body(0.6, depth=2)
    truth[:, 60:130, 60:130] = -950
    noisy = truth + np.random.default_rng(0).normal(0, 120, truth.shape)
    clipped, lung = np.maximum(noisy, -1024), np.s_[:, 70:120, 70:120]
    result = ctdenoise.denoise(clipped, SPACING, strength=0, sharpness=0.7, target_sharpness=0.2)
    assert clipped[lung].mean() - noisy[lung].mean() > 15
    assert result[lung].mean() == pytest.approx(noisy[lung].mean(), abs=5)
    assert result.min() >= -1024


def test_padding_and_what_lies_outside_a_mask_stay_and_do_not_leak(sharp):
    padded, mask = sharp.copy(), np.zeros(sharp.shape, bool)
    padded[:, :20, :20], mask[2:8, 60:130, 60:130] = np.nan, True
    padded[:, 130:133, 60:130] = 2000
    result = ctdenoise.denoise(padded, SPACING, mask=mask, strength=0, target_sharpness=0.3, target_thickness=3)
    np.testing.assert_array_equal(result[~mask], padded[~mask])
    assert result[mask].std() < 0.5 * padded[mask].std()
    assert result[2:8, 129, 60:130].mean() == pytest.approx(-100, abs=6)


def test_slabs_and_threads_do_not_matter(sharp):
    request, source = Request.of(target_sharpness=0.3, target_thickness=4, destreak="on"), ArraySource(as_volume(sharp))
    results = []
    for threads, slab in ((1, 10), (3, 1), (2, 3)):
        with Workers(threads) as workers:
            plan = FilterRun([request], FilterInputs(source), MemoryBudget(UNLIMITED), workers).main.plan
            results.append(np.concatenate([after.copy() for *_, after in plan.run(source, None, workers, slab)]))
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])


def test_a_match_is_found_by_info_and_repeats_without_its_reference(files, report, run):
    run("filter", "sharp.nii", "out.nii", "--match", "soft.nii")
    first, (found, wanted) = (
        json.loads(Path("out.ctdenoise.json").read_text()),
        map(ctdenoise.info, ("out.nii", "soft.nii")),
    )
    assert first["warnings"] == [] and first["target_noise"]["outcome"] == "reached"
    assert found["thickness_mm"] == 3
    assert found["sharpness_f50"] == first["metrics"]["sharpness_after"] == pytest.approx(0.3, rel=0.05)
    assert found["noise"]["sd"] == pytest.approx(wanted["noise"]["sd"], rel=0.05)
    Path("soft.nii").unlink()
    assert (
        report("filter", "sharp.nii", "again.nii", "--like", "out.ctdenoise.json")["conversion"] == first["conversion"]
    )
    np.testing.assert_array_equal(voxels("again.nii"), voxels("out.nii"))
    ctdenoise.write(body(0.4, noise=30, depth=6), "other.nii", spacing=SPACING)
    other = report("filter", "other.nii", "other_out.nii", "--like", "out.ctdenoise.json")["conversion"]["sharpness"]
    assert (other["f50"], other["target_f50"]) == pytest.approx((0.4, 0.3), rel=0.05)


def test_a_scan_matched_to_itself_is_unchanged(sharp):
    np.testing.assert_array_equal(ctdenoise.denoise(as_volume(sharp), match=as_volume(sharp)).data, sharp)


def test_a_softer_or_thicker_scan_stays_so(files, report):
    notes = report("filter", "soft.nii", "out.nii", "--match", "sharp.nii", "--strength", 0)["warnings"]
    assert "already thicker" in notes[0] and "already softer" in notes[1]
    np.testing.assert_array_equal(voxels("out.nii"), voxels("soft.nii"))


def test_dicom_states_the_new_thickness_and_kernel(sharp, report):
    values = np.rint(np.maximum(sharp, -1024))
    save(slices(values, step=1.0, SliceThickness=2, ConvolutionKernel="B70f", PixelSpacing=[0.7, 0.7]))
    done = report("filter", "series", "out", "--target-thickness", 4, "--target-sharpness", 0.3, "--strength", 0)
    assert done["conversion"]["thickness"] == {"mm": 2, "origin": "stated", "target_mm": 4, "outcome": "converted"}
    written = pydicom.dcmread("out/00001.dcm")
    assert (written.SliceThickness, written.ConvolutionKernel) == (4, "F50 0.300")
    assert ctdenoise.info("out")["sharpness_f50"] == pytest.approx(0.3, rel=0.04)
    assert validation_errors("out/00001.dcm") <= validation_errors("series/0.dcm")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--match", "common"], "is for a batch"),
        (["--match", "none.nii"], "no file"),
        (["--match", "soft.nii", "--strength", 2], "--match chooses --strength"),
        (["--target-sharpness", -1], "--target-sharpness is -1"),
        (["--target-sharpness", "mtf:1:2"], "--target-sharpness is"),
        (["--target-thickness", 500], "Lower --target-thickness"),
    ],
)
def test_bad_options_are_refused(files, run, options, said):
    assert said in run("filter", "sharp.nii", "out.nii", *options, status=2).stderr


def test_only_ct_is_converted():
    with pytest.raises(ctdenoise.InputError, match="Only CT"):
        ctdenoise.denoise(np.random.default_rng(0).random((4, 40, 40)), SPACING, target_thickness=2)


def test_a_cohort_is_matched_without_its_outlier_and_keeps_its_choice(report):
    Path("cohort").mkdir()
    for k, f50 in enumerate([0.5, 0.45, 0.35, 0.4, 0.22]):
        ctdenoise.write(body(f50, noise=30, seed=k), f"cohort/{k}.nii", spacing=SPACING)
        Path(f"cohort/{k}.json").write_text(json.dumps({"SliceThickness": 2 if k in (1, 2) else 1, "KVP": 120}))
    command = "batch", "cohort", "--output-dir", "out", "--match", "common", "--jobs", 1
    summary = report(*command)
    common = summary["common_noise"]
    assert (common["sharpness_f50"], common["target_thickness"]) == (pytest.approx(0.35, rel=0.04), 2)
    assert common["outliers"] == ["4.nii"] and "4.nii (has an f50 of 0.2" in summary["warnings"][0]
    with open("out/summary.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))[:4]
    assert [float(row["sharpness_f50"]) for row in rows] == pytest.approx([0.5, 0.45, 0.35, 0.4], rel=0.05)
    assert [float(row["sharpness_after"]) for row in rows] == pytest.approx([0.35] * 4, rel=0.06)
    assert [float(row["noise_after"]) for row in rows] == pytest.approx([common["sd"]] * 4, rel=0.05)
    sidecar = json.loads(Path("out/0.json").read_text())
    assert sidecar["SliceThickness"] == 2 and sidecar["ConvolutionKernel"].startswith("F50") and sidecar["KVP"] == 120
    Path("cohort/2.nii").unlink()
    again = report(*command)
    assert again["common_noise"] == common and again["counts"]["skipped"] == 4


def test_a_manifest_names_its_references_and_select_takes_the_sharpness(files, report):
    Path("list.csv").write_text("input,match,target_thickness\nsharp.nii,soft.nii,2\nsoft.nii,,\n")
    summary = report("batch", "--manifest", "list.csv", "--output-dir", "out", "--select", "sharpness_f50>0.4")
    assert [(row["new_thickness_mm"], row["outcome"]) for row in summary["scans"]] == [(2, "reached")]
    assert "sharpness_f50 is 0." in summary["left_out"][0]["reason"]


@pytest.mark.parametrize("pair", [("philips_L", "philips_B"), ("siemens_B70f", "siemens_B40f")])
def test_a_real_sharp_kernel_becomes_the_soft_one(real, pair):
    sharp, soft = (ctdenoise.read(real / f"kernels/{name}.nii.gz") for name in pair)
    other_half = ctdenoise.Volume.from_array(soft.data[5:], soft.spacing)
    result = ctdenoise.denoise(sharp.data[:5], sharp.spacing, match=other_half, strength=0)
    assert rms(result - soft.data[:5]) < 0.2 * rms(sharp.data[:5] - soft.data[:5])
