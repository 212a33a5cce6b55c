"""PNG, JPEG and BMP, and the volumes that SimpleITK reads."""

import locale
import os
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import SimpleITK
from helpers import hounsfield, save, save_nifti, slices, voxels
from PIL import Image

import ctdenoise
from ctdenoise.formats.reading import open_image

HU = hounsfield()
WORDS = (HU + 1024).astype("u2") * 20
BYTES = (WORDS >> 8).astype("u1")


def by_itk(values, name, spacing=(0.5, 0.75, 2.0)):
    image = SimpleITK.GetImageFromArray(values)
    image.SetSpacing(spacing[: values.ndim])
    image.SetOrigin((1, -2, 3)[: values.ndim])
    before = locale.setlocale(locale.LC_ALL)
    SimpleITK.WriteImage(image, name)
    locale.setlocale(locale.LC_ALL, before)
    return Path(name)


def save_pictures(planes, name):
    Path(name).parent.mkdir(exist_ok=True, parents=True)
    for number, plane in enumerate(planes, 8):
        Image.fromarray(plane).save(name.format(number))
    return Path(name).parent


@pytest.mark.parametrize("values", [BYTES[0], WORDS[0]])
def test_png_keeps_its_values_depth_and_pixel_size_as_simpleitk_reads_them(run, values):
    assert ctdenoise.read(by_itk(values, "a.png")).spacing[1:] == (0.75, 0.5)
    assert "Warning" not in run("filter", "a.png", "same.png", "--strength", 0).stderr
    run("filter", "a.png", "out.png", "--method", "gaussian")
    run("filter", "a.png", "out.nii", "--method", "gaussian")
    same, out = SimpleITK.ReadImage("same.png"), np.asarray(Image.open("out.png"))
    assert same.GetSpacing() == (0.5, 0.75) and SimpleITK.GetArrayFromImage(same).dtype == values.dtype
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(same), values)
    assert np.array_equal(out, voxels("out.nii")[0]) and not np.array_equal(out, values)


def test_grey_in_any_of_pngs_forms_is_read_and_colour_is_not():
    for mode in ("L", "LA", "RGB", "RGBA", "P"):
        Image.fromarray(BYTES[0]).convert(mode).save("a.png", dpi=(72, 72))
        volume = ctdenoise.read("a.png")
        assert np.array_equal(volume.data, BYTES[:1]) and "1 mm is assumed" in volume.warnings[0]
    Path("a.png").write_bytes(imagecodecs.png_encode(np.stack([WORDS[0]] * 3, 2)))
    np.testing.assert_array_equal(ctdenoise.read("a.png").data, WORDS[:1])
    Image.fromarray(np.stack(BYTES[:3], 2)).save("a.png")
    with pytest.raises(ctdenoise.InputError, match="colour"):
        ctdenoise.read("a.png")


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp"])
def test_a_picture_is_what_simpleitk_reads_unless_it_is_damaged(name):
    Image.fromarray(BYTES[0]).save(name, quality=100)
    theirs = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(name, SimpleITK.sitkUInt8))
    assert ctdenoise.read(name).data[0] == pytest.approx(theirs, abs=1)
    data = Path(name).read_bytes()
    for damaged in (data[:-100], data[:-300] + data[-100:], data[:20]):
        Path(name).write_bytes(damaged)
        with pytest.raises(ctdenoise.InputError, match="truncated or damaged"):
            ctdenoise.read(name)


@pytest.mark.parametrize(("values", "suffix"), [(WORDS, "png"), (BYTES, "bmp")])
def test_numbered_slices_are_a_volume_once_their_size_is_given(run, values, suffix):
    folder = save_pictures(values, "in/rec{}." + suffix)
    Image.new("RGB", (9, 9), "red").save("in/rec_spr.png")
    assert "ctdenoise batch" in run("filter", folder, "out", "--format", "png", status=3).stderr
    for force in ([], ["--force"]):
        run("filter", folder, "out", "--format", "png", "--spacing", "0.5,0.75,2", "--strength", 0, *force)
    theirs = SimpleITK.ReadImage(sorted(map(str, Path("out").iterdir())))
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(theirs), values)
    assert ctdenoise.read("out").spacing == (2, 0.75, 0.5)
    run("filter", "out", "in", "--format", "png", "--force", status=4)
    Path(f"in/rec10.{suffix}").unlink()
    assert "slice is missing" in run("filter", folder, "a.nii", "--spacing", "1,1,1", status=3).stderr


