"""The streak step."""

import numpy as np
import numpy_filters
import pytest
from drawn_scans import SPACING, blurred
from helpers import rms, voxels
from scipy import ndimage

import ctdenoise
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.noise.model import ValueProperties
from ctdenoise.noise.streaks import StreakFilter, wedge_filters
from ctdenoise.system.resources import Workers

SHAPE, BAND = (6, 128, 160), np.s_[:, 52:76, 20:140]


def water():
    return np.pad(np.full((6, 108, 140), 40.0), ((0, 0), (10, 10), (10, 10)), constant_values=-1000)


def streaky(truth, streaks=45, seed=0):
    """Starved rays along x, through the middle."""
    random = np.random.default_rng(seed)
    lines = ndimage.gaussian_filter1d(random.normal(size=SHAPE), 8, 2)
    lines *= streaks / lines.std() * np.exp(-(((np.arange(128)[:, None] - 64) / 16) ** 4))
    return (truth + lines + blurred(random.normal(0, 25, SHAPE), 0.6)).astype("f4")


def test_it_agrees_with_plain_numpy():
    plane = streaky(water())[0, :, :150]
    StreakFilter(plane.shape, ValueProperties.of([plane], 0.0)).apply(plane, out := np.empty_like(plane))
    expected = numpy_filters.destreaked(plane, wedge_filters())
    assert rms(expected - plane) > 5 and abs(out - expected).max() < 0.05


def test_the_wedges_add_up_to_no_change():
    np.testing.assert_allclose(wedge_filters().sum(0), np.pad([[1.0]], 4), atol=1e-9)


def test_auto_acts_on_streaks_and_lowers_their_error():
    truth = water()
    noisy = streaky(truth)
    chosen = ctdenoise.choose_parameters(noisy, SPACING)
    assert chosen["parameters"]["destreak"] == "on" and chosen["noise"]["streak_ratio"] > 3
    on, off = (ctdenoise.denoise(noisy, SPACING, destreak=word) for word in ("auto", "off"))
    assert rms((on - truth)[BAND]) < 0.85 * rms((off - truth)[BAND])
    assert abs(np.mean(on - noisy, dtype=float)) < 0.02


@pytest.mark.parametrize(
    "options", [{"preset": "paper"}, {"preset": "thorax"}, {"lambda_e": 30}, {"strength": 0}, {"method": "learned"}]
)
def test_auto_leaves_published_and_hand_set_values_and_the_guarantees_alone(options):
    assert ctdenoise.choose_parameters(streaky(water()), SPACING, **options)["parameters"]["destreak"] == "off"


def test_auto_leaves_even_noise_and_other_images_alone():
    for image in (streaky(water(), streaks=0), streaky(water()) / 4000 + 1):
        assert ctdenoise.choose_parameters(image, SPACING)["parameters"]["destreak"] == "off"


def test_learned_recommends_it():
    with pytest.warns(ctdenoise.CtdenoiseWarning, match="strong streaks"):
        ctdenoise.denoise(streaky(water(), streaks=70), SPACING, "learned")


@pytest.mark.parametrize(("contrast", "rows", "least"), [(300, 2, 0.75), (700, 8, 0.95), (-600, 3, 0.9)])
def test_a_vessel_a_rib_and_a_skin_fold_along_the_streaks_survive(contrast, rows, least):
    added = np.zeros(SHAPE, "f4")
    added[2:4, 62 : 62 + rows, 40:120] = contrast
    added, noisy = blurred(added, 0.6), streaky(water())
    response = ctdenoise.denoise(noisy + added, SPACING) - ctdenoise.denoise(noisy, SPACING)
    core = abs(added) > 0.8 * abs(added).max()
    assert response[core].mean() / added[core].mean() > least


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_slabs_threads_padding_and_a_mask(order):
    noisy, mask = np.tile(streaky(water()), (6, 1, 1)), np.ones((36, 128, 160), "f4")
    noisy[:, :6, :6], mask[:, :, 100:] = np.nan, 0
    spacing = tuple(np.take(SPACING, order))
    source, inside = (
        ArraySource(ctdenoise.Volume.from_array(each.transpose(order), spacing)) for each in (noisy, mask)
    )
    results = []
    for threads, slab in ((1, 200), (3, 1)):
        with Workers(threads) as workers:
            plan = Plan.make(Request.of(destreak="on"), source, inside, workers)
            results.append(np.concatenate([after.copy() for *_, after in plan.run(source, inside, workers, slab)]))
    np.testing.assert_array_equal(*results)
    result = results[0].transpose(order)
    np.testing.assert_array_equal(result[..., 100:], noisy[..., 100:])
    assert np.array_equal(np.isnan(result), np.isnan(noisy)) and abs(np.nanmean(result - noisy)) < 0.02


def test_the_residual_and_the_error_curve_start_from_the_input_and_like_repeats(report):
    noisy = streaky(water())
    for name, values in (("in.nii", noisy), ("truth.nii", water())):
        ctdenoise.write(values, name, spacing=SPACING)
    found = ctdenoise.filter_file("in.nii", "out.nii", residual="removed.nii", reference="truth.nii")
    np.testing.assert_allclose(voxels("removed.nii"), noisy - voxels("out.nii"), atol=1e-3)
    assert found["error_curve"][0] == pytest.approx(rms(noisy - water()))
    assert report("filter", "in.nii", "again.nii", "--like", "out.ctdenoise.json")["parameters"]["destreak"] == "on"
    np.testing.assert_array_equal(voxels("again.nii"), voxels("out.nii"))
    rows = report("info", "in.nii", "truth.nii", "--select", "streak_ratio>2")["scans"]
    assert [row["streak_ratio"] for row in rows] == [pytest.approx(found["noise"]["streak_ratio"], rel=1e-3)]
