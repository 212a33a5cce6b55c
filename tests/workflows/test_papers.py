"""What docs/papers.md says of the papers' experiments."""

import warnings

import numpy as np
import pytest

import ctdenoise
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.bench.common import BenchRun
from ctdenoise.workflows.bench.papers_ct import table_iii


def test_mendriks_ranking_holds_on_a_real_chest(real):
    volumes = [ctdenoise.read(real / f"lowdose/chest_{dose}.nii.gz") for dose in ("low", "full")]
    pair = [ctdenoise.Volume.from_array(each.data[8:24, 176:336, 176:336], each.spacing) for each in volumes]
    with Workers(1) as workers:
        table_iii(bench := BenchRun(workers, *pair, None, None, 1, 1))
    rows = {row["filter"]: row for row in bench.tables[0]["rows"]}
    order = sorted(rows, key=lambda name: rows[name]["slab_rms"])
    assert [rows[name]["rank"] for name in order] == [1, 2, 3, 4, 5, 6, 7]
    # The paper has hfh and eed only 0.2% apart. In a crop so rich in edges, its Gaussian is worse than no filter.
    assert order[:2] == ["hdcs", "hfl"] and set(order[2:4]) == {"hfh", "eed"} and order[4] == "rpm"
    assert max(rows[name]["p_against_hdcs"] for name in order[1:]) < 0.01


@pytest.mark.parametrize("method", ["geometric", "perona-malik"])
def test_bazans_rule_gives_four_because_the_longest_step_makes_the_correlation_zigzag(method):
    noisy = ctdenoise.simulate_lowdose(ctdenoise.phantom("shepp-logan"), noise=0.03, seed=1)
    longest, short = (
        ctdenoise.choose_parameters(noisy, method=method, preset="paper", stop="bazan", time_step=step)["stopping"]
        for step in (0.25, 0.05)
    )
    assert longest["iterations"] == 4 and list(np.sign(longest["curve"][3:9])) == [-1, 1] * 3
    assert short["iterations"] in (6, 7) and min(short["curve"][4:9]) > 0


def test_the_papers_suite_raises_no_python_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ctdenoise.CtdenoiseWarning)
        report = ctdenoise.bench(suite="papers", shape=(8, 48, 48), realisations=1)
    assert len(report["tables"]) == 8
