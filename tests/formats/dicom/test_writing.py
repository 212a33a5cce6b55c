from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
from formats.dicom.test_reading import enhanced
from helpers import hounsfield, save, save_nifti, slices, tool, validation_errors, voxels
from pydicom import uid

import ctdenoise
from ctdenoise.methods.registry import METHODS

HU = hounsfield()
REAL = [
    ("chest", None),
    ("export", 201),
    ("export", 301),
    ("mr", None),
    ("enhanced_ct.dcm", None),
    ("radiograph.dcm", None),
]


def by_dcm2niix(folder, series=None):
    Path("converted").mkdir(exist_ok=True)
    tool("dcm2niix", "-o", "converted", "-f", "%s" if series else "image", "-b", "n", "-m", "y", folder)
    return nibabel.as_closest_canonical(nibabel.load(f"converted/{series or 'image'}.nii"))


def test_the_output_is_a_derived_series(run):
    sources = slices(HU, SeriesDescription="Thorax", LossyImageCompression="01", LossyImageCompressionRatio=8)
    for dataset in sources:
        dataset.add_new("LargestImagePixelValue", "US", 4000)
        dataset.add_new(0x00090010, "LO", "VENDOR")
        dataset.IconImageSequence = [pydicom.Dataset()]
        dataset.add(pydicom.DataElement("SliceLocation", "DS", "-123.45678901234567", validation_mode=0))
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    run("filter", save(sources), "out")
    written = [pydicom.dcmread(path) for path in sorted(Path("out").iterdir())]

    assert len({each.SOPInstanceUID for each in written + sources}) == 12
    assert len({each.SeriesInstanceUID for each in written + sources}) == 2
    for new, old in zip(written, sources, strict=True):
        for keyword in (
            "StudyInstanceUID",
            "FrameOfReferenceUID",
            "PatientName",
            "ImagePositionPatient",
            "LossyImageCompression",
        ):
            assert new[keyword].value == old[keyword].value
        assert list(new.ImageType) == ["DERIVED", "SECONDARY", "AXIAL"]
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
        assert (new.SeriesDescription, new.SeriesNumber) == ("Thorax denoised hdcs", 1002)
        assert "lambda_e" in new.DerivationDescription and len(new["SliceLocation"].value.original_string) <= 16
        assert new.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
        assert not {0x00280107, 0x00090010, 0x00880200} & set(new.keys())


@pytest.mark.parametrize(
    ("character_set", "name"),
    [
        ("ISO_IR 100", "Müller^Zoë"),
        ("ISO_IR 192", "Wang^Xiao=王^小"),
        (["", "ISO 2022 IR 87"], "Yamada^Tarou=山田^太郎"),
    ],
)
def test_names_in_any_character_set_are_carried_through_but_not_into_reports(run, character_set, name):
    save(slices(HU, SpecificCharacterSet=character_set, PatientName=name, SeriesDescription=name.split("^")[-1]))
    run("filter", "series", "out")
    run("filter", "series", "plain.nii", "--preview", "p.png")
    run("filter", "series", "meta.mha")
    run("evaluate", "series", "--html", "page.html")
    written = pydicom.dcmread("out/00001.dcm")
    assert written.PatientName == name and written.SeriesDescription.startswith(name.split("^")[-1])
    for path in ("out.ctdenoise.json", "plain.nii", "meta.mha", "p.png", "page.html"):
        assert (
            b"SECRET" not in Path(path).read_bytes()
            and name.split("^")[-2].encode() not in Path(path).read_bytes()[:2000]
        )


def test_lossy_compression_is_recorded(run):
    for path in save(slices(HU)).iterdir():
        tool("dcmcjpeg", "+ee", path, path)
    run("filter", "series", "out")
    assert pydicom.dcmread("out/00001.dcm").LossyImageCompression == "01"
    assert abs(ctdenoise.read("series").data - HU).mean() < 10


