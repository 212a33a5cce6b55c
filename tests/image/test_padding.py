import numpy as np
import pytest
from helpers import hounsfield

import ctdenoise
from ctdenoise.image.padding import undeclared_padding

HU = hounsfield((4, 48, 48)).astype("f4")
OUTSIDE = np.hypot(*np.ogrid[-23.5:24, -23.5:24]) > 24


@pytest.mark.parametrize("value", [-1200, -1500.5, -5000, -10000, -30000, -1e30, 30000])
def test_any_padding_gives_the_same_voxels_inside(value):
    usual, other = (ctdenoise.denoise(np.where(OUTSIDE, fill, HU).astype("f4"), (1, 1, 1)) for fill in (-2000, value))
    assert np.array_equal(other[:, ~OUTSIDE], usual[:, ~OUTSIDE]) and np.all(other[:, OUTSIDE] == np.float32(value))


def test_noise_that_reaches_the_padding_value_is_not_padding():
    plane = np.where(OUTSIDE, -1200, HU[0])
    plane[24, 4:7] = -1200, -1230, -1190
    assert np.array_equal(undeclared_padding(plane, "CT"), OUTSIDE)


@pytest.mark.parametrize("floor", [-1000, -1024, -1100])
def test_clipped_air_is_not_padding(floor):
    plane = np.maximum(np.random.default_rng(0).normal(floor, 60, (48, 48)), floor)
    plane[:2, :2] = plane[-2:, -2:] = floor
    assert undeclared_padding(plane, "CT") is None


def test_the_bright_corners_of_a_radiograph_are_not_padding():
    assert undeclared_padding(np.where(OUTSIDE, 4095, HU[0] + 1500), None) is None
