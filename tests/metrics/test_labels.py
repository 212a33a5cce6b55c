"""The measures of each label, against NumPy and against inserts of known score."""

import csv
import os
from pathlib import Path

import highdicom
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from helpers import hounsfield, item, save, save_nifti, slices, voxels
from pydicom import uid
from pydicom.sr.coding import Code

import ctdenoise
from ctdenoise.metrics.distribution import Distribution

HU = hounsfield()
BOXES = {"Lung": np.s_[1:5, 4:28, 1:7], "Heart": np.s_[0:4, 8:20, 20:40], "Leber é": np.s_[2:6, 15:30, 30:46]}
LABELS = np.zeros(HU.shape, "u2")
LABELS[BOXES["Lung"]], LABELS[BOXES["Heart"]] = 3, 260


def expected(values):
    found = {"voxels": values.size, "mean": values.mean(), "sd": values.std(), "median": np.median(values)}
    return found | {"p15": np.percentile(values, 15), "below_950": np.mean(values < -950)}


def check(row, values):
    wanted = expected(values.astype(float))
    assert {key: row[key] for key in wanted} == pytest.approx(wanted)


def rows_of(image, labels, **options):
    return ctdenoise.evaluate(image, labels=labels, **options)["results"][0]["labels"]


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def drawn(labels):
    image = sitk.GetImageFromArray(labels)
    image.CopyInformation(sitk.ReadImage([f"series/{z}.dcm" for z in range(len(HU))]))
    return image


def test_the_table_the_report_and_the_csv_file_have_each_label_with_its_bias(run, report):
    for name, values in (("a", HU + 7), ("b", HU * 2 - 40), ("full", HU), ("labels", LABELS)):
        save_nifti(f"{name}.nii.gz", values, np.diag([0.5, 0.75, 2, 1]))
    arguments = "evaluate", "a.nii.gz", "b.nii.gz", "--labels", "labels.nii.gz", "--reference", "full.nii.gz"
    found = report(*arguments, "--csv", "labels.csv")

    (lung, heart), doubled = (result["labels"] for result in found["results"])
    check(lung, HU[LABELS == 3] + 7)
    check(found["reference_labels"][1], HU[LABELS == 260])
    assert (heart["label"], heart["volume_ml"]) == (260, pytest.approx(4 * 12 * 20 * 0.75 / 1000))
    assert [lung[f"bias_{key}"] for key in ("mean", "sd", "median", "p15")] == pytest.approx([7, 0, 7, 7], abs=1e-9)
    assert doubled[1]["bias_sd"] == pytest.approx(heart["sd"])
    tidy = [(row["path"][0], row["label"], float(row["mean"])) for row in table("labels.csv")]
    assert tidy == [
        (name, str(row["label"]), row["mean"]) for name, row in zip("aabb", [lung, heart, *doubled], strict=True)
    ]
    assert "Labels in b.nii.gz, less the reference" in run(*arguments).stdout


@pytest.mark.parametrize(
    "change",
    [
        lambda image: sitk.Flip(sitk.PermuteAxes(image, (2, 0, 1)), [True, False, True]),
        lambda image: image[1:41, 2:30, :5],
        lambda image: sitk.Expand(image, [3, 3, 3], sitk.sitkNearestNeighbor),
    ],
    ids=["turned", "cropped", "finer"],
)
def test_a_label_image_is_placed_by_its_geometry(change):
    save(slices(HU))
    sitk.WriteImage(change(drawn(LABELS)), "labels.mha")
    for labels in ("labels.mha", sitk.ReadImage("labels.mha")):
        for row, label in zip(rows_of("series", labels), (3, 260), strict=True):
            check(row, HU[label == LABELS])


def masks():
    flags = np.zeros((len(BOXES), *HU.shape), "u1")
    for mask, box in zip(flags, BOXES.values(), strict=True):
        mask[box] = 1
    return flags


