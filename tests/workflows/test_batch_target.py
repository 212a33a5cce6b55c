"""A batch brings its scans to one noise level."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import save_nifti

import ctdenoise
from ctdenoise.engine import targets
from ctdenoise.workflows.batch import run as batch_run
from ctdenoise.workflows.batch.common_level import level_for
from ctdenoise.workflows.batch.worker import run_job


@pytest.fixture
def in_this_process(monkeypatch):
    """Saves starting a worker for each batch."""

    def run_here(jobs, force, count):
        return ((index, run_job(job, force)) for index, job in jobs.items())

    monkeypatch.setattr(batch_run, "run_locally", run_here)


def add(name, sd):
    values = np.pad(np.full((2, 112, 112), 40.0), ((0, 0), (8, 8), (8, 8)), constant_values=-1000)
    values[:, 16:30, 16:30] = 700
    Path(name).parent.mkdir(exist_ok=True)
    noise = np.random.default_rng(sd).normal(0, sd, values.shape)
    return save_nifti(name, (values + noise).astype("f4"), np.diag([0.8, 0.8, 2, 1]))


def cohort(*sds):
    for sd in sds:
        add(f"in/{sd}.nii", sd)


def level(path):
    return ctdenoise.info(path)["noise"]["sd"]


def common(folder="out", **options):
    return ctdenoise.batch("in", output_dir=folder, target_noise="common", jobs=1, **options)


@pytest.mark.parametrize(
    ("lowest", "expected"),
    [([4, 20], 20), ([4, 5, 5, 6, 20], 6), ([4, 5, 5, 6, 8], 8), ([4] * 7 + [20] * 3, 20), ([4] * 8 + [5, 20], 5)],
)
def test_a_few_noisy_scans_are_outliers_but_a_dose_group_is_not(lowest, expected):
    assert level_for(lowest) == expected


def test_all_but_the_named_outlier_reach_the_common_level(report):
    cohort(14, 16, 18, 20, 90)
    Path("in/broken.nii").write_bytes(b"no image")

    found = report("batch", "in", "--output-dir", "out", "--target-noise", "common", "--jobs", 1, status=1)

    settled = found["common_noise"]
    assert settled["outliers"] == ["90.nii"] and "90.nii (reaches" in str(found["warnings"])
    assert [row.get("outcome") for row in found["scans"]] == [*["reached"] * 4, "out of reach", None]
    assert [level(f"out/{sd}.nii") for sd in (14, 16, 18, 20)] == pytest.approx([settled["sd"]] * 4, rel=0.05)
    assert settled["sd"] == sorted(each["lowest_sd"] for each in settled["scans"])[-2]


def test_shards_and_later_runs_keep_the_level(in_this_process):
    cohort(15, 30)
    assert "common_noise" not in common(dry_run=True) and not Path("out").exists()
    sd = common("whole")["common_noise"]["sd"]
    assert [common(shard=(k, 2))["scans"][0]["target_sd"] for k in (1, 2)] == [sd, sd]
    assert common(dry_run=True)["counts"]["skipped"] == 2

    cohort(60)
    later = common()
    assert [(row["status"], row["target_sd"]) for row in later["scans"]] == [("skipped", sd)] * 2 + [("done", sd)]
    assert "it is kept: 60.nii" in str(later["warnings"])
    forced = common(force=True, method="eed")
    assert forced["common_noise"]["sd"] == sd and "for eed" in str(forced["warnings"])

    Path("out/target-noise.json").unlink()
    anew = common()
    assert anew["common_noise"]["sd"] > sd and anew["counts"]["done"] == 3 and not anew["warnings"]


def test_a_dask_cluster_settles_the_same_level(in_this_process):
    distributed = pytest.importorskip("distributed")
    cohort(15, 30)
    local = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**local, protocol="tcp://", host="127.0.0.1", memory_limit=0) as cluster:
        found = ctdenoise.batch("in", output_dir="far", target_noise="common", scheduler=cluster.scheduler_address)
    assert found["counts"]["done"] == 2 and found["common_noise"] == common()["common_noise"]


@pytest.mark.parametrize(
    ("change", "cause"), [({}, None), ({"schema": 99}, "format version 99"), ({"sd": None}, "Delete it")]
)
def test_a_stored_level_of_version_1_is_used_and_a_wrong_one_refused(change, cause):
    cohort(15)
    Path("out").mkdir()
    stored = json.loads((Path(__file__).parents[1] / "stored/1/target-noise.json").read_text())
    Path("out/target-noise.json").write_text(json.dumps(stored | change))
    if cause:
        with pytest.raises(ctdenoise.InputError, match=cause):
            common(dry_run=True)
    else:
        assert common(dry_run=True)["common_noise"]["sd"] == stored["sd"]


def test_a_file_is_measured_once_and_a_changed_one_reruns_the_scans(in_this_process, monkeypatch):
    cohort(25, 30)
    measured, measure = [], targets._measured
    monkeypatch.setattr(targets, "_measured", lambda *given: measured.append(given) or measure(*given))

    def counts():
        return ctdenoise.batch("in", output_dir="out", target_noise=Path("quiet.nii"))["counts"]

    add("quiet.nii", 12)
    assert counts()["done"] == 2 and len(measured) == 1
    assert counts()["skipped"] == 2
    add("quiet.nii", 18)
    assert counts()["done"] == 2
    assert level("out/30.nii") == pytest.approx(level("quiet.nii"), rel=0.05)


def test_a_manifest_takes_a_number_a_file_and_common(in_this_process):
    cohort(12, 25, 30, 35)
    Path("in/list.csv").write_text("input;target noise\n25.nii;14,5\n30.nii;12.nii\n35.nii;Common\n12.nii;\n")

    found = ctdenoise.batch(manifest="in/list.csv", output_dir="out")

    assert [row.get("target_sd") for row in found["scans"]] == [
        *(14.5, level("in/12.nii"), found["common_noise"]["sd"], None)
    ]
    assert [each["name"] for each in found["common_noise"]["scans"]] == ["35.nii"]


def test_wrong_usage_stops_a_batch_before_it_starts(run):
    cohort(15)
    for options in (["common", "--strength", 2], ["absent.nii"], [0]):
        run("batch", "in", "--output-dir", "out", "--target-noise", *options, status=2)
    assert not Path("out").exists()
