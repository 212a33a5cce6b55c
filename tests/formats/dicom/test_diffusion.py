"""DICOM output keeps a diffusion scan's b-values and directions, as dcm2niix finds them, or says that it lacks them."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
from helpers import hounsfield, item, save, slices, tool
from pydicom import uid

VALUES = hounsfield((3, 32, 48))
WEIGHTINGS = [(0, [0.0, 0.0, 0.0]), (1000, [0.6, 0.8, 0.0]), (2000, [0.0, -0.6, 0.8]), (1000, [1.0, 0.0, 0.0])]
MR = {"SOPClassUID": uid.MRImageStorage, "Modality": "MR", "SeriesInstanceUID": "1.2.3", "PatientPosition": "HFS"}
MR |= {"StudyInstanceUID": "1.2", "ScanningSequence": "EP", "InPlanePhaseEncodingDirection": "COL"}
DIFFUSION = ["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"]


def add(dataset, group, creator, *elements):
    for element in elements:
        dataset.private_block(group, creator, create=True).add_new(*element)


def siemens(dataset, b, direction):
    dataset.Manufacturer, dataset.ImageType = "SIEMENS", DIFFUSION
    add(dataset, 0x0019, "SIEMENS MR HEADER", (0x0C, "IS", b), (0x0E, "FD", direction), (0x09, "LO", "Secret"))


def general_electric(dataset, b, direction):
    dataset.Manufacturer = "GE MEDICAL SYSTEMS"
    add(dataset, 0x0043, "GEMS_PARM_01", (0x39, "IS", [b, 8, 0, 0]), (0x62, "SH", "Secret"))
    add(dataset, 0x0019, "GEMS_ACQU_01", *((0xBB + k, "DS", value) for k, value in enumerate(direction)))


def philips(dataset, b, direction):
    dataset.Manufacturer = "Philips"
    add(dataset, 0x2001, "Philips Imaging DD 001", (0x03, "FL", b))
    add(dataset, 0x2005, "Philips MR Imaging DD 001", *((0xB0 + k, "FL", value) for k, value in enumerate(direction)))


def united_imaging(dataset, b, direction):
    dataset.Manufacturer = "UIH"
    add(dataset, 0x0065, "Image Private Header", (0x09, "FD", b), (0x37, "FD", direction))


def standard(dataset, b, direction):
    dataset.Manufacturer, dataset.DiffusionBValue, dataset.DiffusionGradientOrientation = "Philips", b, direction


def diffusion_series(describe, syntax=uid.ExplicitVRLittleEndian, weightings=WEIGHTINGS):
    datasets = []
    for k, weighting in enumerate(weightings):
        for dataset in slices(VALUES + k, **MR, AcquisitionNumber=k + 1, ImageType=["ORIGINAL", "PRIMARY", "OTHER"]):
            describe(dataset, *weighting)
            dataset.InstanceNumber, dataset.file_meta.TransferSyntaxUID = len(datasets) + 1, syntax
            datasets.append(dataset)
    return datasets


def by_dcm2niix(folder):
    tool("dcm2niix", "-o", ".", "-f", folder, folder)
    return np.loadtxt(f"{folder}.bval").tolist(), np.loadtxt(f"{folder}.bvec").tolist()


def written():
    return [pydicom.dcmread(path) for path in sorted(Path("out").iterdir())]


@pytest.mark.parametrize("describe", [siemens, general_electric, philips, united_imaging, standard])
def test_dcm2niix_finds_the_same_gradients_in_the_output(run, describe):
    said = run("filter", save(diffusion_series(describe)), "out", "--series", "all", "--strength", 0).stderr
    assert "diffusion" not in said and b"Secret" not in Path("out/00001.dcm").read_bytes().replace(b"Secret^", b"")
    b_values, directions = by_dcm2niix("out")
    assert b_values == [b for b, _ in WEIGHTINGS] and directions == by_dcm2niix("series")[1] and np.any(directions)


@pytest.mark.parametrize(("describe", "tag"), [(siemens, 0x0019100E), (united_imaging, 0x00651037)])
def test_private_elements_of_an_implicit_source_get_their_type(run, describe, tag):
    save(diffusion_series(describe, uid.ImplicitVRLittleEndian))
    run("filter", "series", "out", "--series", "all", "--strength", 0)
    assert [(each[tag].VR, each[tag].value) for each in written()[::3]] == [("FD", way) for _, way in WEIGHTINGS]


def test_the_frames_of_an_enhanced_file_keep_their_own(run):
    classic = diffusion_series(standard)
    whole = slices(VALUES[:1], **MR | {"SOPClassUID": uid.EnhancedMRImageStorage}, Manufacturer="Philips")[0]
    whole.NumberOfFrames, whole.PixelData = len(classic), b"".join(each.PixelData for each in classic)
    whole.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=each.ImagePositionPatient),
            MRDiffusionSequence=item(
                DiffusionBValue=each.DiffusionBValue,
                DiffusionGradientDirectionSequence=item(DiffusionGradientOrientation=each.DiffusionGradientOrientation),
            ),
        )[0]
        for each in classic
    ]
    run("filter", save([whole]), "out", "--series", "all", "--strength", 0)
    by_pixels = {each.PixelData: (each.DiffusionBValue, each.DiffusionGradientOrientation) for each in written()}
    assert [by_pixels[each.PixelData] for each in classic[::3]] == WEIGHTINGS
    assert sorted(by_dcm2niix("out")[0]) == sorted(b for b, _ in WEIGHTINGS)


def in_a_blob(dataset, b, direction):
    dataset.ImageType = DIFFUSION
    add(dataset, 0x0029, "SIEMENS CSA HEADER", (0x10, "OB", b"SV10"))


def with_no_known_direction(dataset, b, direction):
    dataset.DiffusionBValue = b


@pytest.mark.parametrize(
    ("describe", "lost"), [(in_a_blob, "b-values and directions"), (with_no_known_direction, "directions")]
)
def test_gradients_that_are_not_found_are_named(run, describe, lost):
    said = run("filter", save(diffusion_series(describe)), "out", "--series", "all", "--strength", 0).stderr
    assert f"lacks this diffusion scan's {lost}" in said


def test_other_mr_keeps_no_private_element(run):
    save(diffusion_series(general_electric, weightings=WEIGHTINGS[:1]))
    assert "diffusion" not in run("filter", "series", "out", "--strength", 0).stderr
    assert not [element for each in written() for element in each if element.is_private]
