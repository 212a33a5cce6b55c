"""What a newcomer types."""

from pathlib import Path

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


def test_the_help_gives_the_common_options_before_those_of_single_methods(run):
    text = run("filter", "--help").stdout
    order = ["Common options:", "  --preview ", "  --force ", "More outputs:", "single methods:", "methods NAME"]
    assert sorted(order, key=text.index) == order and "--lambda-e" not in text


def test_a_mistyped_option_suggests_the_right_one(run, scan):
    assert "--strength" in run("filter", scan, "out.nii", "--strenght", 1, status=2).stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n  "schema": 1\n  "command": "filter"\n}', "not valid JSON at line 3, column 3"),
        ('{"schema": 1, "comand": "filter"}', 'no key "command"'),
        ('{"schema": 1, "command": "info"}', "its \"command\" is 'info'"),
        ('{"schema": "1", "command": "filter"}', 'under the key "schema"'),
    ],
)
def test_a_mistake_in_an_edited_report_is_pointed_out(run, text, cause):
    Path("like.json").write_text(text)
    assert cause in run("filter", "a.nii", "b.nii", "--like", "like.json", status=3).stderr


@pytest.mark.parametrize("condition", ["error=", "status=done", "noise_after<5"])
def test_a_column_of_results_is_not_denied_to_exist(run, condition):
    message = run("batch", ".", "--output-dir", "out", "--select", condition, status=2).stderr
    assert "only after they are chosen" in message and "names no column" not in message
