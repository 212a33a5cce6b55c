"""Have the system write to the disk what it still holds in memory, so that a power cut cannot undo it."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


def _flush_drive(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's own cache. This empties all of that cache."""
    with suppress(ImportError, AttributeError, OSError):  # other systems, and file systems that cannot
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined, unused-ignore]


def _sync(path: Path, is_last: bool = True) -> None:
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if is_last:
            _flush_drive(descriptor)
    except OSError as fault:
        if fault.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def sync_names(folder: Path) -> None:
    """Where the system can: Windows opens no folder, and a user may be allowed to write in one but not to read it."""
    with suppress(OSError):
        _sync(folder)


def sync_contents(path: Path) -> None:
    """Of a file, or of a folder and all that is in it."""
    if not path.is_dir():
        _sync(path)
        return
    for inner in path.iterdir():
        if inner.is_dir():
            sync_contents(inner)
        else:
            _sync(inner, is_last=False)
    sync_names(path)
