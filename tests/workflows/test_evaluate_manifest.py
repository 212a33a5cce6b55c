"""Statistics over patients, and the user's own columns."""

import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import hounsfield, save_nifti
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ctdenoise
from ctdenoise.metrics.statistics import estimate_mean, holm

METHODS, DOSES, PATIENTS = ("a", "b", "=c"), ("0.5", "0.25"), ("007", "7", "x")


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_means_and_paired_tests_agree_with_scipy_and_a_missing_pair_is_named(run, report):
    Path("in").mkdir()
    random, truth = np.random.default_rng(0), hounsfield((2, 32, 48)).astype("f4")
    save_nifti("in/full.nii", truth)
    save_nifti("in/labels.nii", (truth > -500).astype("u1"))
    # A constant error is its own RMSE.
    errors = {(d, m, p): random.uniform(1, 5) + 2 * k for d in DOSES for k, m in enumerate(METHODS) for p in PATIENTS}
    del errors["0.25", "b", "7"]
    lines = []
    for k, ((dose, method, patient), error) in enumerate(errors.items()):
        save_nifti(f"in/{k}.nii", truth + np.float32(error))
        lines.append(f"{k}.nii;full.nii;{patient};{method};{dose};001;-5;labels.nii;own")
    header = "Image;reference;patient;method;Dose;site;offset;labels;rmse"
    Path("in/m.csv").write_text("\n".join([header, *random.permutation(lines)]), encoding="utf-8-sig")
    Path("names.csv").write_text("1,body")
    found = report("evaluate", "--manifest", "in/m.csv", "--by", "dose", "--csv", "t.csv", "--label-names", "names.csv")

    groups, tests = ([row for row in found[key] if row["metric"] == "rmse"] for key in ("groups", "comparisons"))
    assert [row["by"] for row in groups] == [{"Dose": "0.25"}] * 3 + [{"Dose": "0.5"}] * 3 and len(tests) == 6
    for row in groups:
        own = [error for key, error in errors.items() if key[:2] == (row["by"]["Dose"], row["method"])]
        expected = len(own), np.mean(own), np.std(own, ddof=1), *stats.ttest_1samp(own, 0).confidence_interval()
        assert (row["n"], row["mean"], row["sd"], *row["ci95"]) == pytest.approx(expected, rel=1e-3)
    for row in tests:
        pairs = [[errors.get((row["by"]["Dose"], each, p), np.nan) for p in PATIENTS] for each in row["methods"]]
        test = stats.ttest_rel(*pairs, nan_policy="omit")
        expected = test.df + 1, np.nanmean(np.subtract(*pairs)), *test.confidence_interval(), test.pvalue
        assert (row["n"], row["difference"], *row["ci95"], row["p"]) == pytest.approx(expected, rel=1e-3)
    for family in (tests[:3], tests[3:]):
        assert [row["p_holm"] for row in family] == pytest.approx(holm([row["p"] for row in family]))
    assert found["missing"] == [{"by": {"Dose": "0.25"}, "patient": "7", "method": "b"}]
    assert "missing: b for 7 at Dose 0.25." in found["warnings"][0]
    assert "body: bias_mean" in {row["metric"] for row in found["groups"]}

    for name in ("t.csv", "t-labels.csv"):
        rows = table(name)
        assert {(row["site"], row["offset"], row["own_rmse"]) for row in rows} == {("001", "-5", "own")}
        assert len(rows) == 17 and {row["patient"] for row in rows} == set(PATIENTS)
    assert {row["method"] for row in table("t-groups.csv")} == {"a", "b", "'=c"}
    assert float(table("t-comparisons.csv")[0]["p_holm"]) == found["comparisons"][0]["p_holm"]


def test_holm_steps_down_and_skips_what_is_undefined():
    np.testing.assert_allclose(holm([0.04, np.nan, 0.01, 0.03, 0.6]), [0.09, np.nan, 0.04, 0.09, 0.6])
    np.testing.assert_allclose(holm([0.7, 0.8]), [1, 1])


