"""The example Snakefile, under the real Snakemake."""

import csv
import os
import re
import sys
from pathlib import Path

from helpers import tool

SNAKEFILE = Path(__file__).parents[2] / "examples/Snakefile"


def test_snakemake_builds_only_what_changed_and_its_folders_can_be_forced(run, scan, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def snakemake(methods):
        done = tool("snakemake", "-s", SNAKEFILE, "-p", "--cores", 1, "--config", f"scans={scan}", f"methods={methods}")
        return sorted(re.findall(r"ctdenoise (filter|evaluate) ", done.stdout + done.stderr))

    assert snakemake("geometric") == ["evaluate", "filter"]
    assert snakemake("geometric") == []
    assert snakemake("geometric hdcs") == ["evaluate", "filter"]
    with open("results/scan/table.csv") as table:
        gains = {Path(row["path"]).name: float(row["snr_gain"]) for row in csv.DictReader(table)}
    assert list(gains) == ["geometric", "hdcs"] and min(gains.values()) > 1
    assert Path("results/scan/hdcs/.snakemake_timestamp").exists()
    run("filter", scan, "results/scan/hdcs", "--force")


def test_snakemakes_mark_is_no_foreign_file(run, scan):
    run("filter", scan, "folder")
    Path("folder/.snakemake_timestamp").touch()
    assert "Add --force" in run("filter", scan, "folder", status=4).stderr
    run("filter", scan, "folder", "--force")
    assert Path("folder/.snakemake_timestamp").exists()
