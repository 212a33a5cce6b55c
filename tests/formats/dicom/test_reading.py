import copy
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
from helpers import as_signed, hounsfield, item, save, slices, tool, voxels
from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

import ctdenoise
from ctdenoise import InputError

HU = hounsfield()


def converted(program, *flags):
    def make():
        for path in save(slices(HU)).iterdir():
            tool(program, *flags, path, path)

    return make


def compressed(syntax):
    def make():
        datasets = slices(HU)
        for dataset in datasets:
            dataset.compress(syntax)
        save(datasets)

    return make


def with_clutter():
    folder = save(slices(HU), name="a/b{0}/IM{0}")
    save(slices(HU[:1], (0, 1, 0, 0, 0, -1), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]), name="scout.IMA")
    save(slices(HU[:1], SOPClassUID=uid.SecondaryCaptureImageStorage, SeriesNumber=999), name="dose.DCM")
    save(slices(HU[:1], SOPClassUID=uid.RTDoseStorage, DoseGridScaling=1, SeriesNumber=7), name="plan.dcm")
    (report,) = slices(HU[:1], SOPClassUID=uid.XRayRadiationDoseSRStorage)
    del report.PixelData
    save([report], name="report.dcm")
    shutil.copy(Path(pydicom.__file__).parent / "data/test_files/dicomdirtests/DICOMDIR", folder)
    for name in ("README", ".DS_Store", "._0.dcm", "DIRFILE"):
        (folder / name).write_bytes(b"\0\5\x16\7 not an image" * 20)


def without_preamble():
    Path("series").mkdir()
    for k, dataset in enumerate(slices(HU)):
        del dataset.file_meta
        dataset.save_as(f"series/{k}", implicit_vr=True, little_endian=True)


def out_of_order():
    datasets = [slices(HU, SeriesInstanceUID="1.2.3")[k] for k in (3, 0, 5, 1, 4, 2)]
    for k, dataset in enumerate(datasets):
        dataset.InstanceNumber, dataset.SpacingBetweenSlices = k, 7
    save(datasets)


def scaled_by_slice():
    datasets = as_signed(slices(HU), np.array([(plane - 100 * z) * 2 ** (z % 3) for z, plane in enumerate(HU)]))
    for z, dataset in enumerate(datasets):
        dataset.RescaleSlope, dataset.RescaleIntercept = 0.5 ** (z % 3), 100 * z
    save(datasets)


def twelve_bits_signed_with_overlay():
    datasets = as_signed(slices(HU), (HU & 0x0FFF) | 0x5000)
    for dataset in datasets:
        dataset.BitsStored, dataset.HighBit = 12, 11
    save(datasets)


def padded_to_a_block():
    datasets = slices(HU)
    for dataset in datasets:
        dataset.PixelData += bytes(512)
    save(datasets)


def bits_at_the_top():
    datasets = slices(HU, HighBit=15)
    for dataset, plane in zip(datasets, HU, strict=True):
        dataset.PixelData = ((plane + 1024).astype("<u2") << 4 | 5).tobytes()
    save(datasets)


def with_malformed_elements():
    datasets = slices(HU)
    for dataset in datasets:
        for tag, vr, value in ((0x00181150, "IS", b"soon"), (0x00291010, "FD", b"odd!"), (0x00189345, "FD", b"12")):
            dataset[tag] = RawDataElement(Tag(tag), vr, len(value), value, 0, False, True)
        dataset["PixelData"].VR = "OW"
        dataset.set_original_encoding(False, True, pydicom.charset.default_encoding)
    save(datasets)


def enhanced(**elements):
    classic = slices(HU)[::-1]
    whole = copy.deepcopy(classic[0])
    whole.update({"SOPClassUID": uid.EnhancedCTImageStorage, "NumberOfFrames": len(HU), **elements})
    whole.PixelData = b"".join(dataset.PixelData for dataset in classic)
    whole.SharedFunctionalGroupsSequence = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=whole.ImageOrientationPatient),
        PixelMeasuresSequence=item(PixelSpacing=whole.PixelSpacing),
        PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=-1024),
    )
    whole.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=item(ImagePositionPatient=each.ImagePositionPatient))[0] for each in classic
    ]
    del whole.ImagePositionPatient, whole.ImageOrientationPatient, whole.PixelSpacing, whole.RescaleIntercept
    save([whole])


