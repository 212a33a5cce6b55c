"""The hidden folder in which an output is written, and its lock.

The lock keeps a second run off the same output, and lets the next run clear up after a killed one.
"""

import hashlib
import os
import platform
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

PARTIAL_SUFFIX = ".ctdenoise-partial"
HAS_FLOCK = sys.platform != "win32"
_ABANDONED_SECONDS = 24 * 3600


def _digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:12]


def _flock(path: Path, held: ExitStack) -> bool:
    import fcntl

    with ExitStack() as opened:
        file = opened.enter_context(path.open("ab"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            is_granted = False
        else:
            is_granted = True
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise FileNotFoundError(path)
        held.push(opened.pop_all())
    held.callback(_remove, path)  # while it is still locked, or two runs could each lock a file of this name
    return is_granted


def _portable_lock(path: Path, held: ExitStack) -> bool:
    import filelock  # only here, since its import takes a tenth of a second

    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(path) from None
    held.callback(_remove, path)  # after the release, since Windows deletes no open file
    held.callback(lock.release)
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()


def _is_abandoned(run: Path) -> bool:
    with suppress(OSError):
        return time.time() - max(path.lstat().st_mtime for path in (run, *run.rglob("*"))) > _ABANDONED_SECONDS
    return False


class StagingFolder(ExitStack):
    """Closing it removes it. Making one raises BlockingIOError while another run has it."""

    def __init__(self, place: Path, name: str) -> None:
        """For the output called `name`, in the folder `place`."""
        super().__init__()
        self.top = place / f".{_digest(name)}{PARTIAL_SUFFIX}"
        # A lock may be known to this machine alone, so it says nothing of another machine's run.
        own = f"run-{_digest(platform.node())}-"
        try:
            self.callback(_remove, self.top)
            is_locked = self._lock()
            for run in self.top.glob("run-*"):
                if (is_locked and run.name.startswith(own)) or _is_abandoned(run):
                    shutil.rmtree(run, ignore_errors=True)
            self.path = Path(tempfile.mkdtemp(prefix=own, dir=self.top))  # open to this user alone
            self.callback(shutil.rmtree, self.path, ignore_errors=True)
        except BaseException:
            self.close()
            raise

    def _lock(self) -> bool:
        """Whether the file system granted the lock."""
        while True:
            self.top.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):  # another run has just finished and removed the folder
                return (_flock if HAS_FLOCK else _portable_lock)(self.top / "lock", self)
