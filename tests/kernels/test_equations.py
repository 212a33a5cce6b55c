"""Each compiled kernel against the printed equations."""

import os
import platform
import subprocess
import sys
from dataclasses import replace

import numpy as np
import numpy_filters
import pytest
from helpers import rms
from scipy import ndimage

import ctdenoise
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.kernels.layout import tiles
from ctdenoise.methods.registry import METHODS
from ctdenoise.system.resources import Workers

SPACING = (1.3, 0.6, 0.8)
VARIANTS = [(name, {}) for name in METHODS if name != "learned"]  # which has a file of its own
VARIANTS += [("perona-malik", {"diffusivity": kind, "regularize": "none"}) for kind in ("exponential", "tukey")]
VARIANTS += [("platero", {"power": power}) for power in (0, 1, 2)]
VARIANTS += [("hdcs", {"sigma": 2.0, "rho": 2.5, "blend": 1.0}), ("hdcs", {"sigma": 0.0, "rho": 0.3})]
VARIANTS += [("hdcs", {"lambda_s": 90.0, "lambda_t": 25.0})]


@pytest.fixture(scope="module")
def image(noisy_body):
    return noisy_body.data[2:11, 5:42, 3:54]


def plan_of(image, method, workers, **options):
    source = ArraySource(ctdenoise.Volume.from_array(image, SPACING))
    return Plan.make(Request.of(method, **options), source, None, workers)


def allowance(image, method, values, expected):
    """For each voxel: 0.05 HU, and what rounding J to float32 can do to the equations themselves there.

    That is little, except where a hard switch is about to fall, or where μ2 and μ3 have few digits beside μ1.
    """
    if method not in ("hdcs", "ced", "hfh", "hfl"):
        return 0.05
    random = np.random.default_rng(0)
    shifts = [abs(numpy_filters.denoise(image, SPACING, method, values, rounding=random) - expected) for _ in range(3)]
    allowed = 0.05 + 2 * ndimage.maximum_filter(np.max(shifts, axis=0), 3)
    assert np.median(allowed) < 0.1
    return allowed


@pytest.mark.parametrize("preset", ["paper", "auto"])
@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize(("method", "options"), VARIANTS)
def test_kernel_agrees_with_the_equations(image, method, options, dims, preset):
    fixed = {"iterations": 2, "noise_adaptation": 0}
    options = options | {key: value for key, value in fixed.items() if key in METHODS[method].parameters}
    options |= {"preset": preset, "dims": 2 if method == "im2df" else dims}
    values = plan_of(image, method, Workers(1), **options).values
    expected = numpy_filters.denoise(image, SPACING, method, values)
    error = ctdenoise.denoise(image, SPACING, method, keep_noise=0, **options) - expected
    assert rms(expected - image) > 1
    assert np.all(abs(error) < allowance(image, method, values, expected))
    assert rms(error) < 0.01 * rms(expected - image)


@pytest.mark.parametrize(("iterations", "every"), [(4, 4), (5, 2), (3, 9)])
@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("method", [name for name in METHODS if "tensor_every" in METHODS[name].parameters])
def test_a_kept_tensor_agrees_with_the_equations(image, method, dims, iterations, every):
    options = {"iterations": iterations, "tensor_every": every, "dims": dims}
    options |= {"noise_adaptation": 0} if "noise_adaptation" in METHODS[method].parameters else {}
    values = plan_of(image, method, Workers(1), **options).values
    expected = numpy_filters.denoise(image, SPACING, method, values)
    error = ctdenoise.denoise(image, SPACING, method, **options) - expected
    assert np.all(abs(error) < iterations / 2 * allowance(image, method, values, expected))  # which is for two
    assert rms(error) < 0.05 * rms(
        expected - numpy_filters.denoise(image, SPACING, method, values | {"tensor_every": 1})
    )


