"""Learned diffusion: its kernel, its two guarantees with any weights, and its file."""

import hashlib
import json
import subprocess
import sys
import warnings
from importlib import resources
from pathlib import Path

import numpy as np
import numpy_learned
import pytest
from helpers import rms, voxels
from hypothesis import given
from hypothesis import strategies as st
from networks import random_network
from scipy import ndimage

import ctdenoise
from ctdenoise import CtdenoiseWarning, InputError, denoise
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.methods.network import DESIGN, NetworkDesign, conditions
from ctdenoise.methods.weights import SHIPPED, encoded, load_weights
from ctdenoise.system.resources import Workers

SMALL = NetworkDesign(8, (2, 0), ((0, 0, 1), (0, 3, -4), (1, -1, 0), (2, 0, 0)), 2)


def saved(network, name="a.weights"):
    Path(name).write_bytes(encoded(network))
    return name


@pytest.mark.parametrize("duration", [1.0, 0.4])
@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("design", [None, SMALL, DESIGN], ids=["shipped", "small", "random"])
def test_the_kernel_agrees_with_plain_numpy_in_every_voxel(noisy_body, design, dims, duration):
    network = random_network(design, 0) if design else load_weights(SHIPPED).network
    image = noisy_body.data[2:9, 3:42, 1:72].copy()
    image[2:4, 10:15, 20:31] = np.nan
    request = Request.of("learned", weights=saved(network), dims=dims, duration=duration)
    plan = Plan.make(request, ArraySource(ctdenoise.Volume.from_array(image, noisy_body.spacing)), None, Workers(1))
    scan, level = plan.scan, plan.values["noise_sd"]
    told = conditions(scan, level), level, True, scan.noise.field.planes(0, 7), dims == 2, duration
    expected = numpy_learned.denoise(image, network, *told)
    assert np.nanstd(expected - image) > 3
    np.testing.assert_allclose(plan.apply(image, Workers(2)), expected, atol=0.02, rtol=0)


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 40), st.integers(1, 40)),
    seed=st.integers(0, 99),
    gain=st.sampled_from([None, 0.3, 1.0, 30.0]),
    strength=st.sampled_from([0.5, 1.0]),
    keep=st.sampled_from([0.0, 0.2]),
)
def test_any_weights_keep_the_mean_and_stay_within_nearby_values(shape, seed, gain, strength, keep):
    random = np.random.default_rng(seed)
    image = (random.normal(40, 20, shape) + 900 * (random.random(shape) < 0.02)).astype("f4")
    inside = random.random(shape) < 0.9
    inside.flat[0] = True
    weights = saved(random_network(DESIGN, seed, gain)) if gain else None
    result = denoise(
        image, (1, 1, 1), "learned", weights=weights, mask=inside, noise=20, strength=strength, keep_noise=keep
    )
    assert result[inside].mean(dtype=float) == pytest.approx(image[inside].mean(dtype=float), abs=1e-4)
    reach = 2 * 2 * DESIGN.steps + 1
    low = ndimage.minimum_filter(np.where(inside, image, np.inf), reach)
    high = ndimage.maximum_filter(np.where(inside, image, -np.inf), reach)
    assert np.all(((result >= low - 1e-3) & (result <= high + 1e-3))[inside])


def test_both_guarantees_hold_on_clipped_data(noisy_body):
    image = np.clip(noisy_body.data, 0, 130)
    result = denoise(image, noisy_body.spacing, "learned")
    assert rms(result - image) > 3 and result.min() >= 0 and result.max() <= 130
    assert result.mean(dtype=float) == pytest.approx(image.mean(dtype=float), abs=1e-4)


def test_ct_with_an_offset_gets_the_result_of_ct_in_hu(sample):
    scan = ctdenoise.read(sample / "low_dose.nii.gz")
    plain, shifted = (denoise(scan.data[:6] + offset, scan.spacing, "learned") - offset for offset in (0, 1024))
    assert abs(plain - shifted).max() < 0.05


