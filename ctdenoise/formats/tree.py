"""The one walk through a folder's files, and a first look at each."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from ctdenoise.system.staging import PARTIAL_SUFFIX

GZIP_MAGIC = b"\x1f\x8b"
START_BYTES = 1024


class FileStart(NamedTuple):
    path: Path
    start: bytes  # unpacked, if the file is gzipped
    is_gzipped: bool

    @classmethod
    def read(cls, path: Path) -> Self:
        with path.open("rb") as file:
            start = file.read(4 * START_BYTES)
        if start.startswith(GZIP_MAGIC):
            with suppress(zlib.error):
                return cls(path, zlib.decompressobj(31).decompress(start, START_BYTES), True)
        return cls(path, start[:START_BYTES], False)


def _raise(fault: OSError) -> None:
    raise fault


def walk(
    root: Path, is_skipped: Callable[[Path], bool] | None = None, on_fault: Callable[[OSError], None] = _raise
) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder with its files, in order of name. Links are followed, but no folder is entered twice."""
    seen = set()
    for parent, folders, names in os.walk(root, onerror=on_fault, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = [
            name
            for name in sorted(folders)
            if not name.endswith(PARTIAL_SUFFIX) and not (is_skipped and is_skipped(Path(parent, name)))
        ]
        paths = [Path(parent, name) for name in sorted(names) if not name.startswith("._")]
        # A dangling link may be a missing slice: let opening it fail. Pipes would block.
        yield Path(parent), [path for path in paths if path.is_file() or not path.exists()]


def files_below(root: Path, is_skipped: Callable[[Path], bool] | None = None) -> Iterator[Path]:
    return (path for _, paths in walk(root, is_skipped) for path in paths)