def test_thresholds_follow_the_noise_map_as_in_the_equations():
    image = np.random.default_rng(0).normal(0, np.linspace(10, 40, 96), (6, 64, 96)).astype("f4")
    options = {"iterations": 2, "noise_adaptation": 0.5}
    plan = plan_of(image, "hdcs", Workers(1), **options)
    field = plan.scan.noise.field
    gain = replace(field, grid=field.grid**-1.0).planes(0, 6)  # the power is taken at the map's knots
    result = ctdenoise.denoise(image, SPACING, **options)

    assert rms(result - numpy_filters.denoise(image, SPACING, "hdcs", plan.values, gain=gain)) < 0.02
    assert rms(result - numpy_filters.denoise(image, SPACING, "hdcs", plan.values)) > 0.1


@pytest.mark.parametrize("method", ["geometric", "perona-malik"])
def test_each_slice_gets_its_own_threshold(method):
    image = np.random.default_rng(0).normal(0, 1, (3, 128, 128)).astype("f4") * np.float32([[[5]], [[10]], [[40]]])
    plan = plan_of(image, method, Workers(1), preset="paper", dims=2)
    values = plan.values | dict.fromkeys(["delta", "kappa"], plan.slice_thresholds)

    assert np.divide(plan.slice_thresholds, plan.slice_thresholds[0]) == pytest.approx([1, 2, 8], rel=0.06)
    result = ctdenoise.denoise(image, SPACING, method, preset="paper", dims=2)
    assert abs(result - numpy_filters.denoise(image, SPACING, method, values)).max() < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_threads_and_slabs_do_not_change_a_bit(noisy_body, method):
    image, dims = np.concatenate([noisy_body.data] * 2)[:, :, :77].copy(), max(METHODS[method].dims)
    image[5:9, 20:30, 20:30] = np.nan
    expected = ctdenoise.denoise(image, SPACING, method, dims=dims, threads=1)
    for threads, slab in ((2, 24), (3, 1), (40, 5)):
        with Workers(threads) as workers:
            plan = plan_of(image, method, workers, dims=dims)
            slabs = plan.run(plan.scan.source, None, workers, None if plan.needs_whole_volume else slab)
            np.testing.assert_array_equal(np.concatenate([after for _, _, after in slabs]), expected)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("im2df", "3df", "platero", "learned")])
@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0)])
def test_swapping_axes_with_their_spacings_swaps_the_result(image, method, order):
    fixed = {"kappa": 40.0, "delta": 25.0, "time_step": 0.09, "iterations": 2}
    options = {key: value for key, value in fixed.items() if key in METHODS[method].parameters}
    options |= {"preset": "paper", "dims": 3}
    values = plan_of(image, method, Workers(1), **options).values
    expected = numpy_filters.denoise(image, SPACING, method, values)
    swapped = ctdenoise.denoise(image.transpose(order), [SPACING[axis] for axis in order], method, **options)
    assert np.all(abs(swapped.transpose(np.argsort(order)) - expected) < allowance(image, method, values, expected))


def test_vectors_of_8_give_the_same_voxels_as_the_cpus_own(noisy_body):
    if platform.machine() != "x86_64":
        pytest.skip("AVX2 is an x86 target")
    np.save("image.npy", noisy_body.data)
    script = (
        "import numpy, ctdenoise; image = numpy.load('image.npy'); "
        "numpy.save('out.npy', [ctdenoise.denoise(image, (1.3, 0.6, 0.8), name) for name in ('hdcs', 'learned')])"
    )
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | narrow, check=True)
    expected = [ctdenoise.denoise(noisy_body.data, SPACING, name) for name in ("hdcs", "learned")]
    np.testing.assert_array_equal(np.load("out.npy"), expected)


@pytest.mark.parametrize("shape", [(1, 4800, 3600), (1, 512, 512), (4, 512, 512), (300, 64, 64)])
def test_there_are_tiles_for_32_cores_and_they_cover_the_volume_once(shape):
    covered, parts = np.zeros(shape[:2], int), tiles(shape, 0, shape[0], 32)
    for z0, z1, y0, y1 in parts:
        covered[z0:z1, y0:y1] += 1
    assert len(parts) >= 32
    assert (covered == 1).all()
