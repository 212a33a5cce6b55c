"""The NumPy method of the architecture page gets all that a compiled one gets."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import ctdenoise
from ctdenoise.engine.plan import Plan
from ctdenoise.methods.registry import METHODS

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


@pytest.fixture(autouse=True)
def heat(monkeypatch):
    names = {}
    exec(re.search(r"^```py\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)[1], names)
    monkeypatch.setitem(METHODS, "heat", names["HEAT"])


@pytest.mark.parametrize("dims", [2, 3])
def test_it_follows_its_equation(noisy_body, dims):
    expected = noisy_body.data.astype(float)
    for _ in range(4):
        expected += 0.05 * sum(
            ndimage.correlate1d(expected, [1, -2, 1], axis, mode="nearest") / noisy_body.spacing[axis] ** 2
            for axis in range(3 - dims, 3)
        )
    np.testing.assert_allclose(
        ctdenoise.denoise(noisy_body, method="heat", preset="paper", dims=dims).data, expected, atol=1e-3
    )


def test_slabs_and_threads_change_nothing(scan, monkeypatch):
    whole = ctdenoise.denoise(ctdenoise.read(scan), method="heat", preset="paper", threads=1)
    monkeypatch.setattr(Plan, "best_slab", 2)
    ctdenoise.filter_file(scan, "out.nii", "heat", preset="paper", threads=3, dtype="float32")
    np.testing.assert_array_equal(ctdenoise.read("out.nii").data, whole.data)


def test_nothing_flows_through_a_mask(noisy_body):
    before, mask = noisy_body.data, np.zeros(noisy_body.data.shape, bool)
    mask[2:9, 10:50, 20:60] = True
    after = ctdenoise.denoise(noisy_body, method="heat", preset="paper", mask=mask).data
    np.testing.assert_array_equal(after[~mask], before[~mask])
    assert after[mask].std() < before[mask].std()
    assert after[mask].mean(dtype=float) == pytest.approx(before[mask].mean(dtype=float), abs=1e-3)


def test_bench_measures_it():
    report = ctdenoise.bench(suite="harm", method="heat", preset="paper", iterations=1, shape=(1, 400, 400))
    assert {row["method"] for row in report["harm"]} == {"heat"}
