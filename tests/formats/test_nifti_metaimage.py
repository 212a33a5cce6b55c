import gzip
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from helpers import hounsfield, save_nifti, voxels

import ctdenoise
from ctdenoise import InputError

HU = hounsfield()
SHEARED = np.array([[0, -0.7, 0.1, 5], [0.8, 0, 0, -6], [0, 0, -2, 7], [0, 0, 0, 1]])
RIGID = np.array([[0.8, 0, 0, 1], [0, -0.7, 0, 2], [0, 0, 2, 3], [0, 0, 0, 1]])


@pytest.mark.parametrize("codes", [(1, 4), (0, 2), (3, 0), (0, 0)])
@pytest.mark.parametrize(
    ("kind", "order"), [(nibabel.Nifti1Image, "<"), (nibabel.Nifti1Image, ">"), (nibabel.Nifti2Image, "<")]
)
def test_the_nifti_header_is_kept(run, kind, order, codes):
    image = kind(HU.T, None, kind.header_class(endianness=order), dtype="i2")
    image.header.set_qform(RIGID, codes[0])
    image.header.set_sform(SHEARED, codes[1])
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"keep me"))
    nibabel.save(image, "a.nii")
    run("filter", "a.nii", "b.nii.gz")
    old, new = nibabel.load("a.nii"), nibabel.load("b.nii.gz")

    assert type(new) is kind and new.header == old.header and new.header.extensions == old.header.extensions
    np.testing.assert_array_equal(voxels("b.nii.gz"), np.rint(ctdenoise.denoise(HU, ctdenoise.read("a.nii").spacing)))
    if any(codes):
        np.testing.assert_allclose(np.diag([-1, -1, 1, 1]) @ ctdenoise.read("a.nii").affine, old.affine, atol=1e-6)


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 1e-3), ("micron", 1e3)])
def test_units_are_converted_and_kept(report, unit, per_mm):
    image = nibabel.Nifti1Image(HU.T, np.diag([0.5 * per_mm, 0.5 * per_mm, 2 * per_mm, 1]))
    image.header.set_xyzt_units(unit, "sec")
    nibabel.save(image, "a.nii")
    assert report("filter", "a.nii", "b.nii")["input"]["spacing_mm"] == pytest.approx([0.5, 0.5, 2])
    assert nibabel.load("b.nii").header.get_xyzt_units() == (unit, "sec")


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"])
def test_scaling_and_type_are_kept(run, dtype):
    stored = (HU // 20 + 60).astype(dtype)
    image = nibabel.Nifti1Image(stored.T, np.eye(4), dtype=dtype)
    image.header.set_slope_inter(2.5, -100)
    nibabel.save(image, "a.nii")
    np.testing.assert_array_equal(ctdenoise.read("a.nii").data, stored * 2.5 - 100)
    run("filter", "a.nii", "b.nii")
    assert nibabel.load("b.nii").get_data_dtype() == dtype and nibabel.load("b.nii").dataobj.slope == 2.5
    assert abs(voxels("b.nii") - ctdenoise.denoise(stored * 2.5 - 100, (1, 1, 1))).max() <= 1.2501


def test_values_are_rounded_and_clipped_never_wrapped():
    volume = ctdenoise.Volume.from_array(np.zeros((1, 5), "u1"), (1, 1))
    ctdenoise.write(volume.with_data([[-3, 1.4, 1.6, 255.4, 1e9]]), "a.nii")
    assert voxels("a.nii").ravel().tolist() == [0, 1, 2, 255, 255]
    with pytest.raises(ctdenoise.ParameterError, match="NaN"):
        ctdenoise.write(volume.with_data(np.full((1, 5), np.nan)), "b.nii")


@pytest.mark.parametrize("shape", [(32, 48), (1, 32, 48), (32, 1, 48), (32, 48, 1), (2, 6, 32, 48), (1, 6, 32, 48)])
@pytest.mark.parametrize("output", ["b.nii", "b.mha"])
def test_any_number_of_axes(run, shape, output):
    values = np.random.default_rng(0).normal(0, 10, shape).astype("f4")
    run("filter", save_nifti("a.nii", values), output)
    result = ctdenoise.read(output).data
    assert result.size == values.size and result.std() < 0.7 * values.std()
    assert output == "b.mha" or voxels(output).shape == shape


@pytest.mark.parametrize(
    "values", [np.full((1, 1, 1), 7, "i2"), np.full((3, 20, 20), 0.1), np.full((2, 9, 9), 2**31 - 3, "i4")]
)
def test_a_constant_image_comes_back_unchanged(run, values):
    run("filter", save_nifti("a.nii", values), "b.nii", "--preset", "paper")
    np.testing.assert_array_equal(voxels("b.nii"), values)


def test_nan_survives_a_file_and_the_residual_is_input_minus_output(run):
    values = HU.astype("f4")
    values[2, 3, 4] = np.nan
    run("filter", save_nifti("a.nii", values), "b.nii", "--residual", "r.nii")
    assert np.argwhere(np.isnan(voxels("b.nii"))).tolist() == [[2, 3, 4]]
    np.testing.assert_array_equal(voxels("r.nii"), np.nan_to_num(values - voxels("b.nii")))


def test_a_mask_in_another_format_and_order_is_aligned(run, scan, noisy_body):
    mask = np.zeros(noisy_body.data.shape, "u1")
    mask[2:9, 5:50, 30:75] = 1
    ctdenoise.write(noisy_body.with_data(mask), "m.mha", dtype="uint8")
    SimpleITK.WriteImage(SimpleITK.DICOMOrient(SimpleITK.ReadImage("m.mha"), "IRP"), "m.mha")
    run("filter", scan, "out.nii", "--mask", "m.mha")
    np.testing.assert_array_equal(
        voxels("out.nii"), np.rint(ctdenoise.denoise(noisy_body.data, ctdenoise.read(scan).spacing, mask=mask))
    )


@pytest.mark.parametrize("name", ["A.NII.GZ", "named.nii"])
def test_gzip_is_found_by_content_even_in_several_members(name):
    plain = save_nifti("a.nii", HU).read_bytes()
    Path(name).write_bytes(gzip.compress(plain[:999]) + gzip.compress(plain[999:]))
    np.testing.assert_array_equal(ctdenoise.read(name).data, HU)


def itk_image():
    image = SimpleITK.GetImageFromArray(HU)
    image.SetSpacing((0.7, 0.8, 2))
    image.SetOrigin((1, -2, 3))
    image.SetDirection((0, 0, 1, 0.6, -0.8, 0, 0.8, 0.6, 0))
    return image


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize("name", ["a.mha", "a.mhd"])
def test_metaimage_agrees_with_simpleitk_both_ways(name, is_compressed):
    SimpleITK.WriteImage(itk_image(), name, is_compressed)
    if name == "a.mhd":
        Path(name).write_bytes(Path(name).read_bytes().replace(b"\n", b"\r\n"))
    for output in ("b.mha", "b.mhd", "b.nii"):
        ctdenoise.write(ctdenoise.read(name), output)
        image = SimpleITK.ReadImage(output)
        np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(image), HU)
        assert image.TransformIndexToPhysicalPoint((5, 4, 3)) == pytest.approx(
            itk_image().TransformIndexToPhysicalPoint((5, 4, 3)), abs=1e-4
        )


