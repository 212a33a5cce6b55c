"""An output keeps who may read it, and an existing folder stays the folder that it is."""

import errno
import os
import stat
from pathlib import Path

import pytest
from helpers import tool

from ctdenoise import OutputError
from ctdenoise.system import locking, replacing, staging
from ctdenoise.system.staging import StagedOutputs


def write_folder(name, files, force=False, midway=lambda: None):
    with StagedOutputs(force) as outputs:
        staged = outputs.claim(Path(name), lambda path: path.suffix == ".dcm")
        staged.mkdir()
        for file, text in files.items():
            (staged / file).write_text(text)
        midway()


def held(folder):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.fixture(params=["swapped", "moved", "mounted"])
def any_disk(request, monkeypatch):
    """One that can swap two names, one that cannot, and a mount point at `out`."""
    if request.param == "moved":
        monkeypatch.setattr(replacing, "_exchange", lambda *_: False)
    if request.param == "mounted":
        rename, mount = os.rename, Path("out").absolute()

        def within_one_disk(source, target):
            if len({mount in Path(path).absolute().parents for path in (source, target)}) > 1:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            rename(source, target)

        monkeypatch.setattr(os, "rename", within_one_disk)
    return request.param


def test_a_private_folder_stays_itself_and_private(any_disk):
    Path("out").mkdir(mode=0o700)
    itself = os.stat("out")
    write_folder("out", {"1.dcm": "old", "2.dcm": "old"})
    Path("out/1.dcm").chmod(0o640)
    write_folder("out", {"1.dcm": "new"}, force=True)

    assert os.path.samestat(os.stat("out"), itself) and (mode("out"), mode("out/1.dcm")) == (0o700, 0o640)
    assert held("out") == {"1.dcm": "new"} and os.listdir() == ["out"]


def test_a_fault_while_files_are_moved_leaves_the_earlier_output(any_disk, monkeypatch):
    Path("out").mkdir()
    Path("out/1.dcm").write_text("old")
    itself, rename = os.stat("out"), os.rename

    def interrupted(source, target):
        if Path(source).parts[-2:] == ("new", "2.dcm"):
            raise KeyboardInterrupt
        rename(source, target)

    monkeypatch.setattr(os, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_folder("out", {"1.dcm": "new", "2.dcm": "new"}, force=True)
    assert held("out") == {"1.dcm": "old"} and os.path.samestat(os.stat("out"), itself)


def test_an_unfinished_run_does_not_make_a_folder_look_up_to_date(any_disk):
    Path("out").mkdir()
    os.utime("out", (1e9, 1e9))

    def stop():
        assert os.stat("out").st_mtime == 1e9
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_folder("out", {"1.dcm": "new"}, midway=stop)
    assert os.stat("out").st_mtime == 1e9 and not os.listdir("out")


def test_a_file_that_appears_during_the_run_is_not_lost():
    Path("out").mkdir()
    with pytest.raises(OutputError, match="appeared"):
        write_folder("out", {"1.dcm": "new"}, midway=lambda: Path("out/1.dcm").write_text("theirs"))
    write_folder("out", {"1.dcm": "new"}, force=True, midway=lambda: Path("out/notes").write_text("mine"))
    assert held("out") == {"1.dcm": "new", "notes": "mine"}


def test_output_to_the_working_folder_leaves_the_shell_in_it(run, scan, monkeypatch):
    scan = scan.absolute()
    Path("here").mkdir()
    monkeypatch.chdir("here")
    for _ in range(2):
        run("filter", scan, ".", "--strength", 0, "--force")
        assert len(os.listdir(".")) == 12 and Path.cwd().name == "here"


def test_force_keeps_the_mode_of_an_image_and_its_report(run, scan):
    run("filter", scan, "out.nii", "--strength", 0)
    for name in ("out.nii", "out.ctdenoise.json"):
        Path(name).chmod(0o600)
    run("filter", scan, "out.nii", "--strength", 0, "--force")
    assert mode("out.nii") == mode("out.ctdenoise.json") == 0o600


def test_new_files_get_the_folders_group_and_acl_and_replaced_ones_keep_theirs(any_disk):
    Path("out").mkdir()
    group = next((each for each in os.getgroups() if each != os.getgid()), 4321 if os.getuid() == 0 else os.getgid())
    os.chown("out", -1, group)
    Path("out").chmod(0o2770)
    if tool("setfacl", "-m", "d:u:1234:r", "out", check=False).returncode:
        pytest.skip("this file system has no ACLs")
    write_folder("out", {"1.dcm": "old"})
    assert os.stat("out/1.dcm").st_gid == group and "user:1234:r" in tool("getfacl", "-n", "out/1.dcm").stdout

    tool("setfacl", "-x", "u:1234", "-m", "u:99:r", "out/1.dcm")
    before = tool("getfacl", "-n", "out", "out/1.dcm").stdout
    write_folder("out", {"1.dcm": "new"}, force=True)
    assert tool("getfacl", "-n", "out", "out/1.dcm").stdout == before


def test_another_machines_run_is_left_alone_until_it_is_long_dead(monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)  # each machine sees only its own locks
    with StagedOutputs(True) as first:
        staged = first.claim(Path("out.nii"))
        staged.write_text("first")
        monkeypatch.setattr(locking.platform, "node", lambda: "second-node")
        with StagedOutputs(True) as second:
            second.claim(Path("out.nii")).write_text("second")
    assert Path("out.nii").read_text() == "first" and os.listdir() == ["out.nii"]

    staged.parent.mkdir(parents=True)
    os.utime(staged.parent, (1e9, 1e9))
    staging.clear_leftovers([Path("out.nii")])
    assert os.listdir() == ["out.nii"]


def test_a_system_without_flock_locks_and_leaves_nothing_behind(monkeypatch):
    monkeypatch.setattr(locking, "HAS_FLOCK", False)
    with StagedOutputs(False) as outputs:
        outputs.claim(Path("out.nii")).write_text("done")
        with pytest.raises(OutputError, match="Another run"), StagedOutputs(False) as other:
            other.claim(Path("out.nii"))
    assert os.listdir() == ["out.nii"]
