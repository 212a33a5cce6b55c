"""Have the system write to the disk what it still holds in memory, so that a power cut cannot undo it."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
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
        sync_contents(inner)
    sync_names(path)
