"""Masks as they are drawn: cropped, on other grids, as segments and as contours."""

from itertools import permutations
from pathlib import Path

import highdicom
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from helpers import hounsfield, item, save, slices, tool
from pydicom import uid
from pydicom.sr.coding import Code

import ctdenoise
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.inputs import InputOpener

HU = hounsfield((6, 31, 45))
LIVER, CYST = np.zeros((2, *HU.shape), bool)
LIVER[1:5, 5:20, 12:30] = CYST[2, 22:25, 3:9] = True
LIVER[2, 8:12, 15:20] = False
TILTED = (1, 0, 0, 0, np.cos(0.3), np.sin(0.3))


def laid(mask, scan="series", **reading):
    with InputOpener(StagedOutputs(False), reading) as inputs:
        grid = inputs.open(scan, is_main=True)
        return inputs.on_grid(mask, grid, MemoryBudget(None), is_mask=True).volume().data != 0, inputs.warnings


def drawn(labels):
    scan = sitk.ReadImage([f"series/{z}.dcm" for z in range(len(HU))])
    image = sitk.GetImageFromArray(labels.astype("u1"))
    image.CopyInformation(scan)
    return image


def test_a_cropped_mask_filters_as_the_whole_one(run):
    save(slices(HU))
    sitk.WriteImage(drawn(LIVER), "whole.nii")
    sitk.WriteImage(drawn(LIVER)[10:33, 4:22, 1:5], "cropped.nrrd")
    run("filter", "series", "a.nii", "--mask", "whole.nii")
    assert "nearest neighbour" in run("filter", "series", "b.nii", "--mask", "cropped.nrrd").stderr
    assert Path("a.nii").read_bytes() == Path("b.nii").read_bytes()


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_mask_in_any_axis_order(order):
    save(slices(HU))
    sitk.WriteImage(sitk.Flip(sitk.PermuteAxes(drawn(LIVER), order), [True, False, True]), "mask.mha")
    assert np.array_equal(laid("mask.mha")[0], LIVER)


def test_another_grid_gives_what_simpleitk_resamples_and_no_overlap_stops():
    save(slices(HU))
    mask = sitk.GetImageFromArray((np.random.default_rng(1).random((9, 14, 19)) > 0.5).astype("u1"))
    mask.SetSpacing((1.31, 0.93, 1.17))
    mask.SetOrigin((-13.1, 31.7, 99.3))
    mask.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.1, 0.2, 0.3).GetMatrix())
    sitk.WriteImage(mask, "mask.mha")
    expected = sitk.GetArrayFromImage(sitk.Resample(mask, drawn(LIVER), interpolator=sitk.sitkNearestNeighbor))
    assert np.count_nonzero(laid("mask.mha")[0] != expected) <= 2 < expected.sum()  # ties may fall either way
    mask.SetOrigin((500, 0, 0))
    sitk.WriteImage(mask, "mask.mha")
    with pytest.raises(ctdenoise.InputError, match="does not overlap"):
        laid("mask.mha")


@pytest.mark.parametrize("series", ["201", "301"])
def test_a_mask_drawn_on_dcm2niix_output_fits_a_tilted_series(real, series):
    tool("dcm2niix", "-o", ".", "-f", "%s", "-z", "n", real / "dicom/export")
    expected = ctdenoise.read(real / "dicom/export", series=series).data > 0
    for name, least in ((f"{series}.nii", 1), (f"{series}_Tilt_1.nii", 0.95)):  # the second is interpolated
        image = nibabel.load(name)
        mask = nibabel.Nifti1Image((image.get_fdata(dtype="f4") > 0).astype("u1"), None, image.header)
        mask.to_filename("mask.nii")
        found = laid("mask.nii", real / "dicom/export", series=series)[0]
        assert (found & expected).sum() / (found | expected).sum() >= least