WAYS = {
    "plain": lambda: save(slices(HU)),
    "clutter": with_clutter,
    "no preamble": without_preamble,
    "out of order": out_of_order,
    "signed": lambda: save(as_signed(slices(HU), HU)),
    "scaled by slice": scaled_by_slice,
    "12 bits signed": twelve_bits_signed_with_overlay,
    "high bit 15": bits_at_the_top,
    "padded to a block": padded_to_a_block,
    "malformed": with_malformed_elements,
    "enhanced": enhanced,
    "implicit": converted("dcmconv", "+ti"),
    "big endian": converted("dcmconv", "+tb"),
    "deflate": converted("dcmconv", "+td"),
    "JPEG lossless": converted("dcmcjpeg", "+e1"),
    "JPEG-LS": converted("dcmcjpls"),
    "RLE": converted("dcmcrle"),
    "JPEG 2000": compressed(uid.JPEG2000Lossless),
}


@pytest.mark.parametrize("way", WAYS)
def test_one_series_saved_in_every_way_gives_identical_voxels(run, way):
    WAYS[way]()
    volume = ctdenoise.read("series")
    np.testing.assert_array_equal(volume.data, HU)
    np.testing.assert_allclose(volume.affine[:3], [[0.75, 0, 0, -20], [0, 0.5, 0, 30], [0, 0, 2, 100]])

    smooth = ctdenoise.denoise(HU, (2, 0.5, 0.75))
    run("filter", "series", "out.nii", "--dtype", "int16")
    np.testing.assert_array_equal(voxels("out.nii"), np.rint(smooth))
    run("filter", "series", "derived")
    assert abs(ctdenoise.read("derived").data - smooth).max() <= 0.5


@pytest.mark.parametrize("program", ["dcmcjpeg", "dcmcjpls", "dcmcrle"])
def test_compressed_signed_and_inverted_values_are_exact(program):
    for path in save(as_signed(slices(HU, PhotometricInterpretation="MONOCHROME1"), HU)).iterdir():
        tool(program, path, path)
    np.testing.assert_array_equal(ctdenoise.read("series").data, HU)


@pytest.mark.parametrize(
    "orientation", [(0, 1, 0, 0, 0, -1), (1, 0, 0, 0, 0, -1), (-1, 0, 0, 0, 1, 0), (0.6, 0.8, 0, 0, 0, -1)]
)
def test_planes_are_sorted_along_their_normal(orientation):
    datasets = slices(HU, orientation)
    volume = ctdenoise.read(save(datasets[::-1]))
    np.testing.assert_array_equal(volume.data, HU)
    corner = (
        np.array(datasets[5].ImagePositionPatient)
        + 3 * 0.75 * np.array(orientation[:3])
        + 0.5 * np.array(orientation[3:])
    )
    np.testing.assert_allclose((volume.affine @ [3, 1, 5, 1])[:3], corner, atol=1e-5)


def test_rounded_positions_are_even():
    volume = ctdenoise.read(save(slices(HU, heights=np.round(np.arange(6) * 0.625, 2))))
    assert volume.spacing[0] == pytest.approx(0.625, abs=0.002)


@pytest.mark.parametrize(("offset", "status"), [(0.04, 0), (0.16, 0), (-0.16, 0), (0.17, 3)])
def test_a_slice_may_lie_a_twentieth_of_a_step_off_the_grid(run, offset, status):
    save(slices(HU, heights=3.27 * np.arange(6) + [0, 0, offset, 0.02, 0, 0]))
    said = run("filter", "series", "out.nii", "--strength", 0, status=status).stderr
    assert "gap between slices" in said if status else ctdenoise.read("out.nii").spacing[0] == pytest.approx(3.27)


def test_a_copied_slice_is_used_once(run):
    shutil.copy(save(slices(HU)) / "2.dcm", "series/2 copy.dcm")
    assert "duplicate" in run("filter", "series", "out.nii").stderr
    assert voxels("out.nii").shape == HU.shape


