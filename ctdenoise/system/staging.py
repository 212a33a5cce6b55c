"""Outputs that are whole or absent.

Each is written inside a hidden folder beside its target, and renamed once all are complete and on the disk.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

from ctdenoise.errors import CtdenoiseError, MessageOption, OutputError
from ctdenoise.system.locking import PARTIAL_SUFFIX, StagingFolder
from ctdenoise.system.replacing import copy_access, fill_folder, is_mount_point, replace_file
from ctdenoise.system.syncing import sync_contents

__all__ = ["PARTIAL_SUFFIX", "StagedOutputs", "clear_leftovers"]


def _contents(folder: Path) -> list[Path]:
    """Less what a run is staging there, what a new file system starts with, and Snakemake's mark on an output."""
    ignored = ("lost+found", ".snakemake_timestamp")
    return sorted(
        path for path in folder.iterdir() if not path.name.endswith(PARTIAL_SUFFIX) and path.name not in ignored
    )


def _is_staged_inside(target: Path) -> bool:
    return target.is_dir() and (is_mount_point(target) or not os.access(target.parent, os.W_OK))


class _StagedOutput:
    def __init__(self, target: Path, may_replace: bool) -> None:
        self.target, self.may_replace = target, may_replace
        # Staging inside a folder must not make it look up to date to `make`.
        self._times = target.stat() if _is_staged_inside(target) else None
        try:
            self._folder = StagingFolder(*((target, "") if self._times else (target.parent, target.name)))
        except BlockingIOError:
            raise OutputError(f"Another run is writing {target}. Wait for it, or choose another name.") from None
        self.staged = self._folder.path / "new"
        try:
            self._restore_times()
            self._replaced = {path.name for path in _contents(target)} if target.is_dir() else set()
            if target.is_dir():
                self._stage_as_if_in(target)
        except BaseException:
            self.release()
            raise

    def _stage_as_if_in(self, folder: Path) -> None:
        """New files get their group and ACL from the folder that they are made in."""
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        alike = self._folder.path / "alike"
        alike.mkdir()
        copy_access(folder, alike)
        alike.chmod(alike.stat().st_mode | stat.S_IRWXU)
        self.staged = alike / "new"

    def _restore_times(self) -> None:
        if self._times:
            with suppress(OSError):
                os.utime(self.target, ns=(self._times.st_atime_ns, self._times.st_mtime_ns))

    def sync(self) -> None:
        """A network disk may report only now that it is full."""
        try:
            sync_contents(self.staged)
        except OSError as fault:
            raise CtdenoiseError(
                f"Writing {self.target} failed: {fault.strerror}. Nothing was changed. Free space, or write elsewhere."
            ) from None

    def commit(self) -> None:
        is_folder = self.target.is_dir()
        if not self.may_replace and (_contents(self.target) if is_folder else self.target.exists()):
            raise OutputError(
                f"{self.target} appeared during the run. Add ", MessageOption("force", True), " to replace it."
            )
        if is_folder and self.staged.is_dir():
            fill_folder(self.staged, self.target, self._replaced)
        else:
            replace_file(self.staged, self.target)
        self._times = None

    def release(self) -> None:
        self._folder.close()
        self._restore_times()


def clear_leftovers(targets: Iterable[Path]) -> None:
    """Remove what a killed run was writing for these outputs."""
    for target in targets:
        with suppress(OSError, OutputError):
            _StagedOutput(Path(os.path.realpath(target)), False).release()


class StagedOutputs:
    """The outputs of one job. The first one claimed appears last, so `make` may rely on it."""

    def __init__(self, force: bool) -> None:
        self.force = force
        self._inputs: set[tuple[int, int]] = set()
        self._claims: list[_StagedOutput] = []

    def protect(self, inputs: Iterable[Path]) -> None:
        """Call before `claim`, with every file that the job reads."""
        self._inputs |= {(found.st_dev, found.st_ino) for found in map(os.stat, inputs)}

    def _check(self, name: Path, target: Path, is_ours: Callable[[Path], bool] | None, force: bool) -> None:
        if not target.exists():
            return
        contents = _contents(target) if target.is_dir() else [target]
        if any((found.st_dev, found.st_ino) in self._inputs for found in map(os.lstat, contents)):
            raise OutputError(f"{name} is an input of this run, and is never overwritten. Choose another name.")
        if not (target.is_dir() if is_ours else target.is_file()):
            raise OutputError(
                f"{name} exists and is not a {'folder' if is_ours else 'plain file'}. Choose another name."
            )
        if foreign := next((path for path in contents if is_ours and not is_ours(path)), None):
            raise OutputError(
                f"{name} holds {foreign.name}, which ctdenoise did not write, so not even ",
                MessageOption("force", True),
                " replaces it. Choose a new folder.",
            )
        if contents and not force:
            raise OutputError(
                f"{name} exists. Add ", MessageOption("force", True), " to replace it, or choose another name."
            )

    def claim(self, name: Path, is_ours: Callable[[Path], bool] | None = None, force: bool = False) -> Path:
        """The temporary path to write to. For a folder, `is_ours` tells which files may be replaced."""
        target, force = Path(os.path.realpath(name)), force or self.force
        for other in self._claims:
            if target.is_relative_to(other.target) or other.target.is_relative_to(target):
                raise OutputError(f"Two outputs of this run would share {name}. Give each its own name.")
        try:
            if not target.parent.is_dir():
                raise OutputError(f"The folder {name.parent} does not exist. Create it, or choose another.")
            self._check(name, target, is_ours, force)
            self._claims.append(_StagedOutput(target, force))
            self._check(name, target, is_ours, force)  # another run may have finished just before the lock
        except OSError as fault:
            raise OutputError(f"{name} cannot be written: {fault.strerror}. Choose another place.") from None
        return self._claims[-1].staged

    def __enter__(self) -> Self:
        return self

    def __exit__(self, fault: type[BaseException] | None, *_: object) -> None:
        try:
            if fault is None:
                for claim in self._claims:
                    claim.sync()
                for claim in reversed(self._claims):
                    claim.commit()
        finally:
            for claim in self._claims:
                claim.release()