def slicer_file():
    lung, heart, liver = masks()
    sitk.WriteImage(drawn(lung)[1:46, 2:31, :], "a.seg.nrrd")
    fields = nrrd.read_header("a.seg.nrrd")
    fields |= {
        "kinds": ["list", *fields["kinds"]],
        "space directions": np.r_[[[np.nan] * 3], fields["space directions"]],
    }
    for k, (name, layer, value) in enumerate(
        zip(["Lung", "Heart", "Leber ??", "Empty"], (0, 0, 1, 1), (1, 2, 1, 2), strict=True)
    ):
        fields |= {f"Segment{k}_Name": name, f"Segment{k}_Layer": str(layer), f"Segment{k}_LabelValue": str(value)}
    nrrd.write("a.seg.nrrd", np.stack([(lung + 2 * heart).T, liver.T])[:, 1:46, 2:31], fields)
    Path("a.seg.nrrd").write_bytes(Path("a.seg.nrrd").read_bytes().replace(b"Leber ??", "Leber é".encode()))
    return "a.seg.nrrd"


def segmentation():
    sources = [pydicom.dcmread(f"series/{z}.dcm") for z in range(len(HU))]
    for source in sources:
        source.update(dict.fromkeys(["PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID"], ""))
        source.update({"StudyDate": "", "StudyTime": "", "SpecificCharacterSet": "ISO_IR 192"})
    tissue = Code("85756007", "SCT", "Tissue")
    segments = [
        highdicom.seg.SegmentDescription(k, name, tissue, tissue, "MANUAL")
        for k, name in enumerate([*BOXES, "Empty"], 1)
    ]
    flags, numbers = np.stack([*masks(), 0 * masks()[0]], -1), (uid.generate_uid(), 9, uid.generate_uid(), 1)
    made = highdicom.seg.Segmentation(sources, flags, "BINARY", segments, *numbers, "a", "b", "c", "d")
    made.SpecificCharacterSet = "ISO_IR 192"
    made.save_as("seg.dcm")
    return "seg.dcm"


def structure_set(names=(*BOXES, "Empty")):
    affine = ctdenoise.read("series").affine

    def outlines(zs, ys, xs):
        corners = [(xs.start, ys.start), (xs.stop, ys.start), (xs.stop, ys.stop), (xs.start, ys.stop)]
        for z in range(zs.start, zs.stop):
            points = np.array([(x - 0.5, y - 0.5, z, 1) for x, y in corners]) @ affine.T
            yield item(ContourGeometricType="CLOSED_PLANAR", ContourData=points[:, :3].ravel().tolist())[0]

    (dataset,) = item(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID=uid.generate_uid(), Modality="RTSTRUCT")
    dataset.SpecificCharacterSet = "ISO_IR 192"
    dataset.StructureSetROISequence = [item(ROINumber=k, ROIName=name)[0] for k, name in enumerate(names, 1)]
    dataset.ROIContourSequence = [
        item(ReferencedROINumber=k, ContourSequence=list(outlines(*box)))[0] for k, box in enumerate(BOXES.values(), 1)
    ]
    dataset.save_as("contours.dcm", implicit_vr=True, enforce_file_format=True)
    return "contours.dcm"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [slicer_file, segmentation, structure_set])
def test_named_segments_may_overlap_and_an_empty_one_is_named(make):
    save(slices(HU))
    found = ctdenoise.evaluate("series", labels=make())
    rows = found["results"][0]["labels"]
    assert [(row["label"], row["name"]) for row in rows] == list(enumerate(BOXES, 1))
    for row, box in zip(rows, BOXES.values(), strict=True):
        check(row, HU[box])
    assert sum("'Empty' is left out" in note for note in found["warnings"]) == 1


def test_regions_that_are_named_by_numbers_are_not_mixed_up():
    save(slices(HU))
    rows = rows_of("series", structure_set(["3", "1", "2"]))
    assert [(row["name"], row["voxels"]) for row in rows] == [
        (name, HU[box].size) for name, box in zip("312", BOXES.values(), strict=True)
    ]


def test_names_come_from_a_nifti_label_table():
    labels = nibabel.Nifti1Image(LABELS.T, np.eye(4))
    entries = (
        '<Label Key="9"/><Label Key="3" Red="1"><![CDATA[lung [<&amp;]]]></Label><Label Key="260">a &amp; b</Label>'
    )
    labels.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, f"<LabelTable>{entries}</LabelTable>".encode()))
    labels.to_filename("labels.nii")
    assert [row["name"] for row in rows_of(save_nifti("a.nii", HU), "labels.nii")] == ["lung [<&amp;]", "a & b"]


