"""Listing the scans of an archive, and choosing among them."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import hounsfield, save, save_nifti, slices

import ctdenoise
from ctdenoise.formats.dicom import discovery, source
from ctdenoise.formats.raw import RawSource

HU = hounsfield()
SCOUT = ["ORIGINAL", "PRIMARY", "LOCALIZER"]


def series(folder, number, kernel, step, description, values=HU, **more):
    about = {"SeriesNumber": number, "ConvolutionKernel": kernel, "SeriesDescription": description, **more}
    save(slices(values, step=step, Manufacturer="Acme", KVP=120, Exposure=80, **about), folder, f"{number}-{{}}.dcm")


@pytest.fixture
def archive():
    series("in/p1", 1, "T20s", 1, "Topogram", HU[:1], ImageType=SCOUT)
    series("in/p1", 201, "B45f", 1.5, "Thorax [thin]")
    series("in/p1", 301, "B70f", 5, "Lung of Secret, SECRET-ID")
    series("in/p2/a", 201, "b40s", 3, "Thorax")
    series("in/p2/b", 5, "B45f", 1, "Scout view", ImageType=["DERIVED", "SECONDARY"])
    save_nifti("in/p3.nii.gz", HU)


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def chosen(**options):
    scans = ctdenoise.batch("in", output_dir="out", dry_run=True, **options)["scans"]
    return [os.path.relpath(row["output"], "out") for row in scans]


def test_info_gives_a_row_for_each_scan_with_no_identifier(archive, run, report):
    Path("bad.nii").write_text("no scan")
    result = run("info", "in", "bad.nii", "--csv", "scans.csv")
    rows = table("scans.csv")

    assert [(row["input"], row["series"]) for row in rows] == [
        *(("in/p1", "201"), ("in/p1", "301"), ("in/p2/a", "201"), ("in/p2/b", "5")),
        *(("in/p3.nii.gz", ""), ("bad.nii", "")),
    ]
    first = {"modality": "CT", "description": "Thorax [thin]", "maker": "Acme", "kernel": "B45f", "kvp": "120.0"}
    first |= {"mas": "80.0", "slices": "6", "slice_mm": "1.5", "thickness_mm": "5.0", "pixel_mm": "0.75"}
    assert rows[0].items() >= (first | {"derived": "False", "error": ""}).items() and rows[3]["derived"] == "True"
    assert float(rows[4]["noise_sd"]) == pytest.approx(report("info", "in/p3.nii.gz")["noise"]["sd"], rel=1e-3)
    assert "not a NIfTI file" in rows[5]["error"] and "1 of 6 scans cannot be read" in result.stderr
    everything = Path("scans.csv").read_text() + result.stdout + json.dumps(report("info", "in"))
    assert "secret" not in everything.lower() and "1.2.826" not in everything and "Lung of #, #" in everything


def test_a_tree_gets_the_table_whatever_its_formats(run, report):
    Path("in/a").mkdir(parents=True)
    save_nifti("in/a/one.nii", HU)
    assert [row["input"] for row in report("info", "in")["scans"]] == ["in/a/one.nii"]
    save(slices(HU), "in/ct")
    both = report("info", "in")
    assert len(both["scans"]) == 2 and both["input"]["format"] == "dicom" and "in/ct" in run("info", "in").stdout
    assert "scans" not in report("info", "in/ct")
    Path("empty").mkdir()
    for arguments in (["empty"], ["empty", "--csv", "a.csv"], ["missing", "--csv", "a.csv"]):
        run("info", *arguments, status=3)
    run("info", "in", "-", status=2)


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        (["kernel=B4*"], ["p1/series-201", "p2/a", "p2/b"]),
        (["KERNEL = b4*", "description!=*scout*"], ["p1/series-201", "p2/a"]),
        (["slice_mm<=1.5", "derived=no"], ["p1/series-201", "p3.nii.gz"]),
        (["description=*[thin]"], ["p1/series-201"]),
        (["kvp!=120"], ["p3.nii.gz"]),
        (["mas>0", "series=?01", "input=*p2*"], ["p2/a"]),
        (["modality="], ["p3.nii.gz"]),
    ],
)
def test_select_reads_headers_only_and_each_once(archive, monkeypatch, select, expected):
    read = []
    monkeypatch.setattr(source, "pick_stacks", pytest.fail)
    monkeypatch.setattr(RawSource, "_stored", lambda *_: read.append("voxels"))
    inspect = discovery.read_image_file
    monkeypatch.setattr(
        discovery, "read_image_file", lambda entry, unpacker: read.append(entry) or inspect(entry, unpacker)
    )
    assert chosen(select=select) == expected
    assert "voxels" not in read and len(read) == len(set(read)) == 25
    assert (
        len(ctdenoise.info("in", select=select, headers_only=True)["scans"]) == len(expected) and "voxels" not in read
    )


def test_select_by_noise():
    Path("in").mkdir()
    for sd in (10, 40):
        save_nifti(f"in/{sd}.nii", np.random.default_rng(0).normal(100, sd, (4, 96, 96)).astype("f4"))
    assert (chosen(select="noise_sd>20"), chosen(select="noise_sd<20")) == (["40.nii"], ["10.nii"])


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("kernal=B45f", "Did you mean kernel"),
        ("slice_mm", "not a condition"),
        ("slice_mm<thin", "needs a number"),
        ("kernel<3", "Use = or !="),
        ("derived=maybe", "yes or no"),
    ],
)
def test_a_wrong_condition_is_a_usage_error(run, condition, cause):
    assert cause in run("batch", "in", "--output-dir", "out", "--select", condition, status=2).stderr


def test_series_selects_and_the_summary_has_the_columns(archive, run):
    plan = run("batch", "in", "--output-dir", "out", "--series", 201, "--dry-run").stdout
    assert plan.count("planned") == 2 and plan.count("it is not series 201") == 4
    assert "2 done, 4 left out" in run("batch", "in", "--output-dir", "out", "--series", 201, "--jobs", 1).stderr
    run("info", "in", "--series", 201, "--csv", "scans.csv")
    done, listed = table("out/summary.csv"), table("scans.csv")
    assert [Path(row["output"]).name for row in done] == ["p1", "a"]
    for row, own in zip(done, listed, strict=True):
        assert float(row["noise_sd"]) == pytest.approx(float(own.pop("noise_sd")), rel=0.01)
        assert row.items() >= (own | {"input": os.path.abspath(own["input"])}).items()


def test_series_takes_phases_together_and_names_a_run_of_slices():
    for number in (3, 4):
        series("in/gated", number, "B30f", 2, "phase")
    series("in/single", 3, "B30f", 2, "plain")
    Path("in/micro").mkdir()
    for z, plane in enumerate(HU):
        tifffile.imwrite(f"in/micro/bone{z:03d}.tif", plane)
    assert chosen(series="3,4", spacing=(1, 1, 1)) == ["gated"]
    assert chosen(series="bone#", spacing=(1, 1, 1)) == ["micro"]


@pytest.mark.parametrize("choice", [["--select", "kernel=H*"], ["--series", 9]])
def test_a_selection_of_nothing_lists_what_there_is(archive, run, choice):
    said = run("batch", "in", "--output-dir", "out", *choice, status=3).stderr
    assert 'series 201, CT, "Thorax", kernel b40s, slices 3 mm apart' in said and not Path("out").exists()


def test_the_plan_says_why_and_an_unreadable_scan_is_not_dropped(archive, report):
    Path("in/bad.nii").write_text("no scan")
    plan = report("batch", "in", "--output-dir", "out", "--select", "slice_mm>=3", "--dry-run")
    assert [Path(row["output"]).name for row in plan["scans"]] == ["bad.nii", "series-301", "a"]
    reasons = {row["description"]: row["reason"] for row in plan["left_out"]}
    assert reasons["Thorax [thin]"] == "slice_mm is 1.5, which fails slice_mm>=3" and "localizer" in reasons["Topogram"]


def test_shards_share_out_the_selected_scans(archive):
    shares = [chosen(select="kernel=B4*", shard=(k, 2)) for k in (1, 2)]
    assert shares == [["p1/series-201", "p2/b"], ["p2/a"]]


def test_earlier_results_are_left_out_of_a_tree(run, scan):
    Path("in").mkdir()
    shutil.copy(scan, "in/a.nii")
    run("filter", "in/a.nii", "in/b.mha", "--residual", "in/c.nii", "--noise-map", "in/d.nii")
    run("filter", "in/a.nii", "in/marked", "--no-report")
    run("batch", "in/a.nii", "--output-dir", "in/old", "--no-report", "--residual")
    run("filter", "in/a.nii", "in/converted", "--strength", 0)
    run("simulate-lowdose", "in/a.nii", "in/simulated", "--noise", 40, "--model", "gaussian")

    assert chosen() == ["a.nii", "converted", "simulated"]
    said = run("batch", "in", "--output-dir", "out", "--dry-run").stdout
    assert [said.count(f"result of ctdenoise ({kind})") for kind in ("denoised", "residual", "noise")] == [3, 2, 1]
    assert chosen(select="earlier_result=denoised") == ["b.mha", "marked", "old/a.nii"]
    assert "earlier_result=*" in run("batch", "in/old", "--output-dir", "out", status=3).stderr
    assert "1 planned" in run("batch", "in/marked", "--output-dir", "out", "--dry-run").stderr


@pytest.mark.parametrize(
    ("first", "warns"),
    [
        (["once.nii"], True),
        (["once", "--no-report"], True),
        (["once.nii", "--strength", 0], False),
        (["once", "--strength", 0, "--no-report"], False),
    ],
)
def test_filter_warns_of_an_input_that_it_has_filtered(run, scan, first, warns):
    assert "already filtered" not in run("filter", scan, *first).stderr
    assert ("already filtered" in run("filter", first[0], "twice.nii").stderr) == warns


def test_sidecars_go_along_and_follow_changes_without_filtering_again(run):
    def batch(status=0):
        return run("batch", "in", "--output-dir", "out", "--select", "maker=acme", status=status).stderr

    Path("in").mkdir()
    save_nifti("in/dwi.nii.gz", HU)
    texts = {"json": '{"Manufacturer": "Acme"}', "bval": "0 1000\n", "bvec": "0 1\n0 0\n0 0\n"}
    for suffix, text in texts.items():
        Path(f"in/dwi.{suffix}").write_text(text)
    batch()
    assert {suffix: Path(f"out/dwi.{suffix}").read_text() for suffix in texts} == texts
    written = Path("out/dwi.nii.gz").stat().st_mtime_ns

    Path("out/dwi.json").write_text("edited")
    assert "1 skipped" in batch()
    Path("in/dwi.bval").write_text("0 2000\n")
    Path("in/dwi.bvec").unlink()
    assert "1 done" in batch() and Path("out/dwi.bval").read_text() == "0 2000\n" and not Path("out/dwi.bvec").exists()
    Path("in/dwi.json").write_text('{"Manufacturer": "ACME"}')
    assert "dwi.json exists. Add --force" in batch(status=1) and Path("out/dwi.json").read_text() == "edited"
    assert Path("out/dwi.nii.gz").stat().st_mtime_ns == written


def test_the_table_has_the_model_the_dose_the_contrast_and_numbers_for_patients_and_studies():
    for folder, patient, study, agent in (
        ("a", "Z9", "1.9", "Omni"),
        ("b", "A1", "1.8", "NONE"),
        ("c", "Z9", "1.7", ""),
        ("d", "Z9", "1.9", ""),
    ):
        datasets = slices(
            hounsfield(), PatientID=patient, StudyInstanceUID=study, ContrastBolusAgent=agent, ManufacturerModelName="M"
        )
        for k, dataset in enumerate(datasets):
            dataset.CTDIvol = float(k + 1)
        save(datasets, f"tree/{folder}")
    rows = ctdenoise.info("tree", headers_only=True, csv="a.csv")["scans"]
    assert [(row["patient_number"], row["study_number"], row["contrast"]) for row in rows] == [
        (1, 1, "yes"),
        (2, 2, "no"),
        (1, 3, ""),
        (1, 1, ""),
    ]
    assert {(row["model"], row["ctdivol"]) for row in rows} == {("M", 3.5)} and "Z9" not in Path("a.csv").read_text()
    chosen = ctdenoise.batch("tree", output_dir="out", dry_run=True, select=["patient_number=1", "contrast!=yes"])
    assert [row["study_number"] for row in chosen["scans"]] == [3, 1]
