"""How files written by ctdenoise are recognised."""

from pathlib import Path

# Derived from a UUID, as PS3.5 B.2 allows without a registered root.
IMPLEMENTATION_UID = "2.25.196453780142296610583127758934461209873"


def is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(512)
    return start[128:132] == b"DICM" and IMPLEMENTATION_UID.encode() in start