@pytest.mark.parametrize("scale", [1, 0.001])
def test_dicom_from_nifti_is_valid_and_has_no_patient(run, scale):
    values = HU if scale == 1 else ((HU + 1024) * scale).astype("f4")
    run("filter", save_nifti("a.nii", values, np.diag([0.7, -0.8, -2, 1])), "out", "--strength", 0)
    written = pydicom.dcmread("out/00003.dcm")
    assert written.PatientName == written.PatientID == "" and written.Modality == ("CT" if scale == 1 else "OT")
    assert validation_errors("out/00003.dcm") == set()
    ours, theirs = nibabel.as_closest_canonical(nibabel.load("a.nii")), by_dcm2niix("out")
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-4)
    np.testing.assert_allclose(theirs.get_fdata(), ours.get_fdata(), atol=1e-4)


def test_enhanced_mr_becomes_valid_classic_mr(run):
    enhanced(SOPClassUID=uid.EnhancedMRImageStorage, Modality="MR")
    run("filter", "series", "out")
    written = pydicom.dcmread("out/00001.dcm")
    assert written.SOPClassUID == uid.MRImageStorage and written.SourceImageSequence[0].ReferencedFrameNumber == 6
    assert validation_errors("out/00001.dcm") == set()


@pytest.mark.parametrize(("name", "series"), REAL)
def test_real_scans_are_valid_and_where_other_programs_put_them(real, run, name, series):
    source, picked = real / "dicom" / name, ["--series", series] if series else []
    for output in ("out", "plain.nii", "meta.mha"):
        run("filter", source, output, *picked)
    run("filter", source, "signed", "--dtype", "int16", "--residual", "removed", "--noise-map", "map", *picked)
    run("simulate-lowdose", source, "low", "--noise", 10, "--model", "gaussian", "--noise-image", "added", *picked)
    first = ctdenoise.read(source, series=series)._header.native.stacks[0].files[0].path
    for output in ("out", "signed", "removed", "map", "low", "added"):
        assert validation_errors(f"{output}/00001.dcm") <= validation_errors(first), output
    if name == "radiograph.dcm":
        np.testing.assert_allclose(pydicom.dcmread("out/00001.dcm").pixel_array, voxels("plain.nii")[0].clip(0, 1023))
        return

    ours, theirs = nibabel.as_closest_canonical(nibabel.load("plain.nii")), by_dcm2niix("out")
    if series:
        # Under tilt, dcm2niix's sform only approximates the slices' positions; those are checked below.
        np.testing.assert_allclose(theirs.affine, by_dcm2niix(source, str(series)).affine, atol=1e-4)
        np.testing.assert_allclose(theirs.affine[:, 3], ours.affine[:, 3], atol=2e-3)
        np.testing.assert_allclose(ctdenoise.read("plain.nii").affine, ctdenoise.read("meta.mha").affine, atol=1e-4)
    else:
        np.testing.assert_allclose(theirs.affine, ours.affine, atol=2e-3)
    floor = theirs.get_fdata().min()  # unsigned DICOM clips where int16 does not
    np.testing.assert_array_equal(theirs.get_fdata().clip(max=3071), ours.get_fdata().clip(floor, 3071))
    mha = SimpleITK.ReadImage("meta.mha")
    for z, path in enumerate(sorted(Path("out").iterdir())):
        plane = SimpleITK.ReadImage(path)
        assert plane.TransformIndexToPhysicalPoint((9, 7, 0)) == pytest.approx(
            mha.TransformIndexToPhysicalPoint((9, 7, z)), abs=2e-3
        )
        assert plane[200, 200, 0] == max(floor, mha[200, 200, z])


def test_the_real_export_lists_its_two_tilted_series(real, run, report):
    assert [each["series"] for each in report("info", real / "dicom/export")["series"]] == ["201", "301"]
    assert report("info", real / "dicom/export", "--series", 201)["input"]["tilt_degrees"] == pytest.approx(
        18.5, abs=0.01
    )
    assert "tilted" in run("filter", real / "dicom/export", "out.nii", "--series", 301).stderr


@pytest.mark.parametrize("name", ["mr", "radiograph.dcm"])
def test_every_method_smooths_real_mr_and_radiographs(real, name):
    volume = ctdenoise.read(real / "dicom" / name)
    for method in METHODS:
        result = ctdenoise.denoise(volume.data, volume.spacing, method, keep_noise=0)
        assert abs(np.diff(result, 2)).mean() < 0.95 * abs(np.diff(volume.data, 2)).mean()
        assert result.mean() == pytest.approx(volume.data.mean(), rel=0.01)
