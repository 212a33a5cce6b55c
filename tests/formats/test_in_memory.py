"""The Python functions take arrays, Volumes, SimpleITK images and nibabel images."""

import base64
import io
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import hounsfield, save, slices
from PIL import Image
from scipy.spatial.transform import Rotation

import ctdenoise
from ctdenoise import ParameterError, Volume, denoise

SPACING = (2.5, 0.9, 0.6)
SHAPES = {2: (32, 48), 3: (6, 32, 48), 4: (2, 6, 32, 48)}
TURN = Rotation.from_euler("xyz", (10, 20, 30), degrees=True).as_matrix()


def values(count=3):
    return (
        np.concatenate([hounsfield(seed=0), hounsfield(seed=1)])
        .ravel()[: np.prod(SHAPES[count])]
        .reshape(SHAPES[count])
    )


def as_simpleitk(array):
    image, count = sitk.GetImageFromArray(array, isVector=False), array.ndim
    direction = np.eye(count)
    direction[:3, :3] = TURN if count > 2 else [[0, -1], [1, 0]]
    image.SetSpacing((*SPACING[::-1], 4.0)[:count])
    image.SetOrigin((5.0, -7.0, 11.0, 2.0)[:count])
    image.SetDirection(direction.ravel())
    return image


def as_nibabel(array):
    affine = nibabel.affines.from_matvec(TURN * SPACING[::-1], (5, -7, 11))
    return nibabel.Nifti1Image(array.T, affine, dtype=array.dtype)


def array_of(image):
    return sitk.GetArrayFromImage(image) if isinstance(image, sitk.Image) else np.asarray(image.dataobj).T


def geometry(image):
    if isinstance(image, sitk.Image):
        return image.GetSize(), image.GetSpacing(), image.GetOrigin(), image.GetDirection()
    return image.shape, image.affine.tolist(), image.header.get_zooms(), int(image.header["sform_code"])


def store(image, path):
    (sitk.WriteImage if isinstance(image, sitk.Image) else nibabel.save)(image, path)


both = pytest.mark.parametrize("make", [as_simpleitk, as_nibabel])


@both
@pytest.mark.parametrize("count", SHAPES)
def test_the_result_has_the_kind_and_geometry_of_the_input(make, count):
    image, spacing = make(values(count)), SPACING[-count:]
    for function, options in (
        (denoise, {}),
        (ctdenoise.simulate_lowdose, {"noise": 9, "seed": 1, "model": "gaussian"}),
    ):
        result = function(image, **options)
        assert type(result) is type(image) and geometry(result) == geometry(image)
        assert array_of(result).dtype == np.float32
        np.testing.assert_allclose(array_of(result), function(values(count), spacing=spacing, **options), atol=0.02)
    np.testing.assert_array_equal(array_of(image), values(count))


def test_a_scaled_nifti_in_microns_is_filtered_as_its_file_is():
    image = as_nibabel(values() + np.float32(0.25))
    image = nibabel.Nifti1Image(image.dataobj, np.diag([1e3, 1e3, 1e3, 1]) @ image.affine, dtype=np.int16)
    image.header.set_xyzt_units("micron")
    nibabel.save(image, "in.nii")
    ctdenoise.filter_file("in.nii", "file.nii", preset="paper", dtype="float32")
    nibabel.save(denoise(nibabel.load("in.nii"), preset="paper"), "memory.nii")
    assert nibabel.load("memory.nii").get_data_dtype() == np.float32
    np.testing.assert_allclose(ctdenoise.read("memory.nii").data, ctdenoise.read("file.nii").data, atol=0.02)


def test_a_simpleitk_image_with_its_spacing_in_either_order_gives_the_right_array():
    image, right = as_simpleitk(values()), denoise(values(), SPACING)
    assert not np.allclose(right, denoise(values(), SPACING[::-1]), atol=1)
    for spacing in (image.GetSpacing(), image.GetSpacing()[::-1]):
        np.testing.assert_array_equal(denoise(image, spacing), right, strict=True)