def test_several_series_are_listed_and_one_can_be_picked(run, report):
    save(slices(HU), name="a{}")
    save(slices(HU + 7, SeriesNumber=5, SeriesInstanceUID="1.2.5", SeriesDescription="\x1b[2Jlate"), name="b{}")
    message = run("filter", "series", "out.nii", status=3).stderr
    assert "--series" in message and "2: CT, 6 images" in message and "\\x1b[2Jlate" in message
    assert [each["series"] for each in report("info", "series")["series"]] == ["2", "5"]
    for choice in (5, "1.2.5"):
        np.testing.assert_array_equal(ctdenoise.read("series", series=choice).data, HU + 7)
    assert "no series 9" in run("info", "series", "--series", 9, status=3).stderr


@pytest.mark.parametrize("first", ["one", "one.nii"])
def test_series_is_for_whichever_input_needs_it(run, report, first):
    ctdenoise.write(ctdenoise.read(save(slices(HU), "one")), "one.nii")
    for number in (3, 4):
        save(slices(HU + number, SeriesNumber=number), "both", f"{number}-{{}}")
    status = 3 if first == "one" else 2
    assert report("evaluate", first, "--reference", "both", "--series", 4)["results"][0]["metrics"]["bias"] == -4
    found = report("filter", first, "out.nii", "--reference", "both", "--series", 3, "--strength", 0)
    assert found["metrics"]["rmse"] == 3
    run("evaluate", first, "--series", 9, status=status)
    run("filter", first, "other.nii", "--reference", "one", "--series", 9, status=status)
    run("evaluate", "one.nii", "--reference", "one", "--series", 2)


@pytest.mark.parametrize(
    "keyword", ["EchoNumbers", "TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber"]
)
def test_phases_under_one_uid_are_not_mixed(keyword):
    for phase in (1, 2):
        save(slices(HU + phase, SeriesInstanceUID="1.2.3", **{keyword: phase}), name=f"{phase}-{{}}")
    with pytest.raises(InputError, match=r"2\.1: .*\n.*2\.2: "):
        ctdenoise.read("series")
    np.testing.assert_array_equal(ctdenoise.read("series", series="2.2").data, HU + 2)


@pytest.mark.parametrize(
    ("heights", "cut"), [([0, 2, 4, 8, 10, 12], 3), ([0, 4, 6, 8, 10, 12], 1), ([0, 1, 2, 3, 8, 13], 4)]
)
def test_uneven_steps_are_filtered_run_by_run_or_refused(run, report, heights, cut):
    save(slices(HU, heights=heights))
    message = run("filter", "series", "out.nii", status=3).stderr
    assert "gap between slices" in message and "DICOM" in message and "--spacing" in message

    found = report("filter", "series", "out", "--preset", "paper")
    written = [pydicom.dcmread(path) for path in sorted(Path("out").iterdir())]
    assert [each["slices"] for each in found["runs"]] == [cut, 6 - cut] and "not evenly" in found["warnings"][-1]
    assert [each.ImagePositionPatient[2] - 100 for each in written] == heights
    alone = ctdenoise.denoise(HU[cut:], (heights[-1] - heights[-2], 0.5, 0.75), preset="paper")
    np.testing.assert_array_equal([each.pixel_array - 1024.0 for each in written[cut:]], np.rint(alone))
    assert "treated as evenly" in run("filter", "series", "even.nii", "--spacing", "0.75,0.5,2").stderr


def test_the_other_commands_name_a_gap(run, report):
    save(slices(HU, heights=[0, 2, 4, 8, 10, 12]))
    assert "Leave out r.nii" in run("filter", "series", "out", "--residual", "r.nii", status=3).stderr
    found = report("simulate-lowdose", "series", "low", "--noise", 10, "--model", "gaussian")
    assert "gap between slices 3 and 4" in found["warnings"][-1]
    assert [(part["first_slice"], part["added_sd"]) for part in found["parameters"]["parts"]] == [(0, 10), (3, 10)]


