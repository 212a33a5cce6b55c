import gzip
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, voxels

import ctdenoise
from ctdenoise.cli.main import COMMANDS
from ctdenoise.methods.registry import METHODS


def test_filter_writes_the_image_and_its_report_and_keeps_standard_output_empty(run, scan, monkeypatch):
    monkeypatch.setenv("CTDENOISE_THREADS", "3")
    assert run("filter", scan, "out.nii.gz").stdout == ""
    found = json.loads(Path("out.ctdenoise.json").read_text())

    assert found["input"] == {
        "path": "scan.nii",
        "format": "nifti",
        "shape": [80, 64, 12],
        "spacing_mm": pytest.approx([0.8, 0.8, 1.5]),
    }
    assert found["output"] == {"path": "out.nii.gz", "format": "nifti", "dtype": "int16"}
    assert (found["schema"], found["method"], found["threads"]) == (1, "hdcs", 3) and "Mendrik" in found["citation"]
    volume = ctdenoise.read(scan)
    np.testing.assert_array_equal(
        voxels("out.nii.gz"), np.rint(ctdenoise.denoise(volume.data, volume.spacing, **found["parameters"]))
    )


def test_report_options_and_quiet(run, scan):
    assert run("filter", scan, "a.nii", "--no-report", "--quiet").stderr == ""
    assert "lambda_e" in run("filter", scan, "b.nii", "--report", "elsewhere.json", "--verbose").stderr
    assert sorted(os.listdir()) == ["a.nii", "b.nii", "elsewhere.json", "scan.nii"]


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["missing.nii", "out.nii"], 3),
        ([".", "out.nii"], 3),
        (["scan.nii", "out.nii", "--format", "mha"], 2),
        (["scan.nii", "out", "--dtype", "float32"], 2),
        (["scan.nii", "out.nii", "--kappa", 3], 2),
        (["scan.nii", "out.nii", "--time-step", 3], 2),
        (["scan.nii", "out.nii", "--spacing", "1,0,1"], 2),
        (["scan.nii", "out.nii", "--preview", "a.jpg"], 2),
        (["scan.nii", "-", "--report", "-"], 2),
    ],
)
def test_a_fault_has_its_status_and_leaves_nothing(run, scan, arguments, status):
    assert run("filter", *arguments, status=status).stderr.startswith("Error: ")
    assert os.listdir() == ["scan.nii"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_nifti_streams_in_and_out(run, scan, pack):
    streamed = run("filter", "-", "-", stdin=pack(scan.read_bytes())).stdout_bytes
    assert os.listdir() == ["scan.nii"]
    run("filter", scan, "file.nii")
    assert streamed == Path("file.nii").read_bytes()
    assert "not a NIfTI" in run("filter", "-", "b.nii", stdin=b"", status=3).stderr


def test_the_progress_bar_shows_on_a_terminal(scan):
    ours, theirs = pty.openpty()
    subprocess.run([*COMMAND, "filter", scan, "out.nii"], stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True)
    assert b"Filtering" in os.read(ours, 65536)


def test_info_and_methods(run, report, scan, sample):
    assert report("info", sample / "dicom")["noise"]["sd"] == pytest.approx(55, rel=0.1)
    found = report("info", scan)
    assert found["time_step_limit"] == pytest.approx(0.5 / (2 / 0.64 + 1 / 2.25))
    assert "80 × 64 × 12" in run("info", scan).stdout
    assert [method["name"] for method in report("methods")["methods"]] == list(METHODS)
    for name, method in METHODS.items():
        assert method.about.citation in run("methods", name).stdout


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(run, name):
    assert f"Usage: ctdenoise {name}" in run(name, "--help").stdout


def test_help_imports_nothing_heavy():
    printed = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "not for diagnosis" in printed.stdout
    assert not [name for name in ("numpy", "numba", "rich", "pydicom") if name in printed.stderr]


def test_shell_completion():
    words = {"_CTDENOISE_COMPLETE": "bash_complete", "COMP_WORDS": "ctdenoise filter --method ge", "COMP_CWORD": "3"}
    assert subprocess.run(COMMAND, env=os.environ | words, capture_output=True, text=True).stdout == "plain,geometric\n"


def test_the_public_names_exist():
    assert all(getattr(ctdenoise, name) for name in ctdenoise.__all__)


@pytest.mark.parametrize("suite", ["speed", "quality", "scaling"])
def test_bench_suites_give_their_tables(report, suite):
    found = report("bench", "--suite", suite, "--size", "64,64,6", "--repeats", 1)
    tables = {table["name"]: table["rows"] for table in found["tables"]}
    assert found["machine"]["versions"]["numba"]
    if suite == "scaling":
        assert [row["slices"] for row in tables["size"]] == [2, 6, 18, 60] and len(tables["command"]) == 7
    else:
        rows = {row["filter"]: row for row in tables[suite]}
        assert {*METHODS, "SimpleITK curvature", "SimpleITK gradient"} <= rows.keys()
        assert suite == "speed" or rows["SimpleITK curvature"]["rmse"] < rows["unfiltered"]["rmse"]


def test_a_missing_peer_is_named_not_fatal(report, scan, monkeypatch):
    monkeypatch.setattr("ctdenoise.workflows.bench.peers.find_spec", lambda name: name == "SimpleITK")
    assert "DIPlib" in report("bench", scan, "--repeats", 1)["warnings"][0]


def test_the_papers_suite_puts_our_figures_beside_the_printed_ones(report):
    found = report("bench", "--suite", "papers", "--size", "96,96,8", "--realisations", 2)
    tables = {table["name"]: table["rows"] for table in found["tables"]}
    for row in tables["michel_table_1"][:4]:
        if row["metric"] == "snr_gain":  # it depends on regions that the paper does not give
            assert row["ours"] >= row["paper"]
        else:
            assert row["ours"] == pytest.approx(row["paper"], rel=0.15 if row["metric"] == "nmse" else 0.02)
    gains = [row["snr_gain"] for row in tables["hussain"][:3]]
    assert gains == sorted(gains) and len(tables["hussain"]) == 12
    assert tables["mendrik_ranking"][0]["slab_rms"] < tables["mendrik_ranking"][-1]["slab_rms"]
    assert tables["platero"][-1]["organ_sd"] < tables["platero"][0]["organ_sd"]
