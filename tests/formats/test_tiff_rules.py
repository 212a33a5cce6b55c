"""The rules of TIFF, ImageJ and OME that everyday files do not exercise. ImageJ itself is the judge where installed."""

import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from helpers import hounsfield, save, slices, tool

import ctdenoise
from ctdenoise import InputError

HU = hounsfield((5, 16, 40))
STORED = (HU + 1024).astype("u2")
CUBES = (1, 1, 1)
IMAGEJ = Path("/usr/share/java/ij.jar")


class Shown(NamedTuple):
    value_unit: str
    unit: str
    spacing: list[float]
    values: np.ndarray


def in_imagej(*names):
    if not IMAGEJ.exists() or not shutil.which("javac"):
        pytest.skip("ImageJ or a Java compiler is not installed")
    program, paths = Path(__file__).with_name("ShowInImageJ.java"), [Path(name).resolve() for name in names]
    options = "-Djava.awt.headless=true", "-Dfile.encoding=UTF-8", "-XX:TieredStopAtLevel=1"
    rows = [line.split(";") for line in tool("java", *options, "-cp", IMAGEJ, program, *paths).stdout.splitlines()]
    assert len(rows) == len(names)
    return [Shown(*row[:2], list(map(float, row[2].split())), np.array(row[3].split(), float)) for row in rows]


def imagej_file(name, data=STORED, resolutionunit="NONE", **keys):
    """With pixels half a unit wide."""
    counts = {"images": len(data), "slices": len(data)} if data.ndim == 3 else {}
    lines = {"ImageJ": "1.54f", **counts, "unit": "mm", **keys}
    text = "".join(f"{key}={value}\n" for key, value in lines.items())
    Path(name).parent.mkdir(exist_ok=True)
    tags = {"resolution": (2, 2), "resolutionunit": resolutionunit, "photometric": "minisblack"}
    tifffile.imwrite(name, data, description=text, metadata=None, **tags)
    return name


def description(name):
    with tifffile.TiffFile(name) as file:
        return file.imagej_metadata


