"""--target-noise brings a scan to the level that `info` then finds."""

from pathlib import Path

import numpy as np
import pytest
from helpers import save_nifti, voxels
from scipy import ndimage

import ctdenoise
from ctdenoise.methods.registry import METHODS

SPACING = (2.0, 0.8, 0.8)


def noisy(sd=30.0, shape=(8, 112, 112), seed=0):
    """Tissue and a bone in air, with the grain of CT."""
    clean = np.full(shape, -1000.0)
    clean[:, 8:-8, 8:-8] = 40
    clean[:, 16:30, 16:30] = 700
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), (0, 0.6, 0.6))
    return np.rint(clean + sd * noise / noise.std()).astype(np.float32)


def saved(name, values, spacing=SPACING):
    return save_nifti(name, values, np.diag([*spacing[::-1], 1]))


def level(path):
    return ctdenoise.info(path)["noise"]["sd"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_target_and_like_repeats_it(method):
    found = ctdenoise.filter_file(saved("in.nii", noisy()), "out.nii", method, target_noise=20)
    ctdenoise.filter_file("in.nii", "again.nii", like="out.ctdenoise.json")

    assert found["target_noise"]["outcome"] == "reached"
    assert level("out.nii") == pytest.approx(20, rel=0.05)
    np.testing.assert_array_equal(voxels("again.nii"), voxels("out.nii"))


def test_files_and_arrays_agree_for_any_threads_and_memory(report):
    values = noisy(shape=(40, 112, 112))
    found = report("filter", saved("in.nii", values), "out.nii", "--target-noise", 15, "--max-memory", "480M")
    chosen = ctdenoise.choose_parameters(values, ctdenoise.read("in.nii").spacing, target_noise=15)

    assert chosen["target_noise"] == found["target_noise"] and chosen["parameters"] == found["parameters"]
    for threads in (1, 3):
        result = ctdenoise.denoise(ctdenoise.read("in.nii"), target_noise=15, threads=threads)
        np.testing.assert_array_equal(result.data, voxels("out.nii"))


@pytest.mark.parametrize(
    ("order", "depth", "options"),
    [((0, 1, 2), 1, {}), ((0, 1, 2), 3, {}), ((0, 1, 2), 9, {"dims": 2}), ((1, 0, 2), 9, {}), ((2, 1, 0), 9, {})],
)
def test_any_shape_and_axis_order(order, depth, options):
    saved("in.nii", noisy(shape=(depth, 160, 160)).transpose(order), np.take(SPACING, order))
    ctdenoise.filter_file("in.nii", "out.nii", target_noise=18, **options)
    assert level("out.nii") == pytest.approx(18, rel=0.05)


def test_each_time_point_reaches_the_target():
    saved("in.nii", np.stack([noisy(sd, seed=sd) for sd in (25, 29, 40)]))
    ctdenoise.filter_file("in.nii", "out.nii", target_noise=18)
    ctdenoise.filter_file("in.nii", "again.nii", like="out.ctdenoise.json")

    levels = [level(saved(f"{time}.nii", each)) for time, each in enumerate(voxels("out.nii"))]
    assert levels == pytest.approx([18] * 3, rel=0.05)
    np.testing.assert_array_equal(voxels("again.nii"), voxels("out.nii"))


def test_with_a_mask_the_target_is_for_what_lies_inside():
    values, mask = noisy(20, (24, 112, 224)), np.zeros((24, 112, 224), bool)
    mask[14:20, :, :112] = True
    values[mask] = noisy(40, values.shape)[mask]

    result = ctdenoise.denoise(values, SPACING, mask=mask, target_noise=25)

    assert level(saved("inside.nii", result[14:20, :, :112])) == pytest.approx(25, rel=0.05)
    np.testing.assert_array_equal(result[~mask], values[~mask])


def test_a_file_sets_the_target_and_is_never_overwritten(report, run):
    arguments = "--target-noise", saved("quiet.nii", noisy(16, seed=1))
    assert report("filter", saved("in.nii", noisy()), "out.nii", *arguments)["target_noise"]["sd"] == level("quiet.nii")
    assert level("out.nii") == pytest.approx(level("quiet.nii"), rel=0.05)
    run("filter", "in.nii", "quiet.nii", "--force", *arguments, status=4)


@pytest.mark.parametrize("method", ["hdcs", "learned", "gaussian"])
def test_a_scan_below_the_target_is_unchanged(method):
    found = ctdenoise.filter_file(saved("in.nii", noisy()), "out.nii", method, target_noise=50)
    ctdenoise.filter_file("in.nii", "again.nii", like="out.ctdenoise.json")

    assert found["target_noise"]["outcome"] == "already below" and "unchanged" in found["warnings"][0]
    for name in ("out.nii", "again.nii"):
        np.testing.assert_array_equal(voxels(name), voxels("in.nii"))


def test_a_target_out_of_reach_gives_the_lowest_safe_level_and_a_warning(report):
    found = report("filter", saved("in.nii", noisy()), "out.nii", "--target-noise", 0.5)

    assert found["target_noise"]["outcome"] == "out of reach" and "cannot be reached" in str(found["warnings"])
    assert level("out.nii") == pytest.approx(found["target_noise"]["expected_sd"], rel=0.05)
    assert level("out.nii") < 15


def test_mild_settings_are_strengthened_but_only_down_to_a_third_of_the_noise():
    chosen = ctdenoise.choose_parameters(noisy(), SPACING, lambda_e=12, target_noise=0.5)
    assert chosen["target_noise"]["strength"] > 1
    assert chosen["target_noise"]["expected_sd"] > 0.32 * chosen["noise"]["sd"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("10 --strength 1", "--strength"),
        ("10 --keep-noise 0", "--keep-noise"),
        ("10 --stop bazan", "--stop"),
        ("10 --method gaussian --sigma 1", "--sigma"),
        ("0", "above 0"),
        ("nan", "above 0"),
        ("inf", "above 0"),
        ("common", "for a batch"),
        ("absent.nii", "no number and no file"),
    ],
)
def test_wrong_usage(run, scan, options, cause):
    assert cause in run("filter", scan, "out.nii", "--target-noise", *options.split(), status=2).stderr
    assert not Path("out.nii").exists()