@pytest.mark.parametrize(
    "text",
    [
        "label,name\n3,lung é\n0,air",
        "Name;ID;colour\r\nlung é;3;red\r\n",
        '3,"lung é"',
        "LabelValue,Name,Color_R,Color_G,Color_B,Color_A\n3,lung é,1,2,3,255",
        "# Color table file x.ctbl\n# 2 values\n0 Background 0 0 0 0\n3 'lung é' 216 101 79 255\n",
    ],
)
def test_names_come_from_a_csv_file_or_a_colour_table(text):
    Path("names").write_text(text, encoding="utf-8-sig")
    found = ctdenoise.evaluate(HU, labels=LABELS, spacing=(1, 1, 1), label_names="names")
    assert [(row["name"], row["voxels"] > 0) for row in found["results"][0]["labels"]] == [("lung é", True), ("", True)]
    assert "no name: 260." in found["warnings"][0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("label,name\nx,a", "row 2: the label is 'x'"), ("1,a\n1,b", "row 2: the label 1"), ("label\n1", "names no")],
)
def test_wrong_names_are_refused(text, cause):
    Path("names").write_text(text)
    with pytest.raises(ctdenoise.InputError, match=cause):
        ctdenoise.evaluate(HU, labels=LABELS, spacing=(1, 1, 1), label_names="names")


@pytest.mark.parametrize(
    ("tissue", "sd", "side", "is_scored"),
    [(40, 20, 48, True), (110, 8, 48, False), (40, 45, 48, False), (350, 20, 48, False), (40, 20, 4, True)],
    ids=["plain", "contrast", "noise", "aorta", "only the calcium"],
)
def test_there_is_no_calcium_score_where_the_tissue_is_near_the_threshold(tissue, sd, side, is_scored):
    values, labels = np.random.default_rng(0).normal(tissue, sd, (2, 64, 64)), np.zeros((2, 64, 64), "u1")
    values[:, -8:], values[:, :4, :4], labels[:, :side, :side] = -1000, 500, 1
    found = ctdenoise.evaluate(values, labels=labels, spacing=(3, 1, 1))
    assert found["results"][0]["labels"][0]["agatston"] == (2 * 16 * 4 if is_scored else None)
    assert ("no Agatston score" in str(found["warnings"])) != is_scored


@pytest.mark.parametrize("step", [3.0, 1.5, 1.0])
def test_the_agatston_score_of_inserts_6_mm_long(step):
    count, area = int(6 / step), 0.25
    values, labels = np.zeros((count + 2, 64, 96), "i2"), np.zeros((count + 2, 64, 96), "u1")
    values[:, :8] = -1000
    peaks = {129: 0, 130: 1, 199: 1, 200: 2, 299: 2, 300: 3, 399: 3, 400: 4, 1200: 4}
    for k, peak in enumerate(peaks):
        values[1:-1, 20:26, 10 * k : 10 * k + 6] = min(peak, 130)
        values[1:-1, 22, 10 * k + 2] = peak
        labels[:, 16:30, 10 * k : 10 * k + 8] = k + 1
    labels[:, 36:] = 20
    values[1:-1, 40, 4:7] = 900  # under 1 mm², so taken for noise
    values[1:-1, range(44, 48), range(20, 24)] = 250  # 1 mm², joined at the corners
    values[1:-1, 50:52, 40:44] = 450  # another lesion, with a weight of its own

    scores = [row["agatston"] for row in rows_of(values, labels, spacing=(step, 0.5, 0.5))]

    assert scores == pytest.approx([*(2 * 36 * area * weight for weight in peaks.values()), 2 * (1 * 2 + 2 * 4)])


