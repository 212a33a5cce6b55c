"""Put a finished output in the place of an earlier one, and keep who may read it."""

import ctypes
import errno
import os
import shutil
import stat
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ctdenoise.system.syncing import sync_contents, sync_names

_ACLS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")


def _copy_acls(model: Path, path: Path) -> None:
    for name in _ACLS if hasattr(os, "getxattr") else ():
        with suppress(OSError):  # the file system has none of this kind
            if name in os.listxattr(model):
                os.setxattr(path, name, os.getxattr(model, name))
            else:
                os.removexattr(path, name)  # one that it inherited


def copy_access(model: Path, path: Path) -> None:
    """Open `path` to those who may use `model`, as far as this user and file system can, and to nobody else."""
    wanted = model.stat()
    for owner, group in ((-1, wanted.st_gid), (wanted.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(path, owner, group)
    _copy_acls(model, path)
    withheld = 0 if path.stat().st_gid == wanted.st_gid else stat.S_IRWXG  # they were meant for another group
    with suppress(OSError):
        path.chmod(stat.S_IMODE(wanted.st_mode) & ~withheld)


_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def is_mount_point(folder: Path) -> bool:
    """Nothing can be renamed into it from outside."""
    try:
        # `ismount` misses a folder that is bound from the same disk. Linux tells that before it looks for the file.
        os.rename(folder.parent / f".{os.urandom(16).hex()}", folder / ".probe")
    except OSError as fault:
        return fault.errno == errno.EXDEV or os.path.ismount(folder)
    return False


def replace_file(new: Path, target: Path) -> None:
    if target.is_file():
        copy_access(target, new)
    try:
        new.replace(target)
    except OSError as fault:
        if fault.errno != errno.EBUSY:
            raise
        shutil.copyfile(new, target)  # a single file that is mounted into a container
        sync_contents(target)
    sync_names(target.parent)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return bool(swap and swap(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0)


def _stand_in_for(folder: Path, new: Path, stand_in: Path) -> bool:
    """Put a linked copy of `new` under the folder's name, and the folder under the copy's."""
    try:
        stand_in.mkdir()
        for file in new.iterdir():
            os.link(file, stand_in / file.name)
    except OSError:
        return False
    copy_access(folder, stand_in)
    sync_names(stand_in)
    is_exchanged = _exchange(stand_in, folder)
    sync_names(folder.parent)
    return is_exchanged


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """All of them or none."""
    done = 0
    try:
        for done, (source, target) in enumerate(moves, 1):  # noqa: B007
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves[:done]):
            if not os.path.lexists(source):
                target.rename(source)
        raise


def fill_folder(new: Path, folder: Path, replaced: Collection[str]) -> None:
    """Move the files of `new` into the folder, in place of those named `replaced`.

    The folder itself stays, since it may be a mount point or a shell's own. Where the system allows, its name
    shows a whole output throughout.
    """
    files, old = sorted(new.iterdir()), [name for name in sorted(replaced) if os.path.lexists(folder / name)]
    for file in files if old else ():
        copy_access(folder / (file.name if file.name in replaced and (folder / file.name).exists() else old[0]), file)
    aside, stand_in = new.with_name("replaced"), new.with_name("stand-in")
    aside.mkdir()
    itself = folder.stat()
    try:
        filled = stand_in if not new.is_relative_to(folder) and _stand_in_for(folder, new, stand_in) else folder
        _move_all([*((filled / name, aside / name) for name in old), *((file, filled / file.name) for file in files)])
        sync_names(filled)
    finally:
        if stand_in.exists() and os.path.samestat(stand_in.stat(), itself):
            _exchange(stand_in, folder)
            sync_names(folder.parent)
