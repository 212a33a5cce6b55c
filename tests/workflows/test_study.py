"""A reader study's settings and scores. Its page is tested with the other pages."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import save_nifti

import ctdenoise
from ctdenoise.workflows.study.score import kappa


def create(scan, **options):
    return ctdenoise.create_study("study.html", [scan], {"own": scan}, seed=1, force=True, **options)


def settings(scan, **options):
    return {trial["setting"] for trial in create(scan, **options)["trials"]}


def answer(key, reader, choices, structure=3):
    """`choices` has the name that the reader prefers in each trial."""
    answers = [
        {"choice": 1 + trial["filters"].index(name), "structure": [structure] * 2, "artefacts": [2, 2]}
        for trial, name in zip(key["trials"], choices, strict=True)
    ]
    content = {"schema": 1, "command": "study answers", "study": key["study"], "sitting": reader, "reader": reader}
    Path(f"{reader}.json").write_text(json.dumps(content | {"answers": answers}))
    return f"{reader}.json"


def test_the_settings_follow_the_anatomy_unless_they_are_chosen(scan):
    ctdenoise.write(ctdenoise.phantom("inserts", (4, 64, 64)), "solid.nii")
    save_nifti("other.nii", np.random.default_rng(0).random((4, 32, 32), "f4"))
    assert [settings(name) for name in (scan, "solid.nii", "other.nii")] == [
        {"lung", "trachea", "mediastinal"},
        {"abdomen"},
        {"plain"},
    ]
    assert settings(scan, settings=["Bone", "kidney=sagittal,average,3,40,400"]) == {"bone", "kidney"}
    with pytest.raises(ctdenoise.ParameterError, match="NAME=VIEW"):
        create(scan, settings="kidney")


@pytest.mark.parametrize(
    ("name", "is_chest"),
    [("lowdose/chest_low", True), ("lowdose/abdomen_low", False), ("patients/acrinflt_001", False)],
)
def test_only_a_real_chest_gets_lung_trials(real, name, is_chest):
    assert ("lung" in settings(real / f"{name}.nii.gz")) == is_chest


def test_one_filter_against_the_unfiltered_scan_with_two_readers(run, report, scan):
    key = create(scan, trials=8)
    assert {tuple(trial["filters"]) for trial in key["trials"]} == {("own", "unfiltered"), ("unfiltered", "own")}
    files = (
        answer(key, "first", ["own"] * 6 + ["unfiltered"] * 2),
        answer(key, "=second", ["own"] * 4 + ["unfiltered"] * 4, 5),
    )
    found = report("study", "score", "study.key.json", *files, "--csv", "scores.csv")

    assert [(row["filter"], row["count"], row["of"]) for row in found["forced_choice"][-2:]] == [
        ("own", 10, 16),
        ("unfiltered", 6, 16),
    ]
    own = [row for row in found["by_reader"] if row["filter"] == "own"]
    assert [(row["reader"], row["count"], row["mean_structure"]) for row in own] == [("first", 6, 3), ("=second", 4, 5)]
    assert [(row["question"], row["percent"], row["kappa"]) for row in found["agreement"]] == [
        ("choice", 75, 0.5),
        ("artefacts", 100, None),
        ("structure", 0, 0),
    ]
    with open("scores.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["second"], row["kappa"]) for row in rows if row["question"] == "choice"] == [("'=second", "0.5")]
    assert "Agreement" in run("study", "score", "study.key.json", *files).stdout


def test_weighted_kappa_agrees_with_its_table():
    first, second = np.random.default_rng(0).integers(1, 6, (2, 50))
    second[:25] = first[:25]
    table, weights = np.histogram2d(first, second, np.arange(0.5, 6))[0], abs(np.subtract.outer(range(5), range(5)))
    expected = 1 - np.sum(weights * table) / np.sum(weights * np.outer(table.sum(1), table.sum(0)) / 50)
    assert kappa(first, second, lambda a, b: abs(a - b)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: "", "is empty"),
        (lambda text: text[:-20], "cut short"),
        (lambda text: Path("study.html").read_text(), "is a web page"),
        (lambda text: Path("study.key.json").read_text(), "'study key' file"),
        (lambda text: text.replace("[3, 3]", "[3, 7]", 1), "trial 1 has [3, 7] for structure"),
        (lambda text: text.replace('"choice"', '"chosen"'), "trial 1 has the choice None"),
        (lambda text: text.replace('"answers": [', '"answers": [null, '), "lists 4 trials, but the key has 3"),
    ],
)
def test_a_bad_answer_file_gets_its_cause(run, scan, spoil, cause):
    path = Path(answer(create(scan), "reader", ["own"] * 3))
    path.write_text(spoil(path.read_text()))
    assert cause in run("study", "score", "study.key.json", path, status=3).stderr
