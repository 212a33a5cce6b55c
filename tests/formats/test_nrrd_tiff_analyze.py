"""Files that other programs wrote are read, and they read ours."""

from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from helpers import hounsfield, save, slices

import ctdenoise

HU = hounsfield()
SPACING = (2.0, 0.5, 0.75)
RAS = np.diag([-1, -1, 1, 1])


def oblique():
    image = sitk.GetImageFromArray(HU)
    image.SetSpacing(SPACING[::-1])
    image.SetOrigin((3, -4, 5))
    image.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.2, -0.3, 0.5).GetMatrix())
    return image


def affine_of(image):
    affine = np.eye(4)
    affine[:3] = np.c_[np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing(), image.GetOrigin()]
    return affine


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.hdr", "a.img", "a.img.gz"])
@pytest.mark.parametrize("output", ["b.nrrd", "b.nhdr", "b.nii"])
def test_simpleitk_agrees_on_values_and_place(name, output):
    sitk.WriteImage(oblique(), name, useCompression=output == "b.nhdr" and "r" in name[2:4])
    ctdenoise.write(ctdenoise.read(name), output)
    back = sitk.ReadImage(output)
    assert np.array_equal(sitk.GetArrayFromImage(back), HU) and back.GetPixelID() == sitk.sitkInt16
    assert affine_of(back) == pytest.approx(affine_of(oblique()), abs=1e-5)


@pytest.mark.parametrize("space", ["right-anterior-superior", "LAS", "left-posterior-superior", "scanner-xyz", None])
def test_nrrd_in_any_space_lies_where_simpleitk_puts_it(space):
    affine = affine_of(oblique())
    fields = {"space": space, "space directions": affine[:3, :3].T, "space origin": affine[:3, 3]}
    nrrd.write("a.nrrd", HU.T.astype(">i2"), fields if space else {"spacings": SPACING[::-1], "axis mins": [1, 2, 3]})
    volume = ctdenoise.read("a.nrrd")
    assert np.array_equal(volume.data, HU)
    assert volume.affine == pytest.approx(affine_of(sitk.ReadImage("a.nrrd")))


def test_analyze_is_scaled_and_warns_of_its_orientation():
    nibabel.save(nibabel.Spm2AnalyzeImage(HU.T * 0.5, np.diag([*SPACING[::-1], 1]), dtype="i2"), "a.hdr")
    volume = ctdenoise.read("a.img")
    assert volume.data == pytest.approx(nibabel.load("a.hdr").get_fdata().T, abs=1e-3)
    assert volume.spacing == SPACING and "no reliable orientation" in volume.warnings[0]


@pytest.mark.parametrize(("unit", "mm"), [(b"cm.", 10), (b"CM", 10), (b"in.", 25.4), (b"um.", 1e-3), (b"mm\0x", 1)])
def test_analyze_has_its_own_unit(unit, mm):
    image = nibabel.AnalyzeImage(HU.T, np.diag([*SPACING[::-1], 1]))
    image.header["vox_units"] = unit
    image.to_filename("a.hdr")
    volume = ctdenoise.read("a.hdr")
    assert volume.spacing == pytest.approx(np.multiply(SPACING, mm)) and len(volume.warnings) == 1
    ctdenoise.write(volume, "b.nii")
    assert sitk.ReadImage("b.nii").GetSpacing() == pytest.approx(volume.spacing[::-1])


IMAGEJ = {"imagej": True, "resolution": (1 / 750, 1 / 500), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 2000}}
OME = {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 750, "PhysicalSizeY": 500, "PhysicalSizeZ": 2000}}


@pytest.mark.parametrize(
    "options",
    [IMAGEJ, IMAGEJ | {"truncate": True}, OME, OME | {"bigtiff": True, "compression": "lzw", "byteorder": ">"}],
)
def test_a_tiff_gives_its_own_spacing(options):
    tifffile.imwrite("a.tif", HU, **options)
    volume = ctdenoise.read("a.tif")
    assert np.array_equal(volume.data, HU) and volume.spacing == SPACING


