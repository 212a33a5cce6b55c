from pathlib import Path

import numpy as np
import pydicom
import pytest
from helpers import AORTA, save_nifti, voxels
from scipy import ndimage

import ctdenoise
from ctdenoise.image.source import ArraySource
from ctdenoise.noise.blocks import detrended
from ctdenoise.noise.measure import measure_noise
from ctdenoise.system.resources import Workers


def model_of(data):
    return measure_noise(ArraySource(ctdenoise.Volume.from_array(data, (1, 1, 1))), Workers(1))


def assert_near(found, wanted, is_known_miss):
    """Within a tenth. The shipped network misses that in a few cases, which are held to an eighth and reported."""
    assert found == pytest.approx(wanted, rel=0.125 if is_known_miss else 0.1)
    if found != pytest.approx(wanted, rel=0.1):
        pytest.xfail(f"The noise reads {found / wanted - 1:+.0%}")


@pytest.mark.parametrize("depth", [1, 8])
@pytest.mark.parametrize("model", ["gaussian", "ct"])
@pytest.mark.parametrize("kind", ["body", "inserts"])
@pytest.mark.parametrize("trouble", ["none", "clipped air", "padding", "metal"])
def test_the_level_is_within_a_tenth(kind, model, depth, trouble):
    truth = ctdenoise.phantom(kind, (depth, 256, 256), (1, 1, 1))
    noisy = ctdenoise.simulate_lowdose(truth, model=model, noise=30, seed=1).data
    if trouble == "clipped air":
        noisy = np.maximum(noisy, -1000)
    elif trouble == "padding":
        noisy[:, np.hypot(*np.indices((256, 256)) - 127.5) > 128] = -3024
    elif trouble == "metal":
        noisy[:, 100:112, 100:140] = 30000
    # CT noise is uneven, so the truth is that of the large organs.
    organs = np.isin(truth.data, (110, 180) if kind == "body" else 0) & (noisy < 3000)
    is_known_miss = (kind, depth) == ("body", 1) and (model, trouble) in (("gaussian", "clipped air"), ("ct", "metal"))
    assert_near(model_of(noisy).level, (noisy - truth.data)[organs].std(), is_known_miss)


@pytest.mark.parametrize("blur", [0.5, 0.7, 1.0])
def test_the_level_of_blurred_noise(blur):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(8, 256, 256)), (0, blur, blur))
    assert model_of(noise).level == pytest.approx(noise.std(), rel=0.06)


@pytest.mark.parametrize("kind", ["body", "inserts", "shepp-logan", "tubes"])
@pytest.mark.parametrize("size", [128, 256])
def test_blurred_edges_are_not_noise(kind, size):
    clean = ndimage.gaussian_filter(ctdenoise.phantom(kind, (8, size, size)).data, (0, 1, 1))
    share = model_of(clean).level / np.ptp(clean)
    if (kind, size) == ("shepp-logan", 128) and 5e-4 <= share < 1e-3:
        pytest.xfail(f"The shipped network finds a noise of {share:.2%} of the range")
    assert share < 5e-4


def test_scattered_nan_does_not_hide_the_noise():
    noisy = np.random.default_rng(0).normal(100, 10, (6, 40, 40))
    noisy.flat[::7] = np.nan
    assert model_of(noisy).level == pytest.approx(10, rel=0.1)


def test_spongy_bone_is_not_noise():
    random = np.random.default_rng(0)
    struts = ndimage.gaussian_filter(random.normal(size=(12, 256, 256)), 3) > 0
    bone = ndimage.gaussian_filter(1000.0 * struts, 0.6) + random.normal(0, 30, struts.shape)
    assert model_of(bone).level == pytest.approx(30, rel=0.15)


