import numpy as np
import pytest
from helpers import rms
from hypothesis import given
from hypothesis import strategies as st

import ctdenoise
from ctdenoise import ParameterError, denoise
from ctdenoise.methods.registry import METHODS

NOT_CONSERVATIVE = ("geometric", "im2df", "3df")
NO_NEW_EXTREMES = (*NOT_CONSERVATIVE, "gaussian", "perona-malik", "platero")

shapes = st.tuples(st.integers(1, 7), st.integers(1, 35), st.integers(1, 35))
spacings = st.tuples(*[st.floats(0.4, 3)] * 3)
scales = st.sampled_from([1e-6, 1.0, 300.0, 1e9])


@pytest.mark.parametrize("method", METHODS)
@given(shape=shapes, spacing=spacings, scale=scales, preset=st.sampled_from(["auto", "paper"]), seed=st.integers(0, 99))
def test_output_is_finite_and_keeps_what_the_scheme_promises(method, shape, spacing, scale, preset, seed):
    random = np.random.default_rng(seed)
    image = (scale * (random.normal(3, 1, shape) + 5 * (random.random(shape) < 0.1))).astype("f4")
    before = image.copy()

    result = denoise(image, spacing, method, preset=preset, dims=max(METHODS[method].dims))

    assert result.dtype == np.float32 and result.shape == shape and np.isfinite(result).all()
    np.testing.assert_array_equal(image, before)
    if method not in NOT_CONSERVATIVE:
        assert result.mean(dtype=float) == pytest.approx(image.mean(dtype=float), abs=1e-5 * scale)
    if method in NO_NEW_EXTREMES:
        assert image.min() - 1e-5 * scale <= result.min() and result.max() <= image.max() + 1e-5 * scale


@pytest.mark.parametrize("method", METHODS)
@given(shape=shapes, spacing=spacings, value=st.floats(-3000, 1e6, width=32), preset=st.sampled_from(["auto", "paper"]))
def test_a_constant_stays_constant(method, shape, spacing, value, preset):
    assert (denoise(np.full(shape, value, "f4"), spacing, method, preset=preset) == np.float32(value)).all()


@pytest.mark.parametrize("method", METHODS)
def test_scaling_values_or_spacing_changes_nothing_else(method):
    truth = ctdenoise.phantom("shepp-logan", (6, 96, 96)).data
    image, spacing = truth + np.random.default_rng(0).normal(0, 0.03, truth.shape).astype("f4"), np.array([1.5, 1, 1])
    result = denoise(image, tuple(spacing), method)

    assert rms(result - image) > 0.003
    for values, lengths in ((1000, 1), (1, 1000), (0.001, 0.001)):
        assert rms(denoise(image * values, tuple(spacing * lengths), method) / values - result) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_nothing_crosses_a_masks_border(noisy_body, method):
    mask = np.zeros(noisy_body.data.shape, bool)
    mask[1:10, 8:60, 10:70] = True
    other = np.where(mask, noisy_body.data, noisy_body.data + 40)

    result = denoise(noisy_body.data, noisy_body.spacing, method, mask=mask)

    np.testing.assert_array_equal(result[~mask], noisy_body.data[~mask])
    np.testing.assert_array_equal(result[mask], denoise(other, noisy_body.spacing, method, mask=mask)[mask])
    assert rms((result - noisy_body.data)[mask]) > 1
    if method not in NOT_CONSERVATIVE:
        assert result[mask].mean(dtype=float) == pytest.approx(noisy_body.data[mask].mean(dtype=float), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_nan_and_infinity_stay_and_do_not_spread(noisy_body, method):
    image = noisy_body.data.copy()
    image[3, 30, 40], image[7, 0, 0], image[8, 9, 79] = np.nan, np.inf, -np.inf
    result = denoise(image, noisy_body.spacing, method)

    np.testing.assert_array_equal(np.isfinite(result), np.isfinite(image))
    np.testing.assert_array_equal(result[~np.isfinite(image)], image[~np.isfinite(image)])


@pytest.mark.parametrize("method", METHODS)
def test_strength_is_monotonic_and_zero_changes_nothing(noisy_body, method):
    """Without the bound, which puts back the more, the further a filter overshoots it."""
    results = [
        denoise(noisy_body.data, noisy_body.spacing, method, strength=s, max_removed=0)
        for s in (0, 0.5, 0.8, 1, 1.3, 2, 4)
    ]
    changes = [rms(result - noisy_body.data) for result in results]
    assert changes[0] == 0
    assert all(np.diff(changes) > 0)


def test_platero_keeps_the_mean_at_its_huge_time_step():
    image = np.random.default_rng(0).normal(1000, 2, (20, 100, 100)).astype("f4")
    result = denoise(image, (1, 1, 1), "platero", preset="paper")
    assert result.std() < 0.2
    assert result.mean(dtype=float) == pytest.approx(image.mean(dtype=float), abs=1e-3)


def test_time_points_are_filtered_alone_with_the_same_settings(noisy_body):
    first, second = noisy_body.data, noisy_body.data[::-1] + 100
    result = denoise(np.stack([first, second, first]), noisy_body.spacing)
    np.testing.assert_array_equal(result[0], denoise(first, noisy_body.spacing))
    np.testing.assert_array_equal(result[2], result[0])


def test_two_dimensions_do_not_mix_slices(noisy_body):
    options = {"preset": "paper", "dims": 2}
    alone = denoise(noisy_body.data[4], noisy_body.spacing[1:], **options)
    np.testing.assert_array_equal(denoise(noisy_body.data, noisy_body.spacing, **options)[4], alone)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "median"}, "no method"),
        ({"delta": 3}, "does not take `delta`"),
        ({"time_step": 0.2}, "limit of 0.166667"),
        ({"sigma": -1}, "at least 0"),
        ({"lambda_e": float("nan")}, "above 0"),
        ({"iterations": 2.5}, "whole number"),
        ({"iterations": 2, "stop": "bazan"}, "not both"),
        ({"method": "gaussian", "stop": "bazan"}, "does not take `stop`"),
        ({"method": "im2df", "dims": 3}, "3df"),
        ({"method": "geometric", "preset": "thorax"}, "`preset='thorax'` is for"),
        ({"mask": np.ones((2, 2))}, "shape"),
        ({"threads": 0}, "from 1 up"),
        ({"sigma": 1e4}, "voxels"),
    ],
)
def test_wrong_options_are_named(options, cause):
    with pytest.raises(ParameterError, match=cause):
        denoise(np.zeros((4, 4, 4)), (1, 1, 1), **options)