@pytest.mark.parametrize("spacing", [SPACING[::-1], SPACING, (1, 1, 1)])
def test_a_mask_keeps_its_place_when_a_spacing_is_given(spacing):
    image, flags = as_simpleitk(values()), np.zeros(SHAPES[3], "u1")
    flags[1:, 4:20, 10:25] = 1
    right, mask = denoise(image, spacing, mask=flags), as_simpleitk(flags)
    assert np.array_equal(right[flags == 0], values()[flags == 0]) and not np.array_equal(right, values())
    sitk.WriteImage(mask, "mask.nii")
    turned, cropped = sitk.Flip(sitk.PermuteAxes(mask, (1, 0, 2)), [True, True, False]), mask[8:30, 2:22, :]
    for each in (turned, cropped, nibabel.load("mask.nii"), sitk.GetImageFromArray(flags)):
        np.testing.assert_array_equal(denoise(image, spacing, mask=each), right, strict=True)


def test_a_simpleitk_label_map_is_a_mask():
    image, mask = as_simpleitk(values()), as_simpleitk(3 * (values() > 30).astype("u1"))
    by_labels = denoise(image, mask=sitk.LabelImageToLabelMap(mask))
    np.testing.assert_array_equal(array_of(by_labels), array_of(denoise(image, mask=mask)))


def test_a_volume_counts_its_declared_padding_as_its_file_does():
    padded = values()
    padded[:, 20:22, 20:22] = 0
    datasets = slices(padded)
    for dataset in datasets:
        dataset.add_new("PixelPaddingValue", "US", 1024)
    volume = ctdenoise.read(save(datasets))
    result = denoise(volume)
    report = ctdenoise.filter_file("series", "out.nii", dtype="float32")
    assert not result.data[:, 20:22, 20:22].any() and denoise(volume.data, volume.spacing)[:, 20:22, 20:22].any()
    np.testing.assert_array_equal(result.data, ctdenoise.read("out.nii").data, strict=True)
    np.testing.assert_array_equal(result.affine, volume.affine)
    chosen = ctdenoise.choose_parameters(volume)
    assert chosen == {key: report[key] for key in ("method", "parameters", "time_step_limit", "noise")}


def test_the_chosen_parameters_repeat_the_result():
    chosen = ctdenoise.choose_parameters(values(), SPACING, "rpm", stop="mrazek")
    assert chosen["parameters"]["iterations"] == chosen["stopping"]["iterations"]
    np.testing.assert_array_equal(
        denoise(values(), SPACING, "rpm", **chosen["parameters"]), denoise(values(), SPACING, "rpm", stop="mrazek")
    )


@both
def test_a_mask_of_any_kind_is_placed_by_its_geometry(make):
    flags = np.zeros(SHAPES[3], np.uint8)
    flags[1:5, 4:20, 10:44] = 1
    image, right = make(values()), denoise(values(), SPACING, mask=flags, noise=20)
    store(make(flags), "mask.nii")
    masks = [flags.T if make is as_nibabel else flags, make(flags), ctdenoise.read("mask.nii")]
    masks += [sitk.DICOMOrient(sitk.ReadImage("mask.nii"), "SAR"), nibabel.load("mask.nii").slicer[8:, 2:, ::-1]]
    with pytest.warns(ctdenoise.CtdenoiseWarning, match="another grid"):
        for mask in masks:
            np.testing.assert_allclose(array_of(denoise(image, mask=mask, noise=20)), right, atol=0.02)
    errors = [ctdenoise.evaluate(image, reference=make(right), mask=mask)["results"][0]["metrics"] for mask in masks]
    assert [each["mae"] for each in errors] == pytest.approx([abs(right - values())[flags > 0].mean()] * 5, rel=1e-4)


def test_rescale_filters_in_hounsfield_units_and_returns_the_inputs():
    hu = values(4).astype(np.float32)
    hu[0, 0, 9, 20] = np.nan
    scaled, flags = (hu + 1000) / 2000, np.ones(SHAPES[3], bool)
    flags[:, :4] = False
    options = {"mask": flags, "preset": "paper"}
    result = denoise(scaled, SPACING, rescale=(2000, -1000), **options)
    np.testing.assert_allclose(result * 2000 - 1000, denoise(hu, SPACING, **options), atol=0.05)
    np.testing.assert_array_equal(result[:, :, :4], scaled[:, :, :4])
    found = ctdenoise.evaluate(result, reference=scaled, spacing=SPACING, rescale=(2000, -1000))
    assert found["results"][0]["metrics"]["mae"] == pytest.approx(2000 * np.nanmean(abs(result - scaled)), rel=1e-3)


