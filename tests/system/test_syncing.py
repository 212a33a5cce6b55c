"""An output is on the disk before it takes an earlier one's place."""

import errno
import fcntl
import os
from pathlib import Path

import numpy as np
import pytest
from helpers import hounsfield

import ctdenoise
from ctdenoise.workflows.batch.stamps import save_atomically

HU = hounsfield()


def write(values, name):
    ctdenoise.write(values, name, spacing=(1, 1, 1), force=True)


def failing_with(number):
    def fsync(_):
        raise OSError(number, os.strerror(number))

    return fsync


@pytest.mark.parametrize("name", ["out.nii", "out.mhd", "out"])
def test_files_are_synced_while_the_old_output_stands_and_names_once_the_new_one_does(name, monkeypatch):
    write(HU, name)
    showed_old = {}

    def fsync(descriptor):
        showed_old[os.fstat(descriptor).st_ino] = np.array_equal(ctdenoise.read(name).data, HU)

    monkeypatch.setattr(os, "fsync", fsync)
    write(HU + 1, name)
    assert {showed_old[path.stat().st_ino] for path in Path().rglob("*") if path.is_file()} == {True}
    assert {showed_old[path.stat().st_ino] for path in (Path(), *Path().rglob("*")) if path.is_dir()} == {False}


def test_a_disk_that_fails_only_when_synced_changes_nothing(monkeypatch):
    write(HU, "out.nii")
    monkeypatch.setattr(os, "fsync", failing_with(errno.ENOSPC))
    with pytest.raises(ctdenoise.CtdenoiseError, match=r"No space left.*Nothing was changed"):
        write(HU + 1, "out.nii")
    assert os.listdir() == ["out.nii"] and np.array_equal(ctdenoise.read("out.nii").data, HU)


def test_a_file_system_that_cannot_sync_still_takes_outputs(monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_with(errno.EINVAL))
    write(HU, "out")
    assert np.array_equal(ctdenoise.read("out").data, HU)


@pytest.mark.parametrize("keeps_old", [False, True])
def test_a_batch_record_is_synced_before_it_gets_its_name_and_its_folder_after(keeps_old, monkeypatch):
    record, had_name = Path("records/scan.json"), {}
    monkeypatch.setattr(os, "fsync", lambda descriptor: had_name.update({os.fstat(descriptor).st_ino: record.exists()}))
    save_atomically(record, "{}", keeps_old)
    assert had_name == {record.stat().st_ino: False, record.parent.stat().st_ino: True}


@pytest.mark.parametrize("name", ["out.nii", "out"])
def test_on_macos_the_drive_is_flushed_before_and_after_the_move_and_not_for_each_slice(name, monkeypatch):
    existed = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", -51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: existed.append((command, Path(name).exists())))
    write(HU, name)
    assert (existed[0], existed[-1]) == ((-51, False), (-51, True)) and len(existed) < len(HU)
