import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, hounsfield, save, save_nifti, slices, voxels

import ctdenoise
from ctdenoise import InputError
from ctdenoise.engine.request import GENERAL_PARAMETERS
from ctdenoise.methods.registry import PARAMETERS
from ctdenoise.workflows.batch import run as batch_run
from ctdenoise.workflows.batch.cluster import share_worker
from ctdenoise.workflows.batch.manifest import read_manifest
from ctdenoise.workflows.batch.summary import kind_of, warning_kinds


def cohort(count, shape=(4, 32, 48)):
    for k in range(count):
        Path(f"in/site{k % 3}").mkdir(parents=True, exist_ok=True)
        save_nifti(f"in/site{k % 3}/{k}.nii", hounsfield(shape, seed=k))


def outputs():
    return {path: path.stat().st_mtime_ns for path in Path("out").glob("site*/*.nii")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_200_scans_with_three_broken_killed_halfway_and_rerun(run):
    cohort(200)
    broken = ["in/site1/7.nii", "in/site0/90.nii", "in/site2/197.nii"]
    for path, size in zip(broken, (0, 200, 2000), strict=True):
        os.truncate(path, size)
    child = subprocess.Popen(
        [*COMMAND, "batch", "in", "--output-dir", "out", "-q"], start_new_session=True, stderr=subprocess.DEVNULL
    )
    wait_for(lambda: len(outputs()) >= 80)
    os.killpg(child.pid, signal.SIGKILL)
    child.wait()
    time.sleep(0.2)
    finished = outputs()

    run("batch", "in", "--output-dir", "out", status=1)

    assert len(finished) < 197 == len(outputs()) and finished.items() <= outputs().items()
    assert summary()["counts"] == {"done": 197 - len(finished), "skipped": len(finished), "failed": 3, "planned": 0}
    with open("out/summary.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 200 and {os.path.relpath(row["input"]) for row in rows if row["error"]} == set(broken)
    for path in outputs():
        ctdenoise.filter_file(Path("in", *path.parts[1:]), "single.nii", force=True)
        assert path.read_bytes() == Path("single.nii").read_bytes()


def test_a_rerun_redoes_only_what_changed(report):
    def counts(*arguments):
        return {
            key: count
            for key, count in report("batch", "in", "--output-dir", "out", "--jobs", 1, *arguments)["counts"].items()
            if count
        }

    cohort(4)
    assert counts("--dry-run") == {"planned": 4} and not Path("out").exists()
    assert counts() == {"done": 4}
    assert counts("--threads", 1) == {"skipped": 4}
    save_nifti("in/site1/1.nii", hounsfield(seed=9))
    Path("out/site2/2.nii").unlink()
    assert counts() == {"done": 2, "skipped": 2}
    assert counts("--strength", 2, "--dry-run") == {"planned": 4}


def test_a_file_that_no_batch_wrote_is_not_replaced(run):
    cohort(1)
    Path("out/site0").mkdir(parents=True)
    Path("out/site0/0.nii").write_text("precious")
    for _ in range(2):
        assert "--force" in run("batch", "in", "--output-dir", "out", status=1).stderr
    assert Path("out/site0/0.nii").read_text() == "precious"


def test_another_scans_result_is_neither_replaced_nor_taken_for_done(run):
    for seed, patient in enumerate(("p1", "p2")):
        Path(patient).mkdir()
        os.utime(save_nifti(f"{patient}/ct.nii", hounsfield(seed=seed)), (1e9, 1e9))
    run("batch", "p1", "--output-dir", "out")
    first = Path("out/ct.nii").read_bytes()
    assert "p1/ct.nii. Choose another" in run("batch", "p2", "--output-dir", "out", status=1).stderr
    assert Path("out/ct.nii").read_bytes() == first
    Path("p1").rename("moved")
    assert "1 skipped" in run("batch", "moved", "--output-dir", "out").stderr
    run("batch", "p2", "--output-dir", "out", "--force")
    assert Path("out/ct.nii").read_bytes() != first


def test_another_series_result_is_not_replaced(run):
    for number in (2, 3):
        save(slices(hounsfield(), SeriesNumber=number), "both", f"{number}-{{}}")
    run("batch", "both", "--output-dir", "out", "--series", 2)
    assert "another series" in run("batch", "both", "--output-dir", "out", "--series", 3, status=1).stderr


def test_scans_in_other_formats_are_named_and_extra_outputs_take_no_scans_name(run):
    Path("in").mkdir()
    for name in ("a.nii.gz", "a.residual.nii.gz", "pair.mgz"):
        save_nifti(f"in/{name}", hounsfield())
    assert "pair.mgz" in run("batch", "in", "--output-dir", "out", "--residual").stderr
    assert [Path(row["output"]).name for row in summary()["scans"]] == ["a.nii.gz", "a.residual_2.nii.gz"]


def test_a_cut_file_costs_only_the_scan_in_its_folder(run):
    save(slices(hounsfield()), "in")
    os.truncate(save(slices(hounsfield()), "in/bad") / "5.dcm", 400)
    run("batch", "in", "--output-dir", "out", status=1)
    assert [(Path(row["input"]).name, row["status"]) for row in summary()["scans"]] == [
        ("in", "done"),
        ("bad", "failed"),
    ]
    with pytest.raises(InputError, match=r"5\.dcm is truncated"):
        ctdenoise.read("in/bad", series=2)


def test_a_tree_of_mixed_scans_is_mirrored_and_no_output_is_shared(run):
    values = hounsfield()
    save(slices(values), "in/p1/ct")
    save(slices(values), "in/p2", "a{}")
    save(slices(values + 5, SeriesNumber=7), "in/p2", "b{}")
    split = slices(values)
    save(split[:3], "in/p3/part1")
    save(split[3:], "in/p3/part2")
    for name in ("x.nii", "x.nii.gz", "X.mha"):
        ctdenoise.write(ctdenoise.read("in/p1/ct"), f"in/{name}")
    Path("in/notes.txt").write_text("not a scan")

    run("batch", "in", "--output-dir", "in/out", "--strength", 0, "--preview")

    rows = json.loads(Path("in/out/summary.json").read_text())["scans"]
    names = [os.path.relpath(row["output"], "in/out") for row in rows]
    assert names == ["X.mha", "p1/ct", "p2/series-2", "p2/series-7", "p3", "x_2.nii", "x_3.nii.gz"]
    for name in names:
        np.testing.assert_array_equal(ctdenoise.read(f"in/out/{name}").data, values + (5 if name.endswith("7") else 0))
    assert "7 skipped" in run("batch", "in", "--output-dir", "in/out", "--strength", 0, "--preview").stderr
    assert (
        "p1/ct.nii.gz" in run("batch", "in/p1", "in/p2", "--output-dir", "b", "--format", "nifti", "--dry-run").stdout
    )


def test_shards_split_the_scans_exactly(run, report):
    cohort(7)
    plans = [report("batch", "in", "--output-dir", "out", "--dry-run", "--shard", f"{k}/3")["scans"] for k in (1, 2, 3)]
    assert [len(plan) for plan in plans] == [3, 2, 2] and len({row["output"] for plan in plans for row in plan}) == 7
    run("batch", "in", "--output-dir", "out", "--shard", "2/3", "--jobs", 1)
    assert len(outputs()) == 2 and Path("out/summary-2-of-3.csv").exists()
    run("batch", "in", "--output-dir", "out", "--shard", "0/3", status=2)


@pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")
def test_a_worker_that_dies_costs_one_scan():
    cohort(8, (16, 256, 256))
    child = subprocess.Popen([*COMMAND, "batch", "in", "--output-dir", "out", "--jobs", "1"], stderr=subprocess.DEVNULL)
    wait_for(lambda: list(Path("out").glob("site1/.*partial")))
    parents = {
        stat.parent.name: stat.read_text().rsplit(")")[-1].split()[1]
        for stat in Path("/proc").glob("[0-9]*/stat")
        if stat.exists()
    }
    os.kill(next(int(pid) for pid, parent in parents.items() if parent == str(child.pid)), signal.SIGKILL)

    assert child.wait() == 1
    assert summary()["counts"]["done"] == 7 and any("died" in row["error"] for row in summary()["scans"])
    assert not list(Path("out").rglob("*partial"))


@pytest.fixture
def cluster():
    """A scheduler on this machine: its address, and a way to start workers and a batch."""
    pytest.importorskip("distributed")
    processes = []

    def start(*command, **streams):
        processes.append(subprocess.Popen(command, start_new_session=True, text=True, **streams))
        return processes[-1]

    def dask(*arguments):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        return start(
            sys.executable, "-m", "dask", *arguments, *local, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )

    try:
        dask("scheduler", "--port", "0", "--scheduler-file", "cluster.json")
        wait_for(lambda: Path("cluster.json").exists() and Path("cluster.json").read_text().endswith("}"))
        address = json.loads(Path("cluster.json").read_text())["address"]
        batch = *COMMAND, "batch", "in", "--output-dir", "out", "--scheduler", address
        yield partial(dask, "worker", address), partial(start, *batch)
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # with a nanny's worker
            process.communicate()


def test_a_dask_worker_keeps_within_its_memory_and_the_batch_says_that_it_waits_for_one(cluster):
    start_worker, start_batch = cluster
    cohort(4, (32, 512, 512))
    batch = start_batch(stderr=subprocess.PIPE)
    assert "has no worker" in batch.stderr.readline()
    start_worker("--nthreads", "4", "--nanny", "--memory-limit", "500MB")
    assert batch.wait(120) == 0, batch.stderr.read()
    assert summary()["counts"]["done"] == 4 and not list(Path("out").rglob("*partial"))


@pytest.mark.parametrize(
    ("given", "expected"), [((400, 4, None), (1, 300)), ((8192, 4, None), (4, 1536)), ((4096, 8, "600M"), (5, 600))]
)
def test_a_dask_workers_threads_share_its_memory(given, expected):
    assert share_worker(given[0] * 2**20, *given[1:]) == (expected[0], expected[1] * 2**20)


def test_a_dask_cluster_finishes_though_a_worker_is_killed(cluster):
    start_worker, start_batch = cluster
    cohort(24, (8, 192, 192))
    workers = [start_worker("--nthreads", "1", "--no-nanny") for _ in range(2)]
    batch = start_batch()
    wait_for(lambda: len(outputs()) >= 6)
    workers[0].kill()
    assert len(outputs()) < 24
    assert batch.wait(120) == 0
    assert summary()["counts"]["done"] == 24
    np.testing.assert_array_equal(
        voxels("out/site2/23.nii"), np.rint(ctdenoise.denoise(voxels("in/site2/23.nii"), (1, 1, 1)))
    )


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ((99, None, None, None), (8, 2)),
        ((2, None, None, None), (2, 8)),
        ((99, None, 4, None), (4, 4)),
        ((99, None, None, "4G"), (2, 8)),
        ((99, 3, None, None), (3, 5)),
    ],
)
def test_cores_and_memory_are_shared(monkeypatch, given, expected):
    monkeypatch.setattr(batch_run, "usable_cpus", lambda: 16)
    monkeypatch.setattr(batch_run, "usable_memory", lambda: 8 * 2**30)
    assert batch_run.share_machine(*given) == expected