def test_the_calcium_score_is_null_in_sagittal_planes_and_absent_outside_ct():
    sagittal = np.eye(4)[[2, 0, 1, 3]]
    found = ctdenoise.evaluate(save_nifti("a.nii", HU, sagittal), labels=save_nifti("labels.nii", LABELS, sagittal))
    assert found["results"][0]["labels"][0]["agatston"] is None and "needs axial" in str(found["warnings"])
    assert not {"agatston", "below_950"} & rows_of(HU + 5000.0, LABELS, spacing=(1, 1, 1))[0].keys()


def test_padding_and_the_mask_do_not_count_and_each_time_point_has_a_row():
    values, mask = np.stack([HU, HU + 5]).astype("f4"), LABELS == 260
    values[:, 0] = np.nan
    rows = rows_of(values, LABELS, mask=mask, spacing=(1, 1, 1))
    assert [(row["time"], row["label"], row["voxels"]) for row in rows[:3]] == [(0, 3, 0), (0, 260, 720), (1, 3, 0)]
    assert rows[0]["mean"] is None
    check(rows[3], HU[1:][mask[1:]] + 5)


def test_percentiles_of_many_fractions_are_close_despite_an_outlier():
    values = np.r_[np.random.default_rng(0).normal(-850, 60, 400_000), 1e9].astype("f4")
    distribution = Distribution()
    for part in np.array_split(values, 50):
        distribution.add(part)
    assert [distribution.percentile(p) for p in (15, 50)] == pytest.approx(np.percentile(values, [15, 50]), abs=0.02)
    assert distribution.sd == pytest.approx(values.std(dtype=float))


@pytest.mark.parametrize(
    ("labels", "shift", "cause"),
    [
        (HU, 0, "not a label map: it holds the value -"),
        (LABELS / 8, 0, "nearest neighbour"),
        (0 * LABELS, 0, "every voxel there is 0"),
        (LABELS, 500, "does not overlap"),
    ],
)
def test_a_wrong_label_map_is_refused_with_its_cause(run, labels, shift, cause):
    save_nifti("labels.nii", labels, nibabel.affines.from_matvec(np.eye(3), [shift, 0, 0]))
    assert cause in run("evaluate", save_nifti("a.nii", HU), "--labels", "labels.nii", status=3).stderr


def test_a_batch_writes_one_table_before_and_after_and_measures_again_without_filtering(run):
    def batch(status=0):
        said = run("batch", "--manifest", "m.csv", "--output-dir", "out", "--jobs", 1, status=status).stderr
        return said, table("out/summary-labels.csv")

    save(slices(HU))
    for name, values in (("a", HU), ("stored", HU + 1000), ("full", HU - 3), ("labels", LABELS)):
        save_nifti(f"{name}.nii", values)
    Path("m.csv").write_text(
        "input,labels,reference,rescale,format\na.nii,labels.nii,full.nii\nfull.nii\n"
        f"series,{structure_set()},,,nifti\nstored.nii,labels.nii,,1 -1000\nstored.nii,labels.nii,,1 -1000,dicom\n"
    )
    said, rows = batch()

    assert "'Empty' is left out" in said and len(rows) == 2 * (2 + 3 + 2 + 2)
    assert [(row["stage"], row["label"]) for row in rows[:4]] == [
        (s, k) for s in ("before", "after") for k in ("3", "260")
    ]
    numbers = [{key: float(row[key]) for key in expected(HU)} for row in rows]
    check(numbers[0], HU[LABELS == 3])
    check(numbers[2], voxels("out/a.nii")[LABELS == 3])
    assert numbers[2]["sd"] < numbers[0]["sd"] and float(rows[0]["bias_mean"]) == pytest.approx(3)
    assert numbers[:4] == numbers[10:14] == numbers[14:] and rows[6]["name"] == "Leber é"

    written = os.stat("out/a.nii").st_mtime_ns
    again = batch()
    assert "5 skipped" in again[0] and "'Empty' is left out" in again[0] and again[1] == rows
    save_nifti("labels.nii", HU)
    said, rows = batch(status=1)
    assert "not a label map" in said and len(rows) == 6
    save_nifti("labels.nii", (LABELS > 0).astype("u1"))
    assert len(batch()[1]) == 12 and os.stat("out/a.nii").st_mtime_ns == written
