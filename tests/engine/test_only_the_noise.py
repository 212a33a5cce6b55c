"""A filter takes only the noise, and the noise is measured truly before and after."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpy_filters
import pytest
from drawn_scans import SPACING, as_volume, blurred, body
from helpers import rms, voxels
from scipy import special

import ctdenoise
from ctdenoise.engine import plan as planning
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.system.resources import Workers


def slanted_walls(degrees, noise=7):
    y, x = np.indices((128, 128)) - 63.5
    across = np.cos(np.radians(degrees)) * x + np.sin(np.radians(degrees)) * y
    truth = np.tile(
        -1000 + 1040 * special.ndtr((across + 25) / 0.6) + 700 * special.ndtr((across - 25) / 0.6), (6, 1, 1)
    )
    grain = blurred(np.random.default_rng(0).normal(size=truth.shape), 0.5)
    return (truth + noise * grain / grain.std()).astype("f4"), truth, abs(abs(across) - 25) < 3


@pytest.mark.parametrize("method", ["hdcs", "eed"])
@pytest.mark.parametrize("degrees", [0, 12, 30, 45, 70])
def test_a_quiet_sharp_edge_comes_out_no_worse(method, degrees):
    noisy, truth, near = slanted_walls(degrees)
    result = ctdenoise.denoise(noisy, SPACING, method)
    assert rms((result - truth)[:, near]) <= rms((noisy - truth)[:, near])
    assert abs(np.mean(result - noisy, dtype=float)) < 0.02


def test_the_bound_agrees_with_plain_numpy_and_keeps_the_mean():
    noisy = slanted_walls(30)[0]
    request = Request.of("eed", preset="paper", lambda_e=2000, max_removed=1.2)
    plan = planning.Plan.make(request, ArraySource(as_volume(noisy)), None, workers := Workers(1))
    free, held = (replace(plan, values=plan.values | {"max_removed": most}).apply(noisy, workers) for most in (0, 1.2))
    most = 1.2 * plan.scan.level * plan.scan.measured.field.planes(0, 6)
    expected = np.array(list(map(numpy_filters.bounded, noisy.astype(float), free, most)))
    assert rms(free - expected) > 20 and rms(held - expected) < 0.3
    assert np.mean(held, dtype=float) == pytest.approx(np.mean(free, dtype=float), abs=0.02)


@pytest.mark.parametrize(
    "options", [{"preset": "paper"}, {"lambda_e": 30}, {"method": "learned"}, {"method": "geometric"}]
)
def test_the_bound_is_only_for_automatic_settings(noisy_body, options):
    assert ctdenoise.choose_parameters(noisy_body)["parameters"]["max_removed"] > 0
    assert not ctdenoise.choose_parameters(noisy_body, **options)["parameters"].get("max_removed")


def test_a_report_repeats_though_the_noise_is_now_measured_otherwise(scan, monkeypatch):
    first = ctdenoise.filter_file(scan, "a.nii", dtype="float32")
    assert Path("a.ctdenoise.json").stat().st_size < 20_000

    def measure_otherwise(*arguments, measure=planning.measure_noise, **options):
        model = measure(*arguments, **options)
        return replace(model, level=2 * model.level, field=type(model.field).uniform((12, 64, 80)))

    monkeypatch.setattr(planning, "measure_noise", measure_otherwise)
    ctdenoise.filter_file(scan, "b.nii", like="a.ctdenoise.json", dtype="float32")
    np.testing.assert_array_equal(voxels("a.nii"), voxels("b.nii"))
    first["measurement"]["map"] = "lost"
    Path("edited.json").write_text(json.dumps(first))
    with pytest.raises(ctdenoise.InputError, match="unedited"):
        ctdenoise.filter_file(scan, "c.nii", like="edited.json")


def test_padding_that_ripples_does_not_set_the_level():
    flat = body(0.4, noise=30, depth=6)
    is_corner = np.hypot(*(np.indices((192, 192)) - 95.5)) > 90
    flat[:, is_corner] = -1024
    rippled = flat + is_corner * np.random.default_rng(1).normal(0, 0.5, flat.shape).astype("f4")
    errors = [
        rms((ctdenoise.denoise(each, SPACING) - body(0.4, depth=6))[:, 50:142, 50:142]) for each in (flat, rippled)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.03) and errors[0] < 20


def test_noise_that_follows_the_brightness_is_mapped_and_simulated():
    truth = np.tile(np.linspace(3500, 500, 512), (512, 1)) + 60 * blurred(np.eye(512)[None], 0.05)[0]
    sds = np.linspace(40, 8, 512)
    noisy = ctdenoise.Volume.from_array((truth + sds * np.random.default_rng(0).normal(size=truth.shape)), (1, 1))
    curve = ctdenoise.info(noisy)["noise"]["curve"]
    assert np.interp([1000, 3000], curve["values"], curve["sd"]) == pytest.approx([13.3, 34.7], rel=0.15)
    added = (ctdenoise.simulate_lowdose(noisy, dose_fraction=0.5, seed=0).data - noisy.data).reshape(512, 512)
    assert [added[:, x - 20 : x + 20].std() for x in (85, 426)] == pytest.approx([34.7, 13.3], rel=0.15)


@pytest.mark.parametrize("method", ["hdcs", "learned", "gaussian"])
def test_the_noise_after_is_that_of_info_and_of_two_filtered_draws(method):
    one, other = (body(0.45, noise=40, depth=8, seed=seed) for seed in (1, 2))
    ctdenoise.write(one, "one.nii", spacing=SPACING)
    found = ctdenoise.filter_file("one.nii", "out.nii", method)
    difference = voxels("out.nii") - ctdenoise.denoise(other, SPACING, **found["parameters"], method=method)
    assert found["metrics"]["noise_after"] == pytest.approx(ctdenoise.info("out.nii")["noise"]["sd"], rel=0.05)
    share = found["metrics"]["noise_after"] / (difference[:, 50:142, 50:142].std() / 2**0.5)
    assert 0.8 < share < 1.1
    if share < 0.9:
        pytest.xfail(f"The coarsest noise that is left passes for anatomy, so the level reads {share:.0%} of the truth")


def test_a_doubtful_level_is_not_already_below_and_a_given_one_counts():
    noisy_body = as_volume(body(0.45, noise=25))
    assert ctdenoise.choose_parameters(noisy_body, target_noise=40)["target_noise"]["outcome"] == "already below"
    assert ctdenoise.choose_parameters(noisy_body, target_noise=40, noise=60)["target_noise"]["strength"] > 0
    small = noisy_body.data[:2, 80:104, 80:104]
    assert ctdenoise.choose_parameters(small, SPACING, target_noise=400)["target_noise"]["outcome"] == "in doubt"


def test_a_part_of_a_mask_that_is_one_slice_thick_is_filtered():
    noisy, mask = body(0.45, noise=40, depth=8), np.zeros((8, 192, 192), bool)
    mask[:4, 50:90, 50:140] = mask[6, 100:140, 50:140] = True
    result = ctdenoise.denoise(noisy, SPACING, mask=mask)
    assert result[6, 100:140, 50:140].std() < 0.75 * noisy[6, 100:140, 50:140].std()
