"""Who may read a file: its owner, group, mode and access control lists (ACLs)."""

import os
import stat
from contextlib import suppress
from pathlib import Path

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
