"""Files in `stored/N` were written in format version N. Never remake them: every release must read them as they are."""

import json
import os
import shutil
from pathlib import Path

import pytest
from helpers import hounsfield, save_nifti

VERSION_1 = Path(__file__).parents[1] / "stored/1"


def test_a_report_of_version_1_repeats_its_run(report, sample):
    stored = json.loads((VERSION_1 / "out.ctdenoise.json").read_text())
    again = report("filter", sample / "low_dose.nii.gz", "out.nii", "--like", VERSION_1 / "out.ctdenoise.json")
    assert again["parameters"].items() >= stored["parameters"].items()
    assert again["metrics"]["noise_after"] == pytest.approx(stored["metrics"]["noise_after"], rel=1e-4)
    assert (again["parameters"]["keep_noise"], again["noise"]["model"]) == (0, 1)


@pytest.mark.parametrize("method", ["hdcs", "learned"])
def test_a_report_of_the_second_noise_model_repeats_its_run(report, sample, method):
    path = VERSION_1 / f"noise-model-2-{method}.ctdenoise.json"
    stored, again = (
        json.loads(path.read_text()),
        report("filter", sample / "low_dose.nii.gz", "out.nii", "--like", path),
    )
    assert again["parameters"].items() >= stored["parameters"].items()
    assert again["metrics"] == pytest.approx(stored["metrics"], rel=1e-4, abs=1e-4)
    assert (again["noise"]["sd"], again["noise"]["model"]) == (pytest.approx(stored["noise"]["sd"], rel=1e-5), 2)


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
