"""A rerun redoes what has changed, in any file of a scan, and nothing else."""

import json
import os
from pathlib import Path

import pytest
import SimpleITK as sitk
from helpers import hounsfield, save, slices

import ctdenoise
from ctdenoise.methods.weights import ALL_SHIPPED
from ctdenoise.workflows.batch.jobs import plan_jobs
from ctdenoise.workflows.batch.records import JobRecord
from ctdenoise.workflows.batch.stamps import digest, record_path

HU = hounsfield()


def renamed_data():
    sitk.WriteImage(sitk.GetImageFromArray(HU), "a.mhd")
    Path("a.mhd").write_text(Path("a.mhd").read_text().replace("a.raw", "voxels.bin"))
    Path("a.raw").rename("voxels.bin")
    return "a.mhd", ["a.mhd"], lambda: Path("voxels.bin").write_bytes(HU[::-1].tobytes())


def linked_folder():
    datasets = slices(HU)
    save(datasets[:2], "series/first")
    Path("series/more").symlink_to(save(datasets[2:4], "elsewhere").resolve())
    return "series", ["series/first/0.dcm", "series/first/1.dcm"], lambda: save(datasets[4:], "elsewhere", "new{}.dcm")


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("make", [renamed_data, linked_folder])
def test_a_change_in_any_file_of_a_scan_is_seen(make, is_old):
    name, seen_by_old, change = make()
    for path in Path().rglob("*"):
        os.utime(path, (1e9, 1e9))
    Path("out").mkdir()
    (job,) = plan_jobs([Path(name)], None, Path("out"), {}, []).own
    job.options["report"] = False
    record = JobRecord(job)
    record.begin(force=False)
    ctdenoise.write(ctdenoise.read(name), job.output)
    record.finish({"method": "hdcs"})
    path = record_path(job.folder, job.output)
    if is_old:
        stamp = digest([(Path(file).name, os.stat(file).st_size, os.stat(file).st_mtime_ns) for file in seen_by_old])
        old = {"version": "0.0.9", "stamps_every_file": False, "fingerprint": digest([stamp, {}])}
        path.write_text(json.dumps(json.loads(path.read_text()) | old))
    os.utime(path, (1.5e9, 1.5e9))
    plan_jobs([Path(name)], None, Path("out"), {}, notes := [])
    assert ["two releases" in note for note in notes] == ([True] if is_old else [])
    assert JobRecord(job).finished_row()
    change()
    assert JobRecord(job).finished_row() is None


@pytest.mark.parametrize("late", ["in/a.hdr", "in/ct/drawn.nrrd"])
def test_a_finished_scan_keeps_its_result_when_another_turns_up(late):
    save(slices(HU), "in/ct")
    sitk.WriteImage(sitk.GetImageFromArray(HU), "in/a.nii.gz")
    Path("out").mkdir()
    before = plan_jobs([Path("in")], None, Path("out"), {}, []).own
    for record in map(JobRecord, before):
        record.begin(force=False)
        record.finish({})
    sitk.WriteImage(sitk.GetImageFromArray(HU), late)
    after = plan_jobs([Path("in")], None, Path("out"), {}, notes := []).own
    assert [job for job in after if not job.input.endswith(late)] == before
    assert len(after) + len(notes) == 3  # the new one is a job, or is named as left out


def test_shipped_weights_are_named_in_a_manifest_and_told_apart():
    sitk.WriteImage(sitk.GetImageFromArray(HU), "a.nii")
    Path("out").mkdir()
    fingerprints = set()
    for name in ALL_SHIPPED:
        Path("scans.csv").write_text(f"input,method,weights\na.nii,learned,{name}\n")
        (job,) = plan_jobs([], Path("scans.csv"), Path("out"), {}, []).own
        assert job.options["weights"] == name
        fingerprints.add(JobRecord(job).fingerprint)
    assert len(fingerprints) == len(ALL_SHIPPED) > 1
