"""What a newcomer types."""

import pytest


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        *[(word, "filter") for word in ("denoise", "denoize", "filtr", "FILTER", "scan.nii")],
        *[("evalute", "evaluate"), ("simulate", "simulate-lowdose"), ("simulate_lowdose", "simulate-lowdose")],
    ],
)
def test_a_wrong_command_suggests_the_right_one(run, scan, word, meant):
    assert f"Did you mean `ctdenoise {meant}`?" in run(word, "out.nii", status=2).stderr


def test_a_word_like_no_command_lists_them(run):
    assert "The commands are filter, evaluate" in run("xyzzy", status=2).stderr


def test_a_method_may_be_written_in_capitals(report, scan):
    assert report("filter", scan, "out.nii", "--method", "HDCS")["method"] == "hdcs"