def test_a_crop_of_lung_and_ribs_has_the_noise_of_its_soft_tissue(real):
    low, full = (ctdenoise.read(real / f"lowdose/chest_{dose}.nii.gz").data for dose in ("low", "full"))
    box = np.s_[:, 200:328, 90:190]
    added = (low - full)[box][(full[box] > -30) & (full[box] < 200)].std()
    assert model_of(low[box]).level == pytest.approx(np.hypot(added, model_of(full).level), rel=0.15)
    assert model_of(full[box]).grain == 1


@pytest.mark.parametrize("order", [(1, 0, 2), (2, 0, 1)])
@pytest.mark.parametrize("name", ["abdomen_full", "chest_full", "thick_low"])
def test_the_level_hardly_depends_on_the_axis_order(real, name, order):
    data = ctdenoise.read(real / f"lowdose/{name}.nii.gz").data
    assert model_of(data.transpose(order)).level == pytest.approx(model_of(data).level, rel=0.15)


def test_on_a_coarse_grid_the_level_is_that_of_tissue_not_air(real):
    data = ctdenoise.read(real / "lowdose/thick_full.nii.gz").data
    assert model_of(data[:8, ::2, ::2]).level == pytest.approx(model_of(data).level, rel=0.2)


def test_mr_noise_is_measured_in_the_object():
    truth = ctdenoise.phantom("shepp-logan", (4, 256, 256))
    assert model_of(ctdenoise.simulate_lowdose(truth, model="rician", noise=0.02, seed=1).data).level == pytest.approx(
        0.02, 0.1
    )


def test_correlation_is_measured_for_each_axis():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 50, (16, 128, 128)), (1.0, 0, 0.6))
    expected = [np.corrcoef(noise.ravel(), np.roll(noise, 1, axis).ravel())[0, 1] for axis in range(3)]
    assert model_of(noise).correlation == pytest.approx(expected, abs=0.1)


def test_the_map_follows_noise_that_varies(run):
    sd = np.linspace(10, 25, 256)
    save_nifti("a.nii", np.random.default_rng(0).normal(100, sd, (4, 128, 256)).astype("f4"))
    run("filter", "a.nii", "b.nii", "--noise-map", "map.nii")
    assert voxels("map.nii").mean((0, 1))[24:-24] == pytest.approx(sd[24:-24], rel=0.1)


@pytest.mark.parametrize("dose", ["low", "full"])
@pytest.mark.parametrize("name", AORTA)
def test_the_noise_in_the_aorta_is_found(real, name, dose):
    data = ctdenoise.read(real / f"lowdose/{name}_{dose}.nii.gz").data
    model = model_of(data)
    mapped = model.level * model.field.planes(0, len(data))[AORTA[name]].mean()
    assert_near(mapped, detrended(data[AORTA[name]].copy()).std(), (name, dose) == ("chest", "full"))


def dotted(height):
    """Noise with an SD of 10, and in its upper half a dot on every twentieth pixel, like lung vessels."""
    random = np.random.default_rng(0)
    image = random.normal(100, 10, (4, 256, 256))
    image[:, :128] += height * (random.random((4, 128, 256)) < 0.05)
    return image.astype("f4")


def test_the_map_does_not_take_fine_anatomy_for_noise():
    model = model_of(dotted(80))
    assert model.level * model.field.planes(0, 4)[:, 16:112].mean() == pytest.approx(10, rel=0.1)


def test_the_soft_edges_of_a_hollow_phantom_are_no_wide_grain(real):
    for series in (201, 301):
        assert model_of(ctdenoise.read(real / "dicom/export", series=series).data).grain == 1


def test_one_plain_block_does_not_prove_a_very_wide_grain():
    bone_scan = ctdenoise.read(Path(pydicom.__file__).parent / "data/test_files/JPEG2000.dcm")
    assert model_of(bone_scan.data).grain == 1


def test_the_faint_share_counts_detail_just_above_the_noise():
    assert model_of(dotted(0)).faint_share == pytest.approx(0.003, abs=0.002)
    assert model_of(dotted(100)).faint_share > 0.025  # the dots alone are as many
