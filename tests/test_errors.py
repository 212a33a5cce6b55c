"""Python callers read keywords; the commands and the reports keep flags."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import ctdenoise
from ctdenoise.errors import SPACING, Message, MessageOption, for_python, join_options


@pytest.mark.parametrize(
    ("parts", "in_terminal", "in_python"),
    [
        ([MessageOption("time_step"), " is 3 mm²."], "--time-step is 3 mm².", "`time_step` is 3 mm²."),
        (["Use ", MessageOption("method", "3df")], "Use --method 3df", "Use `method='3df'`"),
        ([join_options(["stop", "dims"], " or ")], "--stop or --dims", "`stop` or `dims`"),
        (
            [SPACING, ", ", MessageOption("force", True)],
            "--spacing X,Y,Z, --force",
            "`spacing=(z, y, x)`, `force=True`",
        ),
        ([MessageOption("start", "shipped", flag="--from")], "--from shipped", "`start='shipped'`"),
        (["a--b.nii is empty."], "a--b.nii is empty.", "a--b.nii is empty."),
    ],
)
def test_a_message_has_flags_in_the_terminal_and_keywords_in_python(parts, in_terminal, in_python):
    message = pickle.loads(pickle.dumps(Message(*parts)))
    assert message == in_terminal
    assert for_python(message) == in_python


def test_plain_text_with_a_flag_is_kept_and_explained():
    assert for_python("Lower --strength.").startswith("Lower --strength. (In Python, ")


@pytest.mark.parametrize(
    ("function", "typed", "meant"),
    [("denoise", "strenght", "strength"), ("filter_file", "previw", "preview"), ("info", "thread", "threads")],
)
def test_a_mistyped_keyword_gets_the_likely_one(function, typed, meant):
    with pytest.raises(TypeError, match=f"Did you mean `{meant}`") as caught:
        getattr(ctdenoise, function)("scan.nii", **{typed: 1})
    assert isinstance(caught.value, ctdenoise.ParameterError)


def test_an_option_of_another_method_gets_the_likely_one(run, scan):
    assert "Did you mean --noise?" in run("filter", scan, "out.nii", "--noise-sd", 9, status=2).stderr


def test_an_error_names_the_keyword_in_python_and_the_flag_elsewhere(run, scan):
    with pytest.raises(ctdenoise.ParameterError, match=r"^`time_step` is 9") as caught:
        ctdenoise.filter_file(scan, "out.nii", time_step=9)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert "--time-step is 9" in run("filter", scan, "out.nii", "--time-step", 9, status=2).stderr
    ctdenoise.batch([scan], output_dir="cohort", time_step=9, jobs=1)
    assert "--time-step is 9" in Path("cohort/summary.json").read_text()


def test_a_warning_reaches_python_and_points_at_the_caller():
    flat = ctdenoise.Volume.from_array(np.zeros((4, 32, 32)), (1, 1, 1))
    with pytest.warns(ctdenoise.CtdenoiseWarning, match="`noise` sets a level") as caught:
        ctdenoise.denoise(flat)
    assert caught[0].filename == __file__
    ctdenoise.write(flat, "flat.nii")
    assert "--noise sets a level" in ctdenoise.filter_file("flat.nii", "out.nii")["warnings"][0]


def test_the_public_functions_can_go_to_other_processes():
    assert pickle.loads(pickle.dumps(ctdenoise.denoise)) is ctdenoise.denoise
