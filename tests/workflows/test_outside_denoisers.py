"""`harm` on functions and programs."""

import os
import select
import signal
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, save_nifti, save_water, voxels
from scipy import ndimage

import ctdenoise
from ctdenoise.metrics.harm.ruler import contrast_kept
from ctdenoise.metrics.harm.structures import CALCIFICATION, LESION, VESSEL, Structure, draw_structure
from ctdenoise.workflows.bench import harm, outside


@pytest.fixture(autouse=True)
def few_structures(monkeypatch):
    monkeypatch.setattr(harm, "STRUCTURES", (LESION, CALCIFICATION, VESSEL))


def script(text):
    Path("my net.sh").write_text(text)
    return "sh 'my net.sh' {input} {output}"


@pytest.mark.parametrize(("most_planes", "calls"), [(1000, 2), (35, 1 + 15 // 3)])  # of 15 layouts
def test_a_linear_function_keeps_what_it_keeps_of_each_structure_alone(monkeypatch, most_planes, calls):
    def blur(image):
        seen.append(image.shape)
        return ndimage.gaussian_filter(image, (0.3, 1.5, 1.5), output=image, mode="constant")  # in place

    monkeypatch.setattr(outside, "MOST_STACKED_VOXELS", most_planes * 144**2)
    seen, scan = [], ctdenoise.read(save_water("water.nii"))
    before = scan.data.copy()
    found = ctdenoise.harm(scan.data, blur, spacing=scan.spacing)

    assert found["methods"][0]["calls"] == len(seen) == calls and len(set(seen)) == 1 and seen[0][0] <= most_planes
    assert np.array_equal(scan.data, before) and len(found["harm"]) == 3 and not found["strength_limits"]
    for row in found["harm"]:
        structure = Structure(row["structure"], row["diameter_mm"], row["contrast"], direction=row["direction"])
        shape = np.pad(draw_structure(structure, scan.spacing, 1), 8)
        assert row["contrast_kept"] == pytest.approx(contrast_kept(blur(shape.copy()), shape), abs=0.003)


def test_a_program_gets_the_scan_with_its_padding_and_place_and_stands_beside_our_methods(report, monkeypatch):
    values = voxels(save_water("water.nii"))
    values[:, :4, :4] = values[:, -4:, -4:] = -3024
    affine = np.array([[0, -1, 0, 7], [1, 0, 0, 8], [0, 0, -3, 9], [0, 0, 0, 1]])
    Path(folder := "a b; touch $(echo shell) {output}").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath(folder))
    command = script('echo chatter; test -e seen.nii || cp "$1" seen.nii; cp "$1" "$2"')
    found = report(
        "harm", save_nifti("a.nii", values, affine), "--command", command, "--method", "gaussian", "--sigma", 1
    )

    assert [(row["method"], row.get("command")) for row in found["methods"]] == [
        ("sh my net.sh", command),
        ("gaussian", None),
    ]
    own = [
        row[key] for row in found["harm"] for key in ("contrast_kept", "d_prime_ratio") if row["method"] != "gaussian"
    ]
    assert own == pytest.approx([1] * len(own), abs=1e-4) and "harms none" in found["methods"][0]["conclusion"]
    seen = ctdenoise.read("seen.nii")
    assert np.array_equal(seen.data[1:9], values) and np.allclose(seen.affine, ctdenoise.read("a.nii").affine)
    assert not os.listdir(folder) and not Path("shell").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seq 50; echo no GPU >&2; exit 7", "failed with status 7. Its last lines were:\n  42\n"),
        ("true", "wrote no file"),
        ('cp water.nii "$2"; echo resized', "different grids"),
        ('echo text > "$2"', "cannot be used"),
    ],
)
def test_a_program_that_fails_is_named_with_its_last_lines(run, text, cause):
    said = run("harm", save_water("water.nii"), "--command", script(text), "--csv", "a.csv", status=1).stderr
    assert cause in said and "'sh my net.sh'" in said and not Path("a.csv").exists()


def test_wrong_denoisers_are_refused(run):
    assert "needs both" in run("harm", "--command", "cp {input}", status=2).stderr
    assert "not found" in run("harm", "--command", "./absent {input} {output}", status=2).stderr
    assert "cannot be split" in run("harm", "--command", "cp '{input} {output}", status=2).stderr
    scan = ctdenoise.read(save_water("water.nii"))
    for wrong, cause in (
        (lambda image: np.where(image > 70, np.nan, image), "NaN"),
        (lambda image: image[1:], "in the shape"),
        (lambda image: None, "returned None"),
        (scan, "finished result"),
    ):
        with pytest.raises(ctdenoise.CtdenoiseError, match=cause):
            ctdenoise.harm(scan, wrong)


def test_other_units_are_noticed_and_a_mask_may_be_an_array():
    scan = ctdenoise.read(save_water("water.nii"))
    mask = np.broadcast_to(np.arange(144) < 110, scan.data.shape)
    found = ctdenoise.harm(scan, {"unfiltered": lambda image: image / 1000}, mask=mask)
    assert "The values from unfiltered (2) are scaled by about 0.001" in found["warnings"][-1]


def test_ctrl_c_ends_the_program_and_its_children():
    os.mkfifo("alive")
    Path("temporary").mkdir()
    command = script("trap '' TERM INT; (echo started; sleep 600) > alive & trap - TERM; wait")
    alive = os.open("alive", os.O_RDONLY | os.O_NONBLOCK)
    with subprocess.Popen(
        [*COMMAND, "harm", save_water("water.nii"), "--command", command],
        env=os.environ | {"TMPDIR": os.path.abspath("temporary")},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert select.select([alive], [], [], 300)[0] and os.read(alive, 99) == b"started\n"
        process.send_signal(signal.SIGINT)
    # The pipe ends only when no process holds it.
    assert select.select([alive], [], [], 300)[0] and os.read(alive, 99) == b""
    os.close(alive)
    assert process.returncode == 130 and not os.listdir("temporary")