@both
@pytest.mark.parametrize("count", [3, 4])
def test_write_puts_an_image_where_its_own_library_does(make, count):
    image = make(values(count))
    store(image, "theirs.nii")
    ctdenoise.write(image, "ours.nii")
    ours, theirs = nibabel.load("ours.nii"), nibabel.load("theirs.nii")
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-5)
    np.testing.assert_allclose(ours.header.get_zooms(), theirs.header.get_zooms(), atol=1e-5)
    np.testing.assert_array_equal(array_of(ours), values(count), strict=True)


def test_arrays_take_a_spacing_or_the_grid_of_another_image():
    ctdenoise.write(values(), "array.mha", spacing=SPACING)
    assert ctdenoise.read("array.mha").spacing == SPACING
    store(as_simpleitk(values()), "placed.mha")
    brighter = values() + 3
    for image, others in (
        (brighter, {"reference": values(), "spacing": SPACING}),
        (brighter, {"reference": "placed.mha"}),
        (as_simpleitk(brighter), {"reference": "placed.mha"}),
        ([brighter.T], {"reference": as_nibabel(values())}),
    ):
        report = ctdenoise.evaluate(image, **others)
        assert [result["metrics"]["bias"] for result in report["results"]] == [3]
        assert report["input"]["spacing_mm"] == pytest.approx(SPACING[::-1])


@pytest.mark.parametrize(
    "call",
    [denoise, lambda image: ctdenoise.write(image, "a.nii"), lambda image: ctdenoise.simulate_lowdose(image, noise=1)],
)
@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (None, "type NoneType"),
        ({"data": 1}, "type dict"),
        ([[1, 2], [3]], "type list"),
        ("scan.nii", "ctdenoise.read"),
        (np.zeros((4, 4)), r"spacing=\(z, y, x\)"),
        (sitk.Image((4, 4), sitk.sitkVectorUInt8, 3), "grey"),
    ],
    ids=range(6),
)
def test_a_wrong_image_gets_our_own_error(call, image, cause):
    with pytest.raises(ParameterError, match=cause):
        call(image)


def test_other_mistakes_get_our_own_error():
    volume = Volume.from_array(values(), SPACING)
    for cause, call in {
        "voxel size of its own": lambda: denoise(volume, (1, 1, 1)),
        "by their keywords": lambda: denoise(as_simpleitk(values()), "eed"),
        "image first": lambda: ctdenoise.write("a.nii", volume),
        "type int": lambda: ctdenoise.evaluate(3),
        "type object": lambda: ctdenoise.evaluate(volume, reference=object()),
        r"image has \(48, 32, 6\)": lambda: denoise(as_nibabel(values()), mask=values()),
    }.items():
        with pytest.raises(ParameterError, match=cause):
            call()


def test_neither_library_is_imported_for_an_array():
    script = (
        "import sys, numpy, ctdenoise.formats.in_memory as m, ctdenoise.engine.api; "
        "m.as_in_memory_image(numpy.ones((4, 4)), (1, 1));"
        "assert not {'SimpleITK', 'nibabel'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_volume_is_an_array_and_shows_itself_in_a_notebook():
    values = np.full((5, 40, 80), -1000, "i2")
    values[2, :20, 40:] = 240
    volume = ctdenoise.Volume.from_array(values, (2, 1, 0.5))
    assert np.asarray(volume) is volume.data and not np.shares_memory(np.array(volume), values)
    assert np.asarray(volume, float).dtype == float and np.mean(volume) == values.mean()
    assert repr(volume) == "<Volume: int16, 5 × 40 × 80 voxels (z, y, x) of 2 × 1 × 0.5 mm>"
    shown = volume._repr_html_()
    picture = Image.open(io.BytesIO(base64.b64decode(shown.split("base64,")[1].split('"')[0])))
    assert picture.size == (384, 384) and [picture.getpixel((x, 90)) for x in (90, 300)] == [0, 255]
    assert "slice 3 of 5" in shown


def test_info_takes_an_image_in_memory(noisy_body):
    ctdenoise.write(noisy_body, "a.nii")
    for found in (ctdenoise.info(noisy_body), ctdenoise.info(noisy_body.data, spacing=noisy_body.spacing)):
        assert found["noise"]["sd"] == pytest.approx(ctdenoise.info("a.nii")["noise"]["sd"])
    with pytest.raises(ctdenoise.ParameterError, match="takes paths"):
        ctdenoise.info(noisy_body, csv="a.csv")
