"""Training the network that measures noise."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage

import ctdenoise
from ctdenoise.cli import fit_noise
from ctdenoise.noise import network
from ctdenoise.noise.features import FEATURES
from ctdenoise.training.noise.examples import grain_of


def test_the_grain_is_under_one_in_white_noise_and_grows_with_upsampling():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 0.6)
    assert grain_of(noise) < 1
    assert grain_of(ndimage.zoom(noise, 4)) == pytest.approx(2 * grain_of(ndimage.zoom(noise, 2)), rel=0.15)


@pytest.mark.torch
def test_numpy_gives_the_answers_of_pytorch():
    torch = pytest.importorskip("torch")
    inputs = np.random.default_rng(0).normal(0, 0.5, (3, 70, FEATURES)).astype("f4")
    weights = {name: torch.tensor(each) for name, each in network.shipped_weights().items()}
    theirs = network.forward(weights, torch.tensor(inputs), torch.matmul, lambda scores: scores.softmax(-1))
    for ours, wanted in zip(network.predict(inputs), theirs, strict=True):
        np.testing.assert_allclose(ours, wanted.numpy(), atol=2e-3)


@pytest.mark.torch
def test_the_documented_command_trains_weights_that_fit_the_network():
    pytest.importorskip("torch")
    ctdenoise.write(ctdenoise.simulate_lowdose(ctdenoise.phantom("body", (8, 192, 192)), noise=15, seed=1), "a.nii")
    arguments = ["a.nii", "--output", "new.npz", "--scenes", "40", "--steps", "120"]
    said = CliRunner().invoke(fit_noise.command, arguments, catch_exceptions=False).stdout
    first, *_, last = (float(line.split()[-1]) for line in said.splitlines() if line.startswith("Step"))
    assert last < 0.7 * first
    assert {name: each.shape for name, each in np.load("new.npz").items()} == network.layer_shapes()
