"""Outputs that are whole or absent.

Each is written inside a hidden folder beside its target, and renamed once all are complete. A lock in that
folder keeps a second run off the same target, and lets the next run clear up after a killed one.
"""

import ctypes
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

from ctdenoise.errors import OutputError

PARTIAL_SUFFIX = ".ctdenoise-partial"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def _lock(folder: Path, target: Path) -> tuple[IO[bytes], bool]:
    """The open lock file, and whether the file system granted the lock."""
    while True:
        folder.mkdir(exist_ok=True)
        try:
            file = (folder / "lock").open("ab")
        except FileNotFoundError:
            continue  # another run has just finished and removed the folder
        if sys.platform == "win32":
            return file, False
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise OutputError(f"Another run is writing {target}. Wait for it, or choose another name.") from None
        except OSError:
            return file, False
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), (folder / "lock").stat()):
                return file, True
        file.close()


def _swap_folders(new: Path, old: Path) -> None:
    exchange = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if exchange and exchange(_AT_FDCWD, os.fsencode(new), _AT_FDCWD, os.fsencode(old), _RENAME_EXCHANGE) == 0:
        return
    aside = new.with_name("replaced")
    old.rename(aside)
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise


class _Claim:
    def __init__(self, target: Path, may_replace: bool) -> None:
        self.target, self.may_replace = target, may_replace
        digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]
        self._folder = target.with_name(f".{digest}{PARTIAL_SUFFIX}")
        self._lock, is_locked = _lock(self._folder, target)
        for stale in self._folder.glob("run-*") if is_locked else ():
            shutil.rmtree(stale, ignore_errors=True)
        try:
            self.staged = Path(tempfile.mkdtemp(prefix="run-", dir=self._folder)) / "new"
        except BaseException:
            self._unlock()
            raise

    def commit(self) -> None:
        if self.target.is_dir() and self.may_replace:
            _swap_folders(self.staged, self.target)
        elif self.may_replace or self.staged.is_dir() or not self.target.exists():
            self.staged.replace(self.target)
        else:
            raise OutputError(f"{self.target} appeared during the run. Add --force to replace it.")

    def _unlock(self) -> None:
        with suppress(OSError):
            (self._folder / "lock").unlink()
        self._lock.close()
        with suppress(OSError):
            self._folder.rmdir()

    def release(self) -> None:
        shutil.rmtree(self.staged.parent, ignore_errors=True)
        self._unlock()


class Outputs:
    """The outputs of one job. The first one claimed appears last, so `make` may rely on it."""

    def __init__(self, force: bool) -> None:
        self.force = force
        self._inputs: set[tuple[int, int]] = set()
        self._claims: list[_Claim] = []

    def protect(self, inputs: Iterable[Path]) -> None:
        """Call before `claim`, with every file that the job reads."""
        self._inputs |= {(found.st_dev, found.st_ino) for found in map(os.stat, inputs)}

    def _check(self, name: Path, target: Path, is_ours: Callable[[Path], bool] | None, force: bool) -> None:
        if not target.exists():
            return
        contents = sorted(target.iterdir()) if target.is_dir() else [target]
        if any((found.st_dev, found.st_ino) in self._inputs for found in map(os.lstat, contents)):
            raise OutputError(f"{name} is an input of this run, and is never overwritten. Choose another name.")
        if not (target.is_dir() if is_ours else target.is_file()):
            raise OutputError(
                f"{name} exists and is not a {'folder' if is_ours else 'plain file'}. Choose another name."
            )
        if foreign := next((path for path in contents if is_ours and not is_ours(path)), None):
            raise OutputError(
                f"{name} holds {foreign.name}, which ctdenoise did not write, so not even --force replaces it. "
                "Choose a new folder."
            )
        if contents and not force:
            raise OutputError(f"{name} exists. Add --force to replace it, or choose another name.")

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
            self._claims.append(_Claim(target, force))
            self._check(name, target, is_ours, force)  # another run may have finished just before the lock
        except OSError as fault:
            raise OutputError(f"{name} cannot be written: {fault.strerror}. Choose another place.") from None
        return self._claims[-1].staged

    def __enter__(self) -> Self:
        return self

    def __exit__(self, fault: type[BaseException] | None, *_: object) -> None:
        try:
            for claim in reversed(self._claims) if fault is None else ():
                claim.commit()
        finally:
            for claim in self._claims:
                claim.release()
