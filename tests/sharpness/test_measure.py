"""A scan's sharpness and thickness, on drawn bodies whose blur is known and on real scans."""

import numpy as np
import pytest
from drawn_scans import SPACING, as_volume, blurred, body
from scipy import ndimage

import ctdenoise


def f50_of(values, spacing=SPACING):
    return ctdenoise.info(values.astype("f4"), spacing=spacing)["sharpness_f50"]


@pytest.mark.parametrize("f50", [0.25, 0.35, 0.5])
def test_a_known_blur_is_found_within_its_doubt(f50):
    found = ctdenoise.info(as_volume(body(f50, noise=15)))["sharpness"]
    assert found["f50"] == pytest.approx(f50, rel=0.04)
    assert found["edge"] == "skin" and found["doubt"] < 0.13
    assert np.interp(found["f50"], found["frequencies"], found["mtf"]) == pytest.approx(0.5, abs=0.01)


def with_table(values):
    values[:, -12:-9] = 200
    return values


def with_rim(values):
    y, x = np.indices(values.shape[1:]) - 95.5
    return np.where(np.hypot(y, x) > 80, -1024, values)


@pytest.mark.parametrize("change", [with_table, with_rim, lambda values: np.maximum(values, -1000)])
def test_what_is_not_skin_does_not_mislead(change):
    assert f50_of(change(body(0.35, noise=25))) == pytest.approx(0.35, rel=0.05)


def test_a_blanket_does_not_mislead():
    assert f50_of(body(0.35, noise=15, blanket=80)) == pytest.approx(0.35, rel=0.05)


def test_skin_that_slopes_through_thick_slices_does_not_mislead():
    thick = body(0.4, noise=15, depth=32, slope=0.25).reshape(8, 4, 192, 192).mean(1)
    assert f50_of(thick, (4, *SPACING[1:])) == pytest.approx(0.4, rel=0.05)


def test_without_an_edge_it_says_so_and_converts_nothing(run, report):
    values = np.random.default_rng(0).normal(40, 20, (4, 64, 64))
    ctdenoise.write(values.astype("f4"), "inside.nii", spacing=SPACING)
    found = report("info", "inside.nii", "--rescale", "1,0")
    assert found["sharpness_f50"] is None and "--sharpness" in " ".join(found["warnings"])
    options = "filter", "inside.nii", "out.nii", "--rescale", "1,0", "--target-sharpness", 0.3, "--strength", 0
    assert "--sharpness" in run(*options, status=3).stderr
    run(*options, "--sharpness", 0.5)
    assert ctdenoise.read("out.nii").data.std() < 0.7 * values.std()


def test_a_filter_that_does_not_ask_for_it_does_not_measure_it(scan, monkeypatch):
    monkeypatch.setattr("ctdenoise.methods.method.measure_sharpness", pytest.fail)
    assert "sharpness" not in ctdenoise.filter_file(scan, "out.nii")


def test_overlapping_slices_show_their_thickness_in_their_noise():
    noise = blurred(np.random.default_rng(0).normal(0, 60, (16, 192, 192)), 0.4)
    found = [
        ctdenoise.info(as_volume(body(0.4, depth=16) + each))
        for each in (noise, ndimage.gaussian_filter1d(noise, 2 / 2.355, 0))
    ]
    assert [(each["thickness_origin"], each["thickness_mm"]) for each in found] == [
        ("step", 1),
        ("noise", pytest.approx(2, rel=0.15)),
    ]


def test_the_dose_does_not_move_it(real):
    low, full = (ctdenoise.info(real / f"lowdose/chest_{dose}.nii.gz")["sharpness_f50"] for dose in ("low", "full"))
    assert low == pytest.approx(full, rel=0.04)


def test_a_further_blur_of_a_patient_is_recovered(real):
    scan = ctdenoise.read(real / "patients/hcc_006.nii.gz")
    own, values = ctdenoise.info(scan)["sharpness"], np.maximum(scan.data, -1024)
    frequencies = np.array(own["frequencies"])
    product = own["mtf"] * 0.5 ** ((frequencies / 0.4) ** 2)
    expected = np.interp(-0.5, -product, frequencies)
    assert f50_of(blurred(values, 0.4, scan.spacing), scan.spacing) == pytest.approx(expected, rel=0.04)


def test_without_skin_the_wall_of_the_lung_serves(real):
    scan = ctdenoise.read(real / "patients/lidc_0001.nii.gz")
    found = ctdenoise.info(scan.data[:, 200:380, 320:450], spacing=scan.spacing)["sharpness"]
    assert found["edge"] == "lung wall"
    assert abs(np.log(found["f50"] / ctdenoise.info(scan)["sharpness_f50"])) < found["doubt"] < 0.35