def test_png_slices_keep_their_place(run):
    source = ctdenoise.read(save(slices(HU, (0, 0.6, 0.8, 1, 0, 0), RescaleIntercept=0)))
    ctdenoise.write(source, "out", format="png")
    Path("out/00001.png").unlink()
    back = ctdenoise.read("out")
    np.testing.assert_array_equal(back.data, source.data[1:])
    np.testing.assert_allclose(back.affine @ [3, 4, 2, 1], source.affine @ [3, 4, 3, 1])


def test_what_png_cannot_hold_is_refused(run):
    for values, arguments, cause in (
        (HU[:1], ["a.png"], f"values from {HU[0].min()} to"),
        (WORDS[:1].astype("f4") / 7, ["a.png"], "fractions"),
        (WORDS, ["a.png"], "--format png"),
        (np.stack([WORDS] * 2), ["a", "--format", "png"], "time points"),
        (WORDS[:1], ["a.png", "--dtype", "int16"], "cannot hold int16"),
        (WORDS[:1], ["a.png", "--residual", "r.png"], "values of noise"),
    ):
        assert cause in run("filter", save_nifti("in.nii", values), *arguments, status=2).stderr
    assert os.listdir() == ["in.nii"]


def test_in_a_tree_pictures_are_separate_images_or_else_previews(report):
    def found():
        listing = report("batch", "in", "--output-dir", "out", "--dry-run")
        return sorted(os.path.relpath(row["output"], "out") for row in listing["scans"]), listing["warnings"]

    save_pictures(BYTES[:2], "in/chest/{}.png")
    save_pictures(BYTES[:1], "in/hand/{}.jpg")
    ctdenoise.write(WORDS, "in/stack", spacing=(2, 1, 1), format="png")
    outputs, (warning,) = found()
    assert outputs == ["chest/8.png", "chest/9.png", "hand/8.nii.gz", "stack"] and "chest, are taken as sep" in warning
    save_nifti("in/scan.nii", HU)
    outputs, (warning,) = found()
    assert outputs == ["scan.nii"] and "taken for previews" in warning


@pytest.mark.parametrize(("suffix", "unit"), [("mrc", 1e-7), ("vtk", 1), ("gipl", 1), ("gipl.gz", 1)])
def test_plain_volumes_are_read_in_slabs_under_any_name_and_never_truncated(suffix, unit):
    path = by_itk(HU, f"a.{suffix}").rename(os.fsdecode(b"caf\xe9.") + suffix.upper())
    encoding = locale.getencoding()
    with open_image(path) as source:
        np.testing.assert_array_equal(source.read(2, 5), HU[2:5])
        np.testing.assert_allclose(source.header.affine[:3] @ [1, 1, 1, 1], np.array([1.5, -1.25, 5]) * unit)
    assert locale.getencoding() == encoding
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(ctdenoise.InputError, match=r"truncated|ended before"):
        ctdenoise.read(path)


def test_minc_of_both_versions_lies_in_its_own_frame_which_is_that_of_nifti():
    folder = Path(nibabel.__file__).parent / "tests/data"
    if not (folder / "minc1_4d.mnc").exists():
        pytest.skip("nibabel was installed without its test data")
    theirs = nibabel.load(folder / "minc1_4d.mnc")
    for version in (1, 2):
        ctdenoise.write(ctdenoise.read(folder / f"minc{version}_4d.mnc"), "a.nii", force=True)
        np.testing.assert_allclose(voxels("a.nii"), theirs.get_fdata(), rtol=1e-6)
        np.testing.assert_allclose(nibabel.load("a.nii").affine, theirs.affine[:, [2, 1, 0, 3]])
