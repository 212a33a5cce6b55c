"""The CPUs and memory that a container, a batch system or the shell allows."""

import os
import resource
import subprocess
from pathlib import Path

import pytest
from helpers import COMMAND

from ctdenoise.system import resources


@pytest.mark.parametrize("folder", ["cpu", "cpu,cpuacct"])
@pytest.mark.parametrize(("quota", "cpus"), [(250000, 3), (-1, 16)])
def test_a_version_1_cpu_quota(tmp_path, monkeypatch, folder, quota, cpus):
    Path("own").write_text("4:cpu,cpuacct:/docker/mine\n")
    Path(folder).mkdir()
    Path(folder, "cpu.cfs_quota_us").write_text(f"{quota}\n")
    Path(folder, "cpu.cfs_period_us").write_text("100000\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert resources.usable_cpus() == cpus


@pytest.mark.parametrize(("high", "most", "usable"), [(70, 90, 70), ("max", 90, 90), (70, "max", 70), (90, 70, 70)])
def test_a_cgroups_throttling_limit_counts_like_its_hard_one(tmp_path, monkeypatch, high, most, usable):
    Path("own").write_text("0::/mine\n")
    Path("mine").mkdir()
    Path("memory.high").write_text(f"{high}\n")
    Path("mine/memory.max").write_text(f"{most}\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    assert resources.usable_memory() == usable


@pytest.mark.parametrize("given", [{"MEM_PER_NODE": "90"}, {"MEM_PER_CPU": "30", "CPUS_ON_NODE": "3"}])
def test_slurms_memory(monkeypatch, given):
    for name, value in given.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert resources.usable_memory() == 90 * 2**20
    monkeypatch.setenv(f"SLURM_{next(iter(given))}", "0")  # all of the node's
    assert resources.usable_memory() > 90 * 2**20


def test_a_limit_on_address_space_counts_what_is_mapped_already(monkeypatch):
    mapped = {"VmSize": 700 * 2**20, "VmRSS": 200 * 2**20}
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**30, 2**30))
    monkeypatch.setattr(resources, "_own_status", mapped.get)
    monkeypatch.setattr(resources, "usable_cpus", lambda: 1)
    assert resources.usable_memory() == (1024 - 500 - 128) * 2**20


def test_numba_without_its_compiler_is_named(scan):
    done = subprocess.run(
        [*COMMAND, "filter", scan, "out.nii"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and done.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
    assert os.listdir() == [scan.name]
