"""Where the kernels' machine code is kept."""

import hashlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from ctdenoise.kernels.cpu import target_cpu

_CHECKSUM_BYTES = 32


def _cache_roots() -> Iterator[tuple[Path, int, bool]]:
    """Candidates, each with the mode to make it with, and whether other users could have made it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ctdenoise", 0o755, False  # a container is built by one user and run by another
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user.is_absolute() and user.parent.is_dir():
        yield user / "ctdenoise", 0o700, False
    with_owner = f"ctdenoise-{os.getuid()}" if hasattr(os, "getuid") else "ctdenoise"
    yield Path(os.environ.get("TMPDIR") or "/tmp") / with_owner, 0o700, True


@cache
def _folders() -> tuple[list[Path], Path | None]:
    """Those to load from, and the one to save in. Any before that one are read-only, such as a container's."""
    # A kernel calls routines of other files, and a cluster's CPUs share one home folder.
    digest = hashlib.sha256(target_cpu().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    folders = []
    for root, mode, is_shared in _cache_roots():
        with suppress(OSError):
            root.mkdir(mode=mode, parents=True, exist_ok=True)
            if is_shared and hasattr(os, "getuid") and root.lstat().st_uid != os.getuid():
                continue  # the cache is code: never load someone else's
            folder = root / digest.hexdigest()[:16]
            folder.mkdir(exist_ok=True)
            folders.append(folder)
            tempfile.TemporaryFile(dir=folder).close()
            return folders, folder
    return folders, None


def cache_folder() -> str | None:
    """Where new code is saved."""
    return str(folder) if (folder := _folders()[1]) else None


def is_first_run() -> bool:
    """There is a cache, and no filter has run with it. Every filter uses the kernels of `transfer`."""
    return cache_folder() is not None and not any(any(folder.glob("transfer.*")) for folder in _folders()[0])


def load_code(name: str) -> bytes | None:
    """Damaged machine code would crash the process, so it counts as absent."""
    for folder in _folders()[0]:
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(code := content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
                return code
    return None


def save_code(name: str, code: bytes) -> None:
    """A full disk costs the next run a compilation, and this one nothing."""
    if folder := _folders()[1]:
        temporary = folder / f"{uuid.uuid4().hex}.tmp"
        with suppress(OSError):
            try:
                temporary.write_bytes(hashlib.sha256(code).digest() + code)
                temporary.replace(folder / name)
            finally:
                temporary.unlink(missing_ok=True)
