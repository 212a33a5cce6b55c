"""Files in `stored/N` were written in format version N. Never remake them: every release must read them as they are."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import stored_runs
from helpers import hounsfield, rms, save_nifti, voxels

import ctdenoise

VERSION_1 = Path(__file__).parents[1] / "stored/1"


RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(stored_runs.FOLDER.glob("*.json"))}


@pytest.mark.parametrize(("release", "name"), [(release, name) for release, runs in RELEASES.items() for name in runs])
def test_a_run_of_an_earlier_release_repeats_voxel_for_voxel(report, release, name):
    stored, (values, options, _) = RELEASES[release][name], stored_runs.save_input(name)
    Path("old.json").write_text(json.dumps(stored))
    again = report("filter", "scan.nii", "out.nii", "--like", "old.json", *options)
    removed = np.load(stored_runs.FOLDER / f"{release}.npz")[name]
    # The stored values have 11 bits.
    errors = np.sort(abs((values - voxels("out.nii"))[stored_runs.KEPT] - removed), axis=None)
    assert rms(errors[:-2]) < 5e-4 * rms(removed) + 1e-4
    assert errors[-1] < 4  # a rare voxel beside an edge turns on the last digit of float32
    assert again["parameters"].items() >= stored["parameters"].items()
    if (release, name) != ("0.1.0", "given"):  # whose report does not say that its level was given
        assert again["noise"]["sd"] == pytest.approx(stored["noise"]["sd"], rel=1e-5)
    assert again["noise"]["model"] == stored["noise"].get("model", 1)


@pytest.mark.parametrize("name", ["out", "noise-model-2-hdcs", "noise-model-2-learned"])
def test_a_report_of_the_sample_repeats_its_values(report, sample, name):
    path = VERSION_1 / f"{name}.ctdenoise.json"
    again = report("filter", sample / "low_dose.nii.gz", "out.nii", "--like", path)
    assert again["parameters"].items() >= json.loads(path.read_text())["parameters"].items()


def test_the_frozen_noise_models_import_nothing_that_may_change():
    for path in Path(ctdenoise.__file__).with_name("legacy").glob("*.py"):
        assert not re.search(r"^\s*(from|import) (ctdenoise(?!\.legacy)|\.)", path.read_text(), re.MULTILINE), path


def test_a_study_of_version_1_is_scored(report):
    found = report("study", "score", VERSION_1 / "study.key.json", VERSION_1 / "answers.json")
    assert found["answers"] == 3
    assert [sum(row["count"] for row in found["structure"] if row["score"] == k) for k in (1, 2, 3)] == [3, 0, 3]


def test_a_batch_of_version_1_is_not_done_again(run):
    shutil.copytree(VERSION_1 / "batch", "out/.ctdenoise-batch")
    Path("in").mkdir()
    # The record knows files by name, size and time.
    for folder, time in (("in", 17 * 10**17), ("out", 1797852892412406505)):
        os.utime(save_nifti(f"{folder}/a.nii", hounsfield()), ns=(time, time))
    run("batch", "in", "--output-dir", "out", "--method", "eed", "--iterations", 3, "--no-report")
    (stored,) = (json.loads(path.read_text())["row"] for path in (VERSION_1 / "batch").iterdir())
    assert Path("out/a.nii").read_bytes() == Path("in/a.nii").read_bytes()
    assert json.loads(Path("out/summary.json").read_text())["scans"][0].items() >= stored.items()


def test_a_later_version_is_refused_by_name(run, scan):
    later = json.loads((VERSION_1 / "out.ctdenoise.json").read_text()) | {"schema": 99}
    Path("later.json").write_text(json.dumps(later))
    assert "format version 99" in run("filter", scan, "out.nii", "--like", "later.json", status=3).stderr