LINE = {"cf": 0, "c0": -1024.0, "c1": 1.0, "vunit": "Gray Value"}
CURVE = {"cf": 1, "c0": 5.0, "c1": 0.5, "c2": 0.001, "vunit": "mgHA/ccm"}
# The stored values, the description's keys, and the real values.
CALIBRATED = {
    "unsigned": (STORED, LINE, HU),
    "signed": (HU, LINE | {"c0": -32768.0}, HU),
    "signed and scaled": (HU, LINE | {"c0": -65530.0, "c1": 2.0, "vunit": "Bq/ml"}, 2 * HU + 6),
    "bytes": ((STORED // 16).astype("u1"), LINE | {"c1": 16.0, "vunit": "\\u00B5g"}, STORED // 16 * 16 - 1024.0),
    "floats": (HU.astype("f4"), LINE | {"vunit": "HU"}, HU),
}


@pytest.mark.parametrize("kind", CALIBRATED)
def test_a_straight_calibration_is_read_and_written(kind):
    stored, keys, real = CALIBRATED[kind]
    volume = ctdenoise.read(imagej_file("a.tif", stored, spacing=2.5, **keys))
    np.testing.assert_array_equal(volume.data, real)
    ctdenoise.write(volume, "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), stored, strict=True)
    np.testing.assert_array_equal(ctdenoise.read("b.tif").data, real)
    assert description("b.tif").get("vunit", "Gray Value") == keys["vunit"]


def test_imagej_shows_the_values_and_sizes_that_we_read_and_write():
    expected = {}
    for k, (stored, keys, real) in enumerate(CALIBRATED.values()):
        volume = ctdenoise.read(imagej_file(f"{k}.tif", stored, spacing=2.5, **keys))
        unit = keys["vunit"].encode().decode("unicode_escape")
        for dtype in (None, "int16", "float32"):
            ctdenoise.write(volume, f"{k}{dtype}.tif", dtype=dtype)
            expected[f"{k}.tif"] = expected[f"{k}{dtype}.tif"] = unit, real
        ctdenoise.write(volume, f"folder{k}", format="tiff")
        expected[f"folder{k}/00002.tif"] = unit, real[1]
    for (name, (unit, real)), shown in zip(expected.items(), in_imagej(*expected), strict=True):
        assert shown[:3] == (unit, "mm", [2.5, 0.5, 0.5]), name
        np.testing.assert_array_equal(shown.values, real.ravel(), name)


def test_imagej_shows_a_converted_series_and_a_kept_curve():
    ctdenoise.write(ctdenoise.read(save(slices(HU))), "ct.tif")
    ctdenoise.write(ctdenoise.read(imagej_file("curve.tif", **CURVE)), "kept.tif")
    ct, curve, kept = in_imagej("ct.tif", "curve.tif", "kept.tif")
    assert ct.unit == "cm" and ct.spacing == pytest.approx([0.2, 0.05, 0.075])
    np.testing.assert_array_equal(ct.values, HU.ravel())
    assert kept[:3] == curve[:3] == ("mgHA/ccm", "mm", [1, 0.5, 0.5])
    np.testing.assert_allclose(kept.values, np.polyval([0.001, 0.5, 5], STORED.ravel()), 1e-6)


def test_a_curve_is_named_and_kept_only_with_the_values_that_it_maps(run):
    imagej_file("a.tif", **CURVE)
    assert "is not applied" in run("filter", "a.tif", "b.tif", "--strength", 0, "--residual", "r.tif").stderr
    np.testing.assert_array_equal(tifffile.imread("b.tif"), STORED)
    assert CURVE.items() <= description("b.tif").items()
    assert not CURVE.keys() & description("r.tif").keys()


@pytest.mark.parametrize(("dtype", "is_warned"), [("int8", True), ("float64", True), ("int32", False)])
def test_a_type_that_imagej_misreads_is_named(run, dtype, is_warned):
    said = run("filter", imagej_file("a.tif"), "b.tif", "--strength", 0, "--dtype", dtype).stderr
    assert ("ImageJ does not read" in said) == is_warned


def test_a_line_without_its_unit_is_applied_with_a_warning():
    volume = ctdenoise.read(imagej_file("a.tif", cf=0, c0=-1024, c1=1))
    np.testing.assert_array_equal(volume.data, HU)
    assert "ImageJ ignores it" in volume.warnings[0]


@pytest.mark.parametrize("output", ["b.tif", "b.nii", "folder"])
def test_each_slice_has_its_own_calibration(output):
    for z, plane in enumerate(STORED):
        imagej_file(f"in/{z}.tif", plane, **LINE | {"c1": (z + 1) / 2})
    real = STORED * np.arange(1, 6)[:, None, None] / 2 - 1024
    volume = ctdenoise.read("in", spacing=CUBES)
    np.testing.assert_array_equal(volume.data, real)
    ctdenoise.write(volume, output, format="tiff" if output == "folder" else None)
    np.testing.assert_array_equal(ctdenoise.read(output).data, real)


@pytest.mark.parametrize(("keys", "cause"), [(CURVE, "calibration curve"), (LINE | {"unit": "cm"}, "pixel size")])
def test_slices_that_disagree_are_refused(keys, cause):
    for z, plane in enumerate(STORED):
        imagej_file(f"in/{z}.tif", plane, spacing=1, **(keys if z == 3 else LINE))
    with pytest.raises(InputError, match=rf"3\.tif has another .*{cause}"):
        ctdenoise.read("in")


@pytest.mark.parametrize(
    ("keys", "spacing"),
    [
        ({}, (1, 0.5, 0.5)),
        ({"unit": "micron"}, (0.001, 0.0005, 0.0005)),
        ({"spacing": -2}, (2, 0.5, 0.5)),
        ({"unit": "um", "spacing": 4000, "resolutionunit": "CENTIMETER"}, (4, 5, 5)),
    ],
)
def test_imagejs_rules_for_the_voxel_size(keys, spacing):
    volume = ctdenoise.read(imagej_file("a.tif", **keys))
    assert volume.spacing == pytest.approx(spacing) and not volume.warnings


def test_a_step_that_was_never_set_is_not_taken_for_1_in_silence():
    assert "never set" in ctdenoise.read(imagej_file("a.tif", zunit="m")).warnings[0]
    for z, plane in enumerate(STORED):
        imagej_file(f"in/{z}.tif", plane)
    for name in ("in", imagej_file("b.tif", unit="pixel")):
        with pytest.raises(InputError, match="does not give its voxel size"):
            ctdenoise.read(name)


def numbered_folder(names):
    Path("in").mkdir()
    for z, name in enumerate(names):
        tifffile.imwrite(f"in/{name}.tif", np.full((4, 6), z, "u2"))
    return "in"


@pytest.mark.parametrize("pattern", ["z{}", "z{:+03d}", "{}"])
@pytest.mark.parametrize("first", [-1, -3, -6])
def test_slice_numbers_may_be_negative(pattern, first):
    volume = ctdenoise.read(numbered_folder(map(pattern.format, range(first, first + 11))), spacing=CUBES)
    assert volume.data[:, 0, 0].tolist() == list(range(11)) and not volume.warnings


def test_files_that_could_be_slices_are_named_when_left_out():
    numbered_folder([*(f"rec{z}" for z in range(1, 9)), "rec", "extra1", "extra2"])
    tifffile.imwrite("in/preview.tif", np.zeros((4, 6), "u1"))
    volume = ctdenoise.read("in", spacing=CUBES)
    assert len(volume.data) == 8 and "type: extra1.tif, extra2.tif, rec.tif." in volume.warnings[0]


@pytest.mark.parametrize("kept", [[0, 2, 4], [4, 3, 2, 1, 0], [1, 4]])
def test_the_step_comes_from_the_slices_positions(kept):
    whole = ctdenoise.read(save(slices(HU, (0.6, 0.8, 0, 0, 0, -1))))
    ctdenoise.write(whole, "all", format="tiff")
    Path("some").mkdir()
    for k, z in enumerate(kept):
        shutil.copy(f"all/{z + 1:05d}.tif", f"some/{k * abs(kept[1] - kept[0])}.tif")
    some = ctdenoise.read("some")
    np.testing.assert_array_equal(some.data, HU[kept])
    for k, z in enumerate(kept):
        assert some.affine @ [1, 2, k, 1] == pytest.approx(whole.affine @ [1, 2, z, 1])


def test_a_gap_that_was_numbered_over_is_refused():
    ctdenoise.write(ctdenoise.read(save(slices(HU))), "in", format="tiff")
    Path("in/00005.tif").replace("in/00004.tif")
    with pytest.raises(InputError, match="not evenly spaced"):
        ctdenoise.read("in")
    assert ctdenoise.read("in", spacing=CUBES).spacing == CUBES


def test_every_second_slice_with_no_positions_needs_its_step():
    for z in (0, 2, 4):
        imagej_file(f"in/{z}.tif", STORED[z], spacing=2)
    with pytest.raises(InputError, match="numbered in steps of 2"):
        ctdenoise.read("in")
    np.testing.assert_array_equal(ctdenoise.read("in", spacing=CUBES).data, STORED[::2])


def with_odd_page(odd, dtype="u2", **options):
    with tifffile.TiffWriter("a.tif") as file:
        for z in range(12):
            file.write(np.full((4, 6), z, dtype if z == odd else "u2"), metadata=None, **(options if z == odd else {}))
    return "a.tif"


@pytest.mark.parametrize("odd", [0, 1, 3, 11])
@pytest.mark.parametrize("options", [{"compression": "zlib"}, {"compression": "lzw", "predictor": True}])
def test_each_page_has_its_own_compression(odd, options):
    data = ctdenoise.read(with_odd_page(odd, **options), spacing=CUBES).data
    np.testing.assert_array_equal(data, np.indices((12, 4, 6))[0])


@pytest.mark.parametrize("odd", [1, 3])
@pytest.mark.parametrize(
    "options",
    [{"dtype": "f4"}, {"dtype": "i2"}, {"photometric": "miniswhite"}, {"extratags": [(274, "H", 1, 3, False)]}],
)
def test_a_page_of_another_kind_is_refused(odd, options):
    with pytest.raises(InputError, match="has pages of 6 × 4 pixels of uint16 and of"):
        ctdenoise.read(with_odd_page(odd, **options), spacing=CUBES)


@pytest.mark.parametrize("output", ["b.tif", "b.ome.tif", "folder"])
def test_the_orientation_tag_is_named_and_kept(output):
    tifffile.imwrite("a.tif", STORED, photometric="minisblack", metadata=None, extratags=[(274, "H", 1, 4, False)])
    volume = ctdenoise.read("a.tif", spacing=CUBES)
    assert "Orientation tag is 4" in volume.warnings[0]
    ctdenoise.write(volume, output, format="tiff")
    written = sitk.ReadImage(sorted(map(str, Path(output).glob("*.tif"))) or output)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(written), sitk.GetArrayFromImage(sitk.ReadImage("a.tif")))


@pytest.mark.parametrize(
    ("true", "false"),
    [
        ('SizeZ="5"', 'SizeZ="100000000"'),
        ('SizeX="40"', 'SizeX="900000000"'),
        ('PlaneCount="5"', 'PlaneCount="90000000"'),
    ],
)
def test_a_false_ome_claim_is_refused_before_its_planes_are_listed(true, false, monkeypatch):
    tifffile.imwrite("a.ome.tif", STORED, metadata={"axes": "ZYX"})
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace(true, false).encode())
    monkeypatch.setattr(tifffile.TiffFile, "series", property(lambda _: pytest.fail("The planes were listed.")))
    with pytest.raises(InputError, match="lacks some of the planes"):
        ctdenoise.read("a.ome.tif")