@given(st.lists(st.integers(-99, 99), min_size=2, max_size=9).filter(np.ptp))
def test_the_estimate_of_a_mean_agrees_with_scipy(values):
    found, test = estimate_mean([*values, np.nan]), stats.ttest_1samp(values, 0)
    assert (found.t, found.p, *found.ci95) == pytest.approx((*test, *test.confidence_interval()), abs=1e-9)


@pytest.mark.parametrize(
    ("rows", "options", "status", "cause"),
    [
        ("a.nii,a.nii,1,m,0.5\na.nii,a.nii,1,m,0.1", [], 3, "rows 2 and 3 both hold m for the patient 1"),
        ("a.nii,a.nii,1,m,0.5\na.nii,a.nii,1,m,0.1", [], 3, "Add --by dose"),
        ("a.nii,a.nii,1,m,1\nabsent.nii,a.nii,2,m,1", [], 3, "row 3: "),
        ("a.nii,a.nii,,m,1", [], 3, "row 2: the patient cell is empty"),
        ("a.nii,a.nii,1,m,", ["--by", "dose"], 3, "row 2: the dose cell is empty"),
        ('a.nii,a.nii,1,m,"1\na.nii,a.nii,2,m,1', [], 3, "quotation mark"),
        ("", [], 3, "no row"),
        ("a.nii,a.nii,1,m,1", ["--by", "site"], 2, "which has dose"),
        ("a.nii,a.nii,1,m,1", ["--mask", "a.nii"], 2, "Leave out --mask"),
        ("a.nii,a.nii,1,m,1", ["--csv", "m.csv", "--force"], 4, "is an input"),
    ],
)
def test_a_wrong_manifest_is_refused_with_its_row_and_remedy(run, rows, options, status, cause):
    save_nifti("a.nii", hounsfield())
    Path("m.csv").write_text(f"image,reference,patient,method,dose\n{rows}")
    assert cause in run("evaluate", "--manifest", "m.csv", *options, status=status).stderr


def test_one_patient_gives_no_test_and_a_column_is_never_run(run):
    save_nifti("a.nii", hounsfield())
    Path("m.csv").write_text("image,reference,patient,method,command\na.nii,a.nii,1,m,touch x\na.nii,a.nii,1,n,touch x")
    done = run("evaluate", "--manifest", "m.csv")
    assert "only one patient" in done.stderr and "Paired t-tests of rmse" in done.stdout and not Path("x").exists()


def test_a_batch_carries_own_columns_and_names_into_every_table():
    save_nifti("labels.nii", np.ones((6, 32, 48), "u1"))
    for name, values in (("a", hounsfield()), ("b", hounsfield((2, 32, 48)))):
        save_nifti(f"{name}.nii", values)
    Path("a.json").write_text('{"ConvolutionKernel": "B30f", "SliceThickness": 2}')
    Path("names.ctbl").write_text("# Color table file\n1 liver 1 2 3 255\n")
    for site, status in (("007", "done"), ("1e3", "skipped")):
        Path("m.csv").write_text(f"input,labels,Site ID,weight,stage\na.nii,labels.nii,{site},70,II\nb.nii,,008\n")
        found = ctdenoise.batch(
            manifest="m.csv", output_dir="out", jobs=1, select="slices>2", target_noise=100, label_names="names.ctbl"
        )
        assert (found["scans"][0]["status"], found["left_out"][0]["Site ID"]) == (status, "008")
        for row in (found["scans"][0], *table("out/summary.csv"), *table("out/summary-labels.csv")):
            assert (row["Site ID"], row["weight"], row["own_stage"], row["kernel"]) == (site, "70", "II", "B30f")
        assert [row[key] for key in ("stage", "name", "thickness_mm", "outcome")] == [
            "after",
            "liver",
            "2.0",
            "already below",
        ]
