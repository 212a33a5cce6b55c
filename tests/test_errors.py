"""Python callers read keywords; the commands and the reports keep flags."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import ctdenoise
from ctdenoise.errors import with_keywords


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("--time-step is 3 mm².", "time_step= is 3 mm²."),
        ("For --dims 3, use --method 3df.", 'For dims=3, use method="3df".'),
        ("Give --stop or --iterations, not both.", "Give stop= or iterations=, not both."),
        ("Give --spacing X,Y,Z in mm, or add --force.", "Give spacing=(z, y, x) in mm, or add force=True."),
        ("--format is mha (--rescale declares it)", "format= is mha (rescale= declares it)"),
        ("--roi 1,2,3,4 or --series 3,4,5 or --from shipped.", 'roi=(1,2,3,4) or series="3,4,5" or start="shipped".'),
        ("a--b.nii, x/--y and --z.nii; `filter --strength 0`; gdcmconv --raw.", None),
    ],
)
def test_flags_become_keywords(written, read):
    assert with_keywords(written) == (read or written)


def test_an_error_names_the_keyword_in_python_and_the_flag_elsewhere(run, scan):
    with pytest.raises(ctdenoise.ParameterError, match=r"^time_step= is 9") as caught:
        ctdenoise.filter_file(scan, "out.nii", time_step=9)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert "--time-step is 9" in run("filter", scan, "out.nii", "--time-step", 9, status=2).stderr
    ctdenoise.batch([scan], output_dir="cohort", time_step=9, jobs=1)
    assert "--time-step is 9" in Path("cohort/summary.json").read_text()


def test_a_warning_names_the_keyword_and_points_at_the_caller():
    flat = ctdenoise.Volume.from_array(np.zeros((4, 32, 32)), (1, 1, 1))
    with pytest.warns(ctdenoise.CtdenoiseWarning, match="noise= sets a level") as caught:
        ctdenoise.denoise(flat)
    assert caught[0].filename == __file__
    ctdenoise.write(flat, "flat.nii")
    assert "--noise sets a level" in ctdenoise.filter_file("flat.nii", "out.nii")["warnings"][0]


def test_the_public_functions_can_go_to_other_processes():
    assert pickle.loads(pickle.dumps(ctdenoise.denoise)) is ctdenoise.denoise