def test_a_tiff_without_a_slice_step_needs_one():
    sitk.WriteImage(oblique(), "a.tif")
    with pytest.raises(ctdenoise.InputError, match="spacing="):
        ctdenoise.read("a.tif")
    assert np.array_equal(ctdenoise.read("a.tif", spacing=SPACING).data, HU)


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tiff", "folder"])
@pytest.mark.parametrize("dtype", ["int16", "float64"])
def test_our_tiff_is_read_by_others_and_keeps_its_place(name, dtype):
    volume = ctdenoise.read(save(slices(HU)))
    for force in (False, True):
        ctdenoise.write(volume, name, format="tiff", dtype=dtype, force=force)
    files = sorted(map(str, Path(name).glob("*.tif"))) or name
    assert np.array_equal(tifffile.imread(files), HU) and tifffile.imread(files).dtype == dtype
    if dtype == "int16":
        assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(files)), HU)
        assert sitk.ReadImage(files).GetSpacing()[:2] == pytest.approx((0.75, 0.5))
    assert ctdenoise.read(name).affine == pytest.approx(volume.affine)
    assert np.array_equal(ctdenoise.read(name).data, HU)


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif", "b.nrrd"])
def test_time_points_are_kept(name):
    data = np.stack([HU, HU + 1])
    ctdenoise.write(ctdenoise.Volume.from_array(data, SPACING), name)
    other = tifffile.imread(name) if "tif" in name else sitk.GetArrayFromImage(sitk.ReadImage(name))
    assert np.array_equal(other, data) and np.array_equal(ctdenoise.read(name).data, data)


def scanner_folder():
    Path("in/scan").mkdir(parents=True)
    for z, plane in enumerate(HU, 8):
        tifffile.imwrite(f"in/scan/m2_rec{z}.tif", plane)
    tifffile.imwrite("in/scan/m2_rec_spr.tif", np.zeros((5, 5), "u1"))
    Path("in/scan/m2_rec.log").write_text("[System]")
    return Path("in/scan")


def test_slices_are_read_in_numeric_order_and_none_may_be_missing():
    folder = scanner_folder()
    assert np.array_equal(ctdenoise.read(folder, spacing=SPACING).data, HU)
    (folder / "m2_rec10.tif").unlink()
    with pytest.raises(ctdenoise.InputError, match=r"missing between .*rec9"):
        ctdenoise.read(folder, spacing=SPACING)


def test_one_tiff_among_other_files_is_not_the_folders_image():
    for name in ("preview.tif", "scan.nrrd"):
        sitk.WriteImage(oblique(), name)
    with pytest.raises(ctdenoise.InputError, match="name the file"):
        ctdenoise.read(".", spacing=SPACING)


def test_a_batch_finds_every_format_and_skips_it_next_time():
    scanner_folder()
    for name in ("a.nhdr", "b.hdr", "c.tif"):
        sitk.WriteImage(oblique(), f"in/{name}")
    options = {"output_dir": "out", "spacing": SPACING, "strength": 0, "jobs": 1}
    rows = ctdenoise.batch("in", **options)["scans"]
    assert [Path(row["output"]).name for row in rows] == ["a.nhdr", "b.nii.gz", "c.tif", "scan"]
    assert all(np.array_equal(ctdenoise.read(row["output"]).data, HU) for row in rows)
    assert len(list(Path("out/scan").glob("*.tif"))) == len(HU)
    assert ctdenoise.batch("in", **options)["counts"]["skipped"] == 4


WRITERS = {
    "a.nrrd": lambda: sitk.WriteImage(oblique(), "a.nrrd"),
    "z.nrrd": lambda: sitk.WriteImage(oblique(), "z.nrrd", useCompression=True),
    "a.img": lambda: sitk.WriteImage(oblique(), "a.img"),
    "itk.tif": lambda: sitk.WriteImage(oblique(), "itk.tif"),
    "imagej.tif": lambda: tifffile.imwrite("imagej.tif", HU, truncate=True, **IMAGEJ),
    "ome.tif": lambda: tifffile.imwrite("ome.tif", HU, compression="zlib", **OME),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused(name, capfd):
    WRITERS[name]()
    whole = Path(name).read_bytes()
    for share in (0.001, 0.01, 0.3, 0.5, 0.9):
        Path(name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ctdenoise.InputError):
            ctdenoise.read(name, spacing=SPACING)
    assert not capfd.readouterr().err


def test_a_false_size_and_colour_are_refused():
    sitk.WriteImage(oblique(), "a.nrrd")
    Path("a.nrrd").write_bytes(Path("a.nrrd").read_bytes().replace(b"sizes: 48 32 6", b"sizes: 4000 4000 4000"))
    tifffile.imwrite("a.tif", HU[0])
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        file.pages.first.tags["ImageWidth"].overwrite(60000)
    sitk.WriteImage(sitk.Compose([oblique()] * 3), "rgb.nrrd")
    tifffile.imwrite("rgb.tif", np.zeros((8, 8, 3), "u1"))
    for name, cause in {"a.nrrd": "truncated", "a.tif": "damaged", "rgb.nrrd": "colour", "rgb.tif": "colour"}.items():
        with pytest.raises(ctdenoise.InputError, match=cause):
            ctdenoise.read(name)