def slicer_file(is_layered):
    sitk.WriteImage(drawn(LIVER + 2 * CYST), "a.seg.nrrd")
    data, fields = nrrd.read("a.seg.nrrd")
    if is_layered:
        data = np.stack([LIVER.T, CYST.T]).astype("u1")
        fields |= {"kinds": ["list", *fields["kinds"]], "space directions": [[np.nan] * 3, *fields["space directions"]]}
        fields["space directions"] = np.array(fields["space directions"])
    for k, name in enumerate(["Liver", "Cyst"]):
        about = {"Name": name, "Layer": k if is_layered else 0, "LabelValue": 1 if is_layered else k + 1}
        fields |= {f"Segment{k}_{key}": str(value) for key, value in about.items()}
    nrrd.write("a.seg.nrrd", data, fields)
    return "a.seg.nrrd"


def segmentation(kind):
    sources = [pydicom.dcmread(f"series/{z}.dcm") for z in range(len(HU))]
    for source in sources:
        source.update(
            dict.fromkeys(
                ["PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"], ""
            )
        )
    tissue = Code("85756007", "SCT", "Tissue")
    segments = [
        highdicom.seg.SegmentDescription(k, name, tissue, tissue, "MANUAL") for k, name in ((1, "Liver"), (2, "Cyst"))
    ]
    labels, numbers = (LIVER + 2 * CYST).astype("u1"), (uid.generate_uid(), 9, uid.generate_uid(), 1)
    highdicom.seg.Segmentation(sources, labels, kind, segments, *numbers, "a", "b", "c", "d").save_as("series/seg.dcm")
    return "series/seg.dcm"


def structure_set():
    affine = ctdenoise.read("series").affine

    def box(z, y0, y1, x0, x1):
        corners = [(x - 0.5, y - 0.5, z, 1) for x, y in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))]
        points = [f"{value:.3f}" for value in (corners @ affine.T)[:, :3].ravel()]
        return item(ContourGeometricType="CLOSED_PLANAR", ContourData=points)[0]

    contours = [[*(box(z, 5, 20, 12, 30) for z in range(1, 5)), box(2, 8, 12, 15, 20)], [box(2, 22, 25, 3, 9)]]
    (dataset,) = item(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID=uid.generate_uid(), Modality="RTSTRUCT")
    dataset.StructureSetROISequence = item(ROINumber=1, ROIName="Liver") + item(ROINumber=2, ROIName="Cyst")
    dataset.ROIContourSequence = [item(ReferencedROINumber=k + 1, ContourSequence=contours[k])[0] for k in (1, 0)]
    Path("contours").mkdir()
    dataset.save_as("contours/1.dcm", implicit_vr=True, enforce_file_format=True)
    return "contours"


SEGMENTED = {
    "Slicer": lambda: slicer_file(False),
    "Slicer layers": lambda: slicer_file(True),
    **{kind: lambda kind=kind: segmentation(kind) for kind in ("BINARY", "FRACTIONAL", "LABELMAP")},
    "RTSTRUCT": structure_set,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", SEGMENTED)
def test_segments_are_listed_and_picked(kind):
    save(slices(HU, TILTED))
    mask = SEGMENTED[kind]()
    with pytest.raises(ctdenoise.InputError, match="--segment:\n  1: Liver\n  2: Cyst"):
        laid(mask)
    assert np.array_equal(laid(mask, segment="liver")[0], LIVER)
    assert np.array_equal(laid(mask, segment=2)[0], CYST)
    sitk.WriteImage(sitk.PermuteAxes(drawn(LIVER), (2, 0, 1)), "turned.nii")
    assert np.array_equal(laid(mask, "turned.nii", segment=1)[0], LIVER.transpose(1, 2, 0))


def test_a_number_picks_a_label_of_a_plain_map():
    save(slices(HU))
    sitk.WriteImage(drawn(LIVER + 5 * CYST), "labels.nii.gz")
    assert np.array_equal(laid("labels.nii.gz")[0], LIVER | CYST)
    assert np.array_equal(laid("labels.nii.gz", segment="5")[0], CYST)
