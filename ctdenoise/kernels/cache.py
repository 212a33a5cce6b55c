"""Where the kernels' machine code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from ctdenoise.kernels.cpu import target_cpu


def _cache_roots() -> Iterator[tuple[Path, bool]]:
    """Candidates, each with whether other users could have made it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ctdenoise", False
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user.is_absolute() and user.parent.is_dir():
        yield user / "ctdenoise", False
    with_owner = f"ctdenoise-{os.getuid()}" if hasattr(os, "getuid") else "ctdenoise"
    yield Path(os.environ.get("TMPDIR") or "/tmp") / with_owner, True


@cache
def cache_folder() -> str | None:
    # Numba notices a change in a kernel's own file only, and a cluster's CPUs share one home folder.
    digest = hashlib.sha256(target_cpu().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    for root, is_shared in _cache_roots():
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if is_shared and hasattr(os, "getuid") and root.lstat().st_uid != os.getuid():
                continue  # the cache is code: never load someone else's
            folder = root / digest.hexdigest()[:16]
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def is_first_run() -> bool:
    """There is a cache, and no filter has run with it. Every filter uses the kernels of `transfer`."""
    folder = cache_folder()
    return folder is not None and not any(Path(folder).glob("*/transfer.*"))
