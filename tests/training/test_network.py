"""Training the network. All of it needs PyTorch."""

from pathlib import Path

import numpy as np
import pytest
from helpers import rms
from networks import random_network

import ctdenoise
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.methods.network import DESIGN, conditions
from ctdenoise.methods.weights import SHIPPED, encoded, load_weights
from ctdenoise.system.resources import Workers
from ctdenoise.training.patches import context_of

pytestmark = pytest.mark.torch
torch = pytest.importorskip("torch")
diffusion, model, schedule = (
    pytest.importorskip(f"ctdenoise.training.{name}") for name in ("diffusion", "model", "schedule")
)


@pytest.fixture
def scans():
    clean = ctdenoise.phantom("body", (6, 96, 96), (2, 0.9, 0.9))
    for seed in (1, 2):
        ctdenoise.write(ctdenoise.simulate_lowdose(clean, noise=15, seed=seed), f"{seed}.nii")
    return ["1.nii", "2.nii"]


@pytest.mark.parametrize("dims", [2, 3])
def test_the_kernel_agrees_with_the_training_code(noisy_body, dims):
    network, image = random_network(DESIGN, 3), noisy_body.data[:6]
    Path("a.weights").write_bytes(encoded(network))
    source = ArraySource(ctdenoise.Volume.from_array(image, noisy_body.spacing))
    plan = Plan.make(Request.of("learned", weights="a.weights", dims=dims, keep_noise=0), source, None, Workers(1))
    scan, level = plan.scan, plan.values["noise_sd"]
    given = image / level, context_of(image, scan.noise.field.planes(0, 6), True), conditions(scan, level)
    patches = model.Patches(
        *(torch.tensor(each[None], dtype=torch.float32) for each in given), torch.tensor([dims == 2])
    )
    weights = {name: torch.tensor(each) for name, each in network.weights.items()}
    expected = level * model.filtered(DESIGN, weights, patches)[0].numpy()
    assert rms(expected - image) > 3
    np.testing.assert_allclose(plan.apply(image, Workers(1)), expected, atol=0.02, rtol=0)


def test_the_written_gradient_is_the_true_one():
    torch.manual_seed(0)
    image, powers = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((20,), (3, 20)))
    is_open = (torch.rand(3, 20) > 0.2).double()
    assert torch.autograd.gradcheck(lambda *given: diffusion.diffuse(*given, is_open, [1, 4, 5], 2), (image, powers))


def test_training_lowers_the_error_of_a_held_out_patient(report, scans):
    runs = [
        report("train", *scans, "--output", f"{steps}.weights", "--steps", steps, "--threads", 1) for steps in (1, 120)
    ]
    first, last = ({row["method"]: row["error"] for row in each["held_out"]} for each in runs)
    assert last["learned"] < 0.9 * first["learned"]
    assert "Train longer" in runs[0]["warnings"][0]
    assert runs[1]["held_out"][0]["patient"] not in runs[1]["trained_on"]
    used = report("filter", scans[0], "a.nii", "--method", "learned", "--weights", "120.weights")["weights"]
    assert used == runs[1]["weights"] and not list(Path().glob("*checkpoint*"))


def test_an_interrupted_run_resumes_to_the_same_weights(scans, run, monkeypatch):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    options = {"steps": 6, "seed": 4, "threads": 1}
    ctdenoise.train(scans[0], output="whole.weights", **options)
    monkeypatch.setattr(schedule, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    with pytest.raises(KeyboardInterrupt):
        ctdenoise.train(scans[0], output="a.weights", progress=interrupt, **options)
    assert not Path("a.weights").exists()
    assert (
        "not a checkpoint of this run" in run("train", scans[0], "--output", "a.weights", "--steps", 7, status=4).stderr
    )
    resumed = run("train", scans[0], "--output", "a.weights", "--steps", 6, "--seed", 4, "--threads", 1)
    assert "Resuming from step 4" in resumed.stderr
    assert Path("a.weights").read_bytes() == Path("whole.weights").read_bytes()


def test_the_shipped_weights_adapt_to_other_data(report):
    noisy = ctdenoise.simulate_lowdose(ctdenoise.phantom("shepp-logan", (1, 128, 128)), noise=0.02, seed=1)
    ctdenoise.write(noisy, "a.nii")
    found = report("train", "a.nii", "--output", "a.weights", "--from", "shipped", "--minutes", 0.002)
    old, new = load_weights(SHIPPED), load_weights("a.weights")
    assert found["started_from"] == old.sha256 and "untested" in found["warnings"][0]
    assert 0 < rms(new.network.weights["read"] - old.network.weights["read"]) < 0.05 * rms(old.network.weights["read"])
    notes = report("filter", "a.nii", "b.nii", "--method", "learned", "--weights", "a.weights")["warnings"]
    assert not [note for note in notes if "unlike" in note]
