"""Outputs are whole or absent, and nothing is lost."""

import json
import os
import resource
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, hounsfield, save, save_nifti, slices, voxels

import ctdenoise
from ctdenoise.system import resources

OUTPUTS = ["out.nii", "out.nii.gz", "out.mha", "out.mhd", "out"]

# Waits after the first planes are written until its input closes, so that a signal lands in mid-write.
# A run lets the write in progress end before it cleans up, so the wait cannot be endless.
STALLED_RUN = """
import signal, sys
from ctdenoise.cli.main import main
from ctdenoise.formats.writing import ImageOutput
add = ImageOutput.add
def stall(self, values):
    add(self, values)
    print("writing", flush=True)
    sys.stdin.read()
ImageOutput.add = stall
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
signal.signal(signal.SIGHUP, signal.SIG_DFL)
main()
"""


def contents(hidden=True):
    paths = (path for path in Path().rglob("*") if hidden or not str(path).startswith("."))
    return {path: path.is_file() and path.read_bytes() for path in paths}


def stalled(*arguments):
    child = subprocess.Popen(
        [sys.executable, "-c", STALLED_RUN, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    assert child.stdout.readline() == "writing\n"
    return child


@pytest.mark.parametrize("output", OUTPUTS)
def test_an_existing_output_needs_force(run, scan, output):
    run("filter", scan, output, "--strength", 0)
    before = contents()
    assert "--force" in run("filter", scan, output, status=4).stderr
    assert contents() == before
    run("filter", scan, output, "--force")
    assert ctdenoise.read(output).data.std() < voxels(scan).std()
    assert contents().keys() == before.keys()


def test_force_never_replaces_an_input_or_other_peoples_files(run, scan):
    run("filter", scan, "series")
    Path("link.nii").symlink_to(scan)
    Path("photos").mkdir()
    Path("photos/a.jpg").write_text("precious")
    before = contents()
    for arguments in (
        [scan, scan],
        [scan, "link.nii"],
        ["series", "series"],
        ["series/00001.dcm", "series"],
        [scan, "photos"],
        [scan, "."],
        [scan, "b.nii", "--residual", scan],
        [scan, "b.nii", "--residual", "b.nii"],
        [scan, "b.nii", "--report", "photos"],
        [scan, "no/such/folder.nii"],
    ):
        run("filter", *arguments, "--force", status=4)
    assert contents() == before


def test_a_report_is_replaced_only_once_its_image_is_gone(run, scan):
    run("filter", scan, "out.nii")
    assert "out.nii exists" in run("filter", scan, "out.nii", status=4).stderr
    Path("out.nii").unlink()
    run("filter", scan, "out.mha")
    assert json.loads(Path("out.ctdenoise.json").read_text())["output"]["format"] == "mha"


@pytest.mark.parametrize("output", ["out.nii.gz", "out"])
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_in_mid_write_leaves_the_earlier_output(run, scan, output, number, status):
    run("filter", scan, output, "--strength", 0)
    before = contents()
    child = stalled("filter", scan, output, "--force")
    child.send_signal(number)

    assert "Traceback" not in child.communicate()[1] and child.returncode == status
    assert contents(hidden=number != signal.SIGKILL) == before
    run("filter", scan, output, "--force")
    assert contents().keys() == before.keys()


def test_a_terminal_that_hangs_up_leaves_nothing_behind(scan):
    child = stalled("filter", scan, "out.nii", "--strength", 0)
    child.send_signal(signal.SIGHUP)
    child.communicate()
    assert (child.returncode, os.listdir()) == (129, ["scan.nii"])


def test_a_second_run_at_one_output_is_refused(run, scan):
    child = stalled("filter", scan, "out.nii")
    try:
        assert "Another run" in run("filter", scan, "out.nii", "--force", status=4).stderr
        assert not Path("out.nii").exists()
    finally:
        child.terminate()
        child.communicate()


@pytest.mark.parametrize("output", ["out.nii.gz", "out.mhd", "out"])
def test_a_full_disk_changes_nothing(run, scan, output):
    run("filter", scan, output, "--strength", 0)
    before = contents()
    done = subprocess.run(
        [*COMMAND, "filter", scan, output, "--force"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and f"Writing {output} failed" in done.stderr and "Traceback" not in done.stderr
    assert contents() == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs a folder that not even root can write to")
def test_an_unwritable_folder_is_refused(run, scan):
    assert "cannot be written" in run("filter", scan, "/proc/out.nii", status=4).stderr


def test_a_closed_pipe_is_quiet(sample):
    with subprocess.Popen(
        [*COMMAND, "filter", sample / "low_dose.nii.gz", "-", "-q"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdout.read(10)
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 141)


def in_shell(words, **environment):
    command = f"{shlex.join(COMMAND)} {words}"
    return subprocess.run(command, shell=True, capture_output=True, env=os.environ | environment)


@pytest.mark.parametrize("closing", [">&- 2>&- <&-", "2>/dev/full"])
def test_a_run_needs_no_standard_streams(scan, closing):
    assert in_shell(f"filter {scan} out.nii --strength 0 -v {closing}").returncode == 0
    np.testing.assert_array_equal(voxels("out.nii"), voxels(scan))


def test_a_closed_standard_output_takes_tables_but_no_image_or_report(scan):
    assert in_shell("methods >&-").returncode == 0
    for words in ("phantom body -", "methods --report -"):
        done = in_shell(f"{words} >&-")
        assert done.returncode == 4 and b"which is closed" in done.stderr


def test_what_latin_1_lacks_is_spelled_out():
    whole, narrow = (in_shell("methods hdcs", PYTHONIOENCODING=name) for name in ("utf-8", "latin-1"))
    assert "∇".encode() in whole.stdout and narrow.returncode == 0
    assert narrow.stdout.count(b"nabla") == whole.stdout.count("∇".encode()) and b"\\u" not in narrow.stdout


def test_first_runs_at_once_with_no_home_share_a_cache_and_survive_its_damage(scan, tmp_path):
    environment = {"PATH": os.environ["PATH"], "HOME": "/no/such/home", "TMPDIR": str(tmp_path)}
    environment["PYTHONPATH"] = str(Path(ctdenoise.__file__).parents[1])

    def start(k):
        arguments = [*COMMAND, "filter", scan, f"{k}.nii", "--method", "geometric"]
        return subprocess.Popen(arguments, env=environment, stderr=subprocess.PIPE, text=True)

    assert any("Compiling" in text for text in [child.communicate()[1] for child in [start(k) for k in range(3)]])
    assert "Compiling" not in start(3).communicate()[1]
    for k, cached in enumerate(sorted(tmp_path.glob("ctdenoise-*/**/*.nbc"))):
        code = cached.read_bytes()
        cached.write_bytes(code[:40] if k % 2 else code[:4096] + bytes(4096) + code[8192:])
    assert "Compiling" in start(4).communicate()[1]
    assert "Compiling" not in start(5).communicate()[1]
    assert len({Path(f"{k}.nii").read_bytes() for k in range(6)}) == 1


@pytest.fixture(scope="module")
def tall():
    return np.random.default_rng(0).normal(100, 20, (150, 256, 256)).astype("i2")


@pytest.mark.parametrize("suffix", [".nii.gz", ".mha", ""])
def test_slabs_give_the_same_voxels_and_settings(tall, suffix, monkeypatch):
    monkeypatch.setattr("ctdenoise.engine.memory.resident_memory", lambda: 160 * 2**20)
    ctdenoise.write(ctdenoise.Volume.from_array(tall, (1, 1, 1)), f"in{suffix}")
    whole = ctdenoise.filter_file(f"in{suffix}", f"whole{suffix}")
    capped = ctdenoise.filter_file(f"in{suffix}", f"capped{suffix}", max_memory="250M")

    assert capped["slab_slices"] < whole["slab_slices"] / 2
    assert (capped["parameters"], capped["metrics"]) == (whole["parameters"], whole["metrics"])
    np.testing.assert_array_equal(ctdenoise.read(f"capped{suffix}").data, ctdenoise.read(f"whole{suffix}").data)


def test_what_cannot_fit_says_so_before_it_starts(run, tall):
    save_nifti("in.nii", tall)
    for arguments, cause in (
        (["--max-memory", "10M"], "one slice at a time"),
        (["--max-memory", "250M", "--method", "platero"], "cannot work in slabs"),
        (["--max-memory", "260M", "--reference", "in.nii"], "a few slices at a time"),
        (["--max-memory", "lots"], "such as 600M"),
    ):
        assert cause in run("filter", "in.nii", "out.nii", *arguments, status=2).stderr
    assert os.listdir() == ["in.nii"]


def test_a_cgroups_limits_apply_by_themselves(run, tall, tmp_path, monkeypatch):
    Path("own").write_text("0::/jobs/mine\n")
    Path("jobs/mine").mkdir(parents=True)
    Path("jobs/mine/memory.max").write_text("max\n")
    Path("jobs/memory.max").write_text(f"{280 * 2**20}\n")
    Path("jobs/cpu.max").write_text("50000 100000\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("ctdenoise.engine.memory.resident_memory", lambda: 160 * 2**20)

    found = ctdenoise.filter_file(save_nifti("in.nii", tall), "out.nii")
    assert found["threads"] == 1 and found["slab_slices"] < 60
    assert "--max-memory" in run("filter", "in.nii", "b.nii", "--method", "platero", status=1).stderr


def test_the_api_works_after_a_fork(noisy_body):
    expected = ctdenoise.denoise(noisy_body.data, noisy_body.spacing, threads=2)
    if (child := os.fork()) == 0:
        result = ctdenoise.denoise(noisy_body.data, noisy_body.spacing, threads=2)
        os._exit(0 if np.array_equal(result, expected) else 1)
    for _ in range(600):
        if (ended := os.waitpid(child, os.WNOHANG))[0]:
            break
        time.sleep(0.1)
    assert ended == (child, 0)


@pytest.mark.parametrize("flag", ["--report", "--csv", "--html"])
def test_not_even_force_puts_text_in_place_of_a_scan(run, scan, flag):
    ctdenoise.write(ctdenoise.read(scan), "other.mhd")
    for name in ("other.mhd", "other.raw", save(slices(hounsfield())) / "0.dcm"):
        before = Path(name).read_bytes()
        assert "not even --force" in run("evaluate", scan, flag, name, "--force", status=4).stderr
        assert Path(name).read_bytes() == before
    for _ in range(2):
        run("evaluate", scan, flag, "text", "--force")
