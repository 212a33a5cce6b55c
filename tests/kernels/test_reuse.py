"""Steps that share one diffusion tensor: streaming, memory, and who chooses their number."""

import json
import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import rms, voxels

import ctdenoise
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.kernels import stream
from ctdenoise.system.resources import Workers

SPACING = (1.3, 0.6, 0.8)


def plan_of(image, workers, method="hdcs", **options):
    source = ArraySource(ctdenoise.Volume.from_array(image, SPACING))
    return Plan.make(Request.of(method, **options), source, None, workers)


@pytest.mark.parametrize(("iterations", "every"), [(5, 5), (7, 3), (6, 2)])
@pytest.mark.parametrize(("method", "dims"), [("hdcs", 3), ("hdcs", 2), ("rpm", 3), ("rpm", 2)])
def test_threads_and_slabs_do_not_change_a_bit(noisy_body, method, dims, iterations, every):
    image = np.concatenate([noisy_body.data] * 3)[:, :, :77].copy()
    image[5:9, 20:30, 20:30] = np.nan
    options = {"dims": dims, "iterations": iterations, "tensor_every": every}
    expected = ctdenoise.denoise(image, SPACING, method, threads=1, **options)
    for threads, slab in ((2, 24), (3, 1), (40, 5)):
        with Workers(threads) as workers:
            plan = plan_of(image, workers, method, **options)
            slabs = plan.run(plan.scan.source, None, workers, slab)
            np.testing.assert_array_equal(np.concatenate([after for _, _, after in slabs]), expected)


def test_a_reference_sees_every_step(report, sample):
    low, full = sample / "low_dose.nii.gz", sample / "noise_free.nii.gz"
    found = report("filter", low, "out.nii", "--reference", full, "--iterations", 5, "--tensor-every", 3)
    image = ctdenoise.read(low)
    after = [ctdenoise.denoise(image, **found["parameters"] | {"iterations": count}).data for count in range(6)]
    assert found["error_curve"] == pytest.approx([rms(each - ctdenoise.read(full).data) for each in after])


@pytest.mark.parametrize("every", [2, 6])
def test_the_memory_that_is_asked_for_covers_the_kept_tensors(every):
    image = np.random.default_rng(0).normal(0, 20, (80, 128, 128)).astype("f4")
    plan = plan_of(image, workers := Workers(1), iterations=6, tensor_every=every)
    plan.apply(image, workers)  # which loads the kernels and makes the scratch
    tracemalloc.start()
    try:
        for _ in plan.run(plan.scan.source, None, workers, 16, out=image):
            pass
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.7 < peak / stream.bytes_needed(image.shape, plan.step, 6, 16, 4) <= 1
    deep, deeper = (stream.bytes_needed((depth, 128, 128), plan.step, 6, 16, 4) for depth in (160, 1600))
    assert deep == deeper


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # from measuring its noise
def test_a_huge_value_does_not_spread(noisy_body):
    image = noisy_body.data.copy()
    image[6, 30, 40] = 3e38
    result = ctdenoise.denoise(image, SPACING, preset="paper", tensor_every=4)
    assert np.isfinite(result).all() and np.count_nonzero(abs(result) > 1e4) == 1


@pytest.mark.parametrize("method", ["hdcs", "eed"])
def test_auto_computes_the_tensor_twice_and_a_given_number_changes_nothing_else(noisy_body, method):
    options = {"method": method, "grain": 1.5, "keep_noise": 0.1}  # or a trial would choose that share for each
    auto, exact = (plan_of(noisy_body.data, Workers(1), **options, tensor_every=every).values for every in (None, 1))
    assert auto["tensor_every"] == math.ceil(auto["iterations"] / 2) > 1
    assert auto | {"tensor_every": 1} == exact


def test_no_automatic_tensor_of_hdcs_serves_more_than_six_steps(noisy_body):
    values = plan_of(noisy_body.data, Workers(1), grain=2.5).values
    assert values["iterations"] > 6 and 4 <= values["tensor_every"] <= 6


@pytest.mark.parametrize(
    "options", [{"preset": "paper"}, {"preset": "thorax"}, {"sigma": 0.5}, {"iterations": 4}, {"stop": "mrazek"}]
)
def test_published_and_hand_set_values_get_a_new_tensor_in_each_step(noisy_body, options):
    plain, given = (plan_of(noisy_body.data, Workers(1), **options, tensor_every=every).values for every in (None, 3))
    assert plain["tensor_every"] == 1
    assert given == plain | {"tensor_every": 3}


def test_a_report_without_the_parameter_repeats_with_a_new_tensor_in_each_step(run, report, scan):
    earlier = report("filter", scan, "a.nii", "--tensor-every", 1, "--dtype", "float32")
    del earlier["parameters"]["tensor_every"]
    Path("earlier.json").write_text(json.dumps(earlier))
    run("filter", scan, "b.nii", "--like", "earlier.json", "--dtype", "float32")
    np.testing.assert_array_equal(voxels("a.nii"), voxels("b.nii"))
