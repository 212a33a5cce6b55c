"""Rules of nifti1.h, nifti2.h and MetaIO that everyday files do not exercise."""

import struct
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from helpers import hounsfield, voxels

import ctdenoise
from ctdenoise import InputError

HU = hounsfield()


def nifti(values=HU, after=bytes(4), kind=nibabel.Nifti1Header, **fields):
    """`after` lies between the header and the voxels."""
    header = kind()
    header.set_data_shape(values.T.shape)
    header.set_data_dtype(values.dtype)
    for key, value in {"vox_offset": kind.sizeof_hdr + len(after), **fields}.items():
        header[key] = value
    Path("a.nii").write_bytes(header.binaryblock + after + values.tobytes())
    return "a.nii"


def metaimage(**fields):
    lines = {"NDims": 3, "DimSize": "48 32 6", "ElementSpacing": "1 1 1", "ElementType": "MET_SHORT"}
    text = "".join(f"{key} = {value}\n" for key, value in (lines | fields | {"ElementDataFile": "LOCAL"}).items())
    Path("a.mha").write_bytes(text.encode() + HU.tobytes())
    return "a.mha"


@pytest.mark.parametrize("offset", [-352, 0, 348, 352.9])
def test_an_offset_before_the_headers_end_means_that_end(offset):
    np.testing.assert_array_equal(ctdenoise.read(nifti(vox_offset=offset)).data, HU)


def test_a_half_turn_whose_quaternion_was_rounded_up():
    volume = ctdenoise.read(nifti(qform_code=1, quatern_b=0.70711, quatern_c=0.70711))
    np.testing.assert_allclose(volume.affine[:3, :3], [[0, -1, 0], [-1, 0, 0], [0, 0, -1]], atol=1e-6)


def test_a_2d_sform_needs_no_third_axis():
    volume = ctdenoise.read(
        nifti(HU[0], sform_code=1, srow_x=[0, 0, 0, 4], srow_y=[1, 0, 0, 5], srow_z=[0, 1, 0, 6], qform_code=0)
    )
    assert (volume.affine @ [3, 2, 0, 1]).tolist() == [-4, -8, 8, 1] and not volume.warnings


def test_an_unusable_sform_is_named_and_not_passed_on(run):
    assert "sform is unusable" in run("filter", nifti(sform_code=2, qform_code=1), "b.nii").stderr
    assert (nibabel.load("b.nii").header["sform_code"], nibabel.load("b.nii").header["qform_code"]) == (0, 1)
    run("filter", nifti(sform_code=2), "c.nii", "--spacing", "0.5,0.5,2")
    assert ctdenoise.read("c.nii").spacing == (2, 0.5, 0.5)


def test_a_file_with_no_form_lies_where_itk_puts_it():
    SimpleITK.WriteImage(SimpleITK.ReadImage(nifti()), "by_itk.mha")
    np.testing.assert_array_equal(ctdenoise.read("a.nii").affine, ctdenoise.read("by_itk.mha").affine)


@pytest.mark.parametrize("filler", [0, 64])
def test_extensions_pass_byte_for_byte(run, filler):
    extension = struct.pack("<ii", 64, 6) + b"\1\2\3" + bytes(53)
    assert "extension" not in run("filter", nifti(after=b"\1\0\0\0" + extension + bytes(filler)), "b.nii").stderr
    assert Path("b.nii").read_bytes()[348:416] == b"\1\0\0\0" + extension
    assert nibabel.load("b.nii").dataobj.offset == 416


def test_an_extension_that_runs_into_the_voxels_is_dropped(run):
    after = b"\1\0\0\0" + struct.pack("<ii", 64, 6) + bytes(8)
    assert "extensions are malformed" in run("filter", nifti(after=after), "b.nii", "--strength", 0).stderr
    np.testing.assert_array_equal(voxels("b.nii"), HU)


def test_nifti_2_detects_changed_line_ends():
    path = nifti(kind=nibabel.Nifti2Header, eol_check=[13, 13, 10, 26])
    with pytest.raises(InputError, match="text mode"):
        ctdenoise.read(path)


def test_a_header_that_describes_less_than_its_file_is_not_read_silently():
    first, second = ctdenoise.read(nifti(datatype=2)).warnings
    assert "bitpix is 16" in first and "9216 bytes more" in second
    assert "9216 bytes more" in ctdenoise.read(metaimage(ElementType="MET_UCHAR")).warnings[0]


def test_a_residual_has_no_display_range_or_intent(run):
    run("filter", nifti(cal_min=500, cal_max=900, intent_code=1001), "b.nii", "--residual", "r.nii")
    for name, expected in (("b.nii", [500, 900, 1001]), ("r.nii", [0, 0, 0])):
        assert [nibabel.load(name).header[key] for key in ("cal_min", "cal_max", "intent_code")] == expected


def test_the_time_axis_survives_a_change_of_format():
    source = nifti(np.stack([HU, HU]), pixdim=[1, 1, 1, 1, 1500, 0, 0, 0], toffset=250, xyzt_units=2 | 16)
    ctdenoise.write(ctdenoise.read(source), "b.mha")
    ctdenoise.write(ctdenoise.read("b.mha"), "c.nii")
    for image in map(SimpleITK.ReadImage, ("b.mha", "c.nii")):
        assert image.GetSpacing()[3] == SimpleITK.ReadImage(source).GetSpacing()[3] == 1.5
    assert nibabel.load("c.nii").header["toffset"] == 0.25


def test_of_two_names_for_the_origin_the_same_one_wins_as_in_itk():
    path = metaimage(Offset="1 2 3", Origin="4 5 6", Position="7 8 9")
    assert tuple(ctdenoise.read(path).affine[:3, 3]) == SimpleITK.ReadImage(path).GetOrigin()


def test_metaimage_units_are_converted_and_kept(run):
    volume = ctdenoise.read(metaimage(DistanceUnits="um", ElementSpacing="20 20 40", Offset="500 0 0"))
    assert volume.spacing == pytest.approx((0.04, 0.02, 0.02)) and volume.affine[0, 3] == 0.5
    run("filter", "a.mha", "b.mha")
    assert SimpleITK.ReadImage("b.mha").GetSpacing() == pytest.approx((20, 20, 40))
    np.testing.assert_allclose(ctdenoise.read("b.mha").affine, volume.affine)


def test_a_metaimage_intensity_function_stays_with_the_values(run):
    metaimage(ElementToIntensityFunctionSlope=2, ElementToIntensityFunctionOffset=-1024)
    assert "not applied" in run("filter", "a.mha", "b.mhd", "--residual", "r.mhd").stderr
    image, residual = Path("b.mhd").read_text(), Path("r.mhd").read_text()
    assert "FunctionSlope = 2" in image and "FunctionOffset = -1024" in image
    assert "FunctionSlope = 2" in residual and "FunctionOffset" not in residual


@pytest.mark.parametrize("name", ["25% dose.mhd", " first.mhd", "two\nlines.mhd"])
def test_itk_finds_the_data_file_of_any_name(name):
    ctdenoise.write(ctdenoise.read(nifti()), name)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(name)), HU)
    np.testing.assert_array_equal(ctdenoise.read(name).data, HU)