def test_a_simulated_series_does_not_claim_its_sources_dose(run):
    save(slices(HU, Exposure=300, XRayTubeCurrent=600, ExposureTime=500, CTDIvol=20))
    run("simulate-lowdose", "series", "low", "--mas", 100, "--model", "gaussian")
    assert pydicom.dcmread("low/00001.dcm").CTDIvol is None
    assert "--input-mas" in run("simulate-lowdose", "low", "lower", "--mas", 100, status=3).stderr


@pytest.mark.parametrize(("value", "is_declared"), [(-2000, False), (-3024, False), (-1111, True)])
def test_padding_takes_no_part_and_stays(run, value, is_declared):
    outside = np.broadcast_to(np.hypot(*(np.indices((32, 48)) - [[[15.5]], [[23.5]]])) > 24, HU.shape)
    datasets = as_signed(slices(HU), np.where(outside, value, HU))
    for dataset in datasets if is_declared else ():
        dataset.add_new("PixelPaddingValue", "SS", value)
    run("filter", save(datasets), "out")
    expected = np.where(outside, value, np.rint(ctdenoise.denoise(HU, (2, 0.5, 0.75), mask=~outside)))
    np.testing.assert_array_equal(ctdenoise.read("out").data, expected)
    assert pydicom.dcmread("out/00001.dcm").get("PixelPaddingValue") == (value if is_declared else None)


@pytest.mark.parametrize("spacing", [None, [0, 0]])
def test_missing_spacing(run, spacing):
    save(slices(HU, PixelSpacing=spacing))
    assert "--spacing" in run("filter", "series", "out.nii", status=3).stderr
    assert "1 mm is assumed" in run("filter", "series/0.dcm", "one.nii").stderr
    run("filter", "series", "out", "--spacing", "0.7,0.6,2")
    assert ctdenoise.read("out").spacing == (2, 0.6, 0.7)


def test_a_radiograph_is_filtered_in_two_dimensions_and_looks_the_same(report):
    (dataset,) = slices(
        HU[:1], SOPClassUID=uid.ComputedRadiographyImageStorage, Modality="CR", ImagerPixelSpacing=[0.1, 0.2]
    )
    dataset.PhotometricInterpretation = "MONOCHROME1"
    del dataset.PixelSpacing, dataset.ImagePositionPatient, dataset.ImageOrientationPatient
    found = report("filter", save([dataset]), "out")
    written = pydicom.dcmread("out/00001.dcm")
    assert found["parameters"]["dims"] == 2 and found["input"]["spacing_mm"][:2] == [0.2, 0.1]
    assert written.PhotometricInterpretation == "MONOCHROME1" and "PixelSpacing" not in written
    assert written.pixel_array.mean() == pytest.approx(dataset.pixel_array.mean(), abs=0.1)


@pytest.mark.parametrize("keep", [0, 100, 140, 400, 620, 700, 760, -1000, -1])
def test_a_truncated_end_slice_is_named(run, keep):
    path = save(slices(HU)) / "5.dcm"
    path.write_bytes(path.read_bytes()[:keep])
    assert "5.dcm" in run("filter", "series", "out.nii", status=3).stderr


@pytest.mark.parametrize("program", ["dcmcjpeg", "dcmcjpls", "dcmcrle"])
def test_truncated_compressed_pixels_are_named(run, program):
    path = save(slices(HU)) / "3.dcm"
    tool(program, path, path)
    path.write_bytes(path.read_bytes()[:-300])
    assert "3.dcm" in run("filter", "series", "out.nii", status=3).stderr


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Rows": 16, "PixelData": bytes(16 * 48 * 2)}, "48 × 16 pixels"),
        ({"Rows": 60000, "Columns": 60000}, "header describes"),
        ({"PixelData": b"\1" * (32 * 48 * 2 + 512)}, "header describes"),
        ({"PhotometricInterpretation": "PALETTE COLOR"}, "colour"),
        ({"PixelSpacing": [1, 1]}, "another pixel spacing"),
        ({"RescaleSlope": 0}, "RescaleSlope"),
        ({"ImagePositionPatient": None}, "no ImagePositionPatient"),
    ],
)
def test_an_odd_slice_is_named(change, cause):
    datasets = slices(HU)
    datasets[2].update(change)
    with pytest.raises(InputError, match=f"2.dcm .*{cause}"):
        ctdenoise.read(save(datasets))
