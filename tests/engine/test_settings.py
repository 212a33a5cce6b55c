"""Presets, time steps and stopping rules, as the report gives them."""

import numpy as np
import pytest
from helpers import rms, save_nifti, voxels

import ctdenoise
from ctdenoise.methods.registry import METHODS


def noise_file(sd, spacing=(1, 1, 1)):
    values = np.random.default_rng(0).normal(40, sd, (6, 96, 96)).astype("f4")
    return save_nifti("noise.nii", values, np.diag([*spacing, 1]))


def test_a_presets_step_above_the_limit_is_lowered_for_the_same_time(report):
    found = report("filter", noise_file(20, (0.69, 0.69, 1)), "out.nii", "--preset", "paper")
    used = found["parameters"]
    assert found["time_step_limit"] == pytest.approx(0.5 / (2 / 0.69**2 + 1))
    assert used["iterations"] == 7 and used["iterations"] * used["time_step"] == pytest.approx(6 * 0.11)
    assert [used[key] for key in ("sigma", "rho", "lambda_e", "lambda_c", "lambda_h")] == [1, 1, 30, 15, 30]
    assert used["blend"] == used["lambda_s"] == used["lambda_t"] == used["noise_adaptation"] == 0


@pytest.mark.parametrize(("sd", "contrast", "iterations"), [(30, 10, 3), (50, 15, 4), (70, 20, 5), (90, 30, 6)])
def test_thorax_looks_up_table_two(report, sd, contrast, iterations):
    used = report("filter", noise_file(sd), "out.nii", "--preset", "thorax")["parameters"]
    assert (used["lambda_e"], used["lambda_h"], used["iterations"]) == (contrast, contrast, iterations)


def test_given_options_win_and_noise_overrides_the_level(report):
    found = report("filter", noise_file(30), "out.nii", "--preset", "thorax", "--noise", 90, "--lambda-e", 7)
    assert (found["parameters"]["lambda_e"], found["parameters"]["lambda_h"], found["noise"]["sd"]) == (7, 30, 90)


@pytest.mark.parametrize(
    ("options", "is_on"),
    [
        ([], True),
        (["--sigma", 1], True),
        (["--lambda-e", 30], False),
        (["--lambda-h", 30], False),
        (["--lambda-e", 30, "--lambda-t", 20], True),
    ],
)
def test_one_of_the_papers_contrasts_turns_the_tensor_contrast_off(report, options, is_on):
    assert (report("filter", noise_file(30), "out.nii", *options)["parameters"]["lambda_t"] > 0) == is_on


def test_the_tensor_contrast_keeps_the_centre_of_a_thin_vessel_which_the_edge_contrast_lets_leak():
    image = np.zeros((6, 21, 21), "f4")
    image[:, 10, 10] = 300
    options = {"preset": "paper", "sigma": 0.5, "lambda_e": 20, "lambda_h": 1e5}
    leaky, kept = (ctdenoise.denoise(image, (1, 1, 1), **options, lambda_t=each)[3, 10, 10] for each in (0, 20))
    assert leaky < 150 and kept > 290


def test_mad_is_near_the_noise_in_spite_of_a_flat_background(report):
    values = np.zeros((1, 256, 256), "f4")
    values[:, 64:160, 64:160] = np.random.default_rng(0).normal(500, 20, (96, 96))
    path, paper = save_nifti("a.nii", values), ["--preset", "paper", "--force"]
    assert report("filter", path, "b.nii", "--method", "geometric", *paper)["parameters"]["delta"] == pytest.approx(
        19, 0.1
    )
    plain, tukey = (
        report("filter", path, "b.nii", "--method", "perona-malik", "--diffusivity", kind, *paper)["parameters"][
            "kappa"
        ]
        for kind in ("rational", "tukey")
    )
    assert tukey == pytest.approx(plain * 5**0.5)


def test_plateros_step_is_its_equation_eleven(report):
    used = report("filter", noise_file(20), "o.nii", "--method", "platero", "--preset", "paper", "--power", 2)[
        "parameters"
    ]
    assert used["time_step"] == 70**2 / 25


@pytest.mark.parametrize("rule", ["bazan", "mrazek", "weickert"])
@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].is_iterative])
def test_stopping_rules_follow_their_definitions(report, scan, noisy_body, method, rule):
    found = report("filter", scan, "out.nii", "--method", method, "--stop", rule, "--dtype", "float32")
    stop, f, curve = found["stopping"], noisy_body.data, np.array(found["stopping"]["curve"], float)

    def after(count):
        return ctdenoise.denoise(f, ctdenoise.read(scan).spacing, method, **found["parameters"] | {"iterations": count})

    def corr(a, b):
        return np.corrcoef(a.ravel(), b.ravel())[0, 1]

    if rule == "bazan":
        assert curve[3] == pytest.approx(corr(after(1), f) - 2 * corr(after(2), f) + corr(after(3), f), abs=1e-9)
        assert stop["iterations"] == np.nanargmax(curve)
    elif rule == "mrazek":
        assert curve[2] == pytest.approx(corr(f - after(2), after(2)), abs=1e-5)
        assert stop["iterations"] == np.nanargmin(curve)
    else:
        assert curve[2] == pytest.approx(after(2).var(dtype=float) / f.var(dtype=float))
        assert (curve[: stop["iterations"]] > stop["threshold"]).all()
        assert curve[stop["iterations"]] <= stop["threshold"] or stop["iterations"] == stop["cap"]
    np.testing.assert_array_equal(voxels("out.nii"), after(stop["iterations"]))


def test_a_reference_gives_the_error_after_each_iteration(report, sample):
    low, full = sample / "low_dose.nii.gz", sample / "noise_free.nii.gz"
    found = report("filter", low, "out.nii", "--reference", full, "--iterations", 3, "--dtype", "float32")
    first, last = rms(voxels(low) - voxels(full)), rms(voxels("out.nii") - voxels(full))
    assert len(found["error_curve"]) == 4
    assert found["error_curve"][::3] == pytest.approx([first, last])
    assert (found["metrics"]["rmse"], found["metrics"]["nmse"]) == pytest.approx((last, (last / first) ** 2))


@pytest.mark.parametrize("method", METHODS)
def test_like_repeats_a_run_exactly(run, scan, method):
    run("filter", scan, "a.nii", "--method", method, "--strength", 1.7, "--dtype", "float32")
    run("filter", scan, "b.nii", "--like", "a.ctdenoise.json", "--dtype", "float32")
    np.testing.assert_array_equal(voxels("a.nii"), voxels("b.nii"))


def test_like_on_finer_voxels_keeps_the_diffusion_time(run, report):
    run("filter", noise_file(20), "a.nii", "--preset", "paper")
    used = report("filter", noise_file(20, (0.5, 0.5, 0.5)), "b.nii", "--like", "a.ctdenoise.json")["parameters"]
    assert used["time_step"] <= 0.25 / 6 and used["time_step"] * used["iterations"] == pytest.approx(0.66)
    assert "not a ctdenoise file" in run("filter", "a.nii", "c.nii", "--like", "a.nii", status=3).stderr