def test_its_memory_does_not_grow_with_the_slices():
    def held(depth):
        source = ArraySource(ctdenoise.Volume.from_array(np.zeros((depth, 32, 32), "f4"), (1, 1, 1)))
        return Plan.make(Request.of("learned"), source, None, Workers(1)).step.shared_floats

    assert held(40) == held(400)


def test_the_report_names_the_weights_and_like_notices_a_change(report, run, scan):
    name = saved(random_network(SMALL, 1))
    run("filter", scan, "a.nii", "--method", "learned", "--weights", name)
    found = json.loads(Path("a.ctdenoise.json").read_text())
    assert found["weights"] == {"name": name, "sha256": hashlib.sha256(Path(name).read_bytes()).hexdigest()}
    run("filter", scan, "b.nii", "--like", "a.ctdenoise.json")
    np.testing.assert_array_equal(voxels("a.nii"), voxels("b.nii"))
    saved(random_network(SMALL, 2))
    assert "has changed" in run("filter", scan, "c.nii", "--like", "a.ctdenoise.json", status=3).stderr


def with_header(data, **changes):
    magic, line, numbers = data.split(b"\n", 2)
    header = json.loads(line)
    header = header | {"design": header["design"] | changes.pop("design", {})} | changes
    return b"\n".join([magic, json.dumps(header).encode(), numbers])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "not a file of ctdenoise weights"),
        (lambda data: data[:-4], "checksum"),
        (lambda data: data[:60], "damaged"),
        (lambda data: data + bytes(2**24), "over 16 MB"),
        (lambda data: with_header(data, format_version=2), "later ctdenoise"),
        (lambda data: with_header(data, design={"channels": 16}), "do not fit"),
        (lambda data: with_header(data, design={"links": [[0, 0, 99]] * 4}), "damaged"),
        (lambda data: with_header(data, design={"steps": 10**9}), "damaged"),
        (lambda data: with_header(data, about={"pixel_mm": "wide"}), "damaged"),
        (lambda data: encoded(random_network(SMALL, 0, np.nan)), "do not fit"),
    ],
)
def test_damaged_weights_are_refused_by_their_cause(noisy_body, damage, cause):
    Path("a.weights").write_bytes(damage(encoded(random_network(SMALL, 0))))
    with pytest.raises(InputError, match=cause):
        denoise(noisy_body.data, noisy_body.spacing, "learned", weights="a.weights")


def test_the_shipped_weights_are_small_and_run_without_pytorch(sample):
    assert len((resources.files("ctdenoise.methods") / "ct-3.weights").read_bytes()) < 2**20
    script = "import sys, ctdenoise; sys.modules['torch'] = None; ctdenoise.filter_file(sys.argv[1], 'a', 'learned')"
    subprocess.run([sys.executable, "-c", script, sample / "low_dose.nii.gz"], check=True)


@pytest.mark.parametrize(
    ("weights", "change", "spacing", "cause"),
    [
        ("shipped:ct-1", lambda data: data / 4000 + 0.3, (1.5, 1, 1), "not CT"),
        (SHIPPED, lambda data: ndimage.zoom(data, (1, 2.5, 2.5), order=1), (1.5, 0.4, 0.4), "pixels wide"),
        (SHIPPED, lambda data: data, (0.02, 0.02, 0.02), "pixels of 0.02 mm"),
    ],
)
def test_data_unlike_the_training_gets_a_warning(sample, weights, change, spacing, cause):
    with pytest.warns(CtdenoiseWarning, match=f"{cause}.*unlike the scans"):
        denoise(change(ctdenoise.read(sample / "low_dose.nii.gz").data[:3]), spacing, "learned", weights=weights)


def test_micro_ct_is_not_unlike_the_training(sample):
    image = ctdenoise.read(sample / "low_dose.nii.gz").data[:3] / 4000 + 0.3
    with warnings.catch_warnings(record=True, action="always") as caught:
        denoise(image, (0.02, 0.02, 0.02), "learned")
    assert not [each for each in caught if "unlike" in str(each.message)]