@pytest.mark.parametrize("lost", [1, 6, 3000])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mha", "packed.mha"])
def test_truncated_data_is_an_error(run, name, lost):
    SimpleITK.WriteImage(itk_image(), name, name == "packed.mha")
    os.truncate(name, os.path.getsize(name) - lost)
    assert f"{name} is truncated" in run("filter", name, "out.nii", status=3).stderr


@pytest.mark.parametrize(("size", "cause"), [(2000, "truncated"), (30000, "4096³")])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_header_that_claims_too_much_is_refused_at_once(size, cause, pack):
    header = nibabel.Nifti1Header()
    header.set_data_shape([size] * 3)
    Path("a.nii").write_bytes(pack(header.binaryblock + bytes(999)))
    with pytest.raises(InputError, match=cause):
        ctdenoise.read("a.nii")


def test_zero_spacing_asks_for_it(run):
    image = nibabel.Nifti1Image(HU.T, None)
    nibabel.save(image, "a.nii")
    with open("a.nii", "r+b") as file:
        file.seek(80)
        file.write(bytes(12))
    assert "--spacing" in run("filter", "a.nii", "b.nii", status=3).stderr
    run("filter", "a.nii", "b.nii", "--spacing", "0.5,0.5,3")
    assert nibabel.load("b.nii").header.get_zooms() == (0.5, 0.5, 3)


@pytest.mark.parametrize("suffix", ["", ".nii.gz", ".mha", ".mhd"])
@pytest.mark.parametrize("stem", ["two words é [1] 100%d", os.fsdecode(b"latin-\xe9")])
def test_odd_paths_work(run, scan, stem, suffix):
    Path(stem).mkdir()
    run("filter", scan, f"{stem}/{stem}{suffix}", "--strength", 0)
    run("info", f"{stem}/{stem}{suffix}")
    np.testing.assert_array_equal(ctdenoise.read(f"{stem}/{stem}{suffix}").data, voxels(scan))