PLAIN = "input,method,strength\né.nii,eed,0.5\nb.nii,,\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("cp1252"),
        PLAIN.replace(",", ";").replace("0.5", "0,5").replace("\n", "\r\n").encode(),
        'Cohort, spring\n\n INPUT , Method,--Strength,\n\n"é.nii", EED ,"0,5",\n,,,\nb.nii\n'.encode(),
        ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    ],
)
def test_the_manifest_is_read_as_people_save_it(data):
    Path("m.csv").write_bytes(data)
    rows = read_manifest(Path("m.csv"), [])
    assert [row.values for row in rows] == [{"input": "é.nii", "method": "eed", "strength": 0.5}, {"input": "b.nii"}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("input,strength\na.nii,0,5", "row 2: it has more cells"),
        ("input;lambda_e\n\na.nii;1.000", "row 3, column lambda_e: '1.000' could be"),
        ("input,strength\na.nii,much", "row 2, column strength"),
        ("input,strenght\na.nii,1", "Rename it strength"),
        ("input,sigma,Sigma\na.nii,1,2", "two columns"),
        ("input,method\n,eed", "row 2: the input cell is empty"),
        ("input,delta\na.nii,3", "row 2: The method hdcs does not take"),
        ("input,output\na.nii,../b.nii", "row 2: The output"),
        ("a.nii\nb.nii", "no header row"),
    ],
)
def test_an_ambiguous_manifest_names_the_row_and_the_cause(text, cause):
    Path("m.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        ctdenoise.batch(manifest="m.csv", output_dir="out")


def test_rows_have_their_own_options(run):
    cohort(1)
    Path("in/m.csv").write_text("input,method,output\nsite0/0.nii,,\nsite0\\0.nii,eed,\nsite0/0.nii,ced,own/name.mha\n")
    run("batch", "--manifest", "in/m.csv", "--output-dir", "out", "--method", "rpm", "--jobs", 1)
    found = [(os.path.relpath(row["output"], "out"), row["method"]) for row in summary()["scans"]]
    assert found == [("0.nii", "rpm"), ("0_2.nii", "eed"), ("own/name.mha", "ced")]


def test_the_manifest_has_a_column_for_every_option():
    declared = [*GENERAL_PARAMETERS, *PARAMETERS.values()]
    cells = [each.choices[0] if each.choices else "1" for each in declared]
    header = ",".join(each.name for each in declared)
    Path("m.csv").write_text(f'input,rescale,segment,{header}\na.nii,"0.5,-1024",Liver,{",".join(cells)}\n')
    notes = []
    (row,) = read_manifest(Path("m.csv"), notes)

    assert not notes and row.values.keys() == {"input", "rescale", "segment", *header.split(",")}
    assert (row.values["rescale"], row.values["segment"], row.values["dims"]) == ([0.5, -1024], "Liver", 1)


def test_the_batch_ends_with_its_warnings_and_names_a_failed_scan_once(run):
    Path("in").mkdir()
    for name, surplus in (("a", 9000), ("b", 7000)):
        with save_nifti(f"in/{name}.nii", hounsfield()).open("ab") as file:
            file.write(bytes(surplus))
    Path("in/broken.nii").write_text("no scan")
    for _ in range(2):  # done, and then skipped
        said = run("batch", "in", "--output-dir", "out", "--jobs", 1, status=1).stderr
        assert said.count("broken.nii") == 1 and "2 of 3 scans have warnings" in said
        assert "2 × The file holds 7000 to 9000 bytes more than its header describes." in said


def test_warnings_that_differ_in_names_and_numbers_are_of_one_kind():
    assert kind_of("0.3% of the voxels of a.nii.gz were clipped. Do this.") == "…% of the voxels of … were clipped"
    assert kind_of("mask.nii: The slices are not evenly spaced: a gap of 2 mm.") == "The slices are not evenly spaced"


def test_a_kind_of_warning_has_its_values_also_from_an_old_record():
    rows = [
        {"warnings": "Odd. 12% of a.nii were clipped. Do this.", "warning_kinds": ["Odd", "…% of … were clipped"]},
        {"warnings": "0.3% of b.nii were clipped. Do this.", "warning_kinds": ["0.3% of b.nii were clipped"]},
        {"warnings": "4% of b.nii were clipped. Do this."},
    ]
    assert warning_kinds(rows) == [
        {"kind": "0.3 to 12% of a.nii and others were clipped", "scans": 3},
        {"kind": "Odd", "scans": 1},
    ]
