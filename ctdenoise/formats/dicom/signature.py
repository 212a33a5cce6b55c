"""Tell DICOM files, and those that ctdenoise wrote, by their first bytes."""

from pathlib import Path

from ctdenoise.formats.tree import FileStart

# Derived from a UUID, as PS3.5 B.2 allows without a registered root.
IMPLEMENTATION_UID = "2.25.196453780142296610583127758934461209873"


def is_named_dicom(path: Path) -> bool:
    return path.suffix.lower() in (".dcm", ".ima")


def looks_like_dicom(start: bytes) -> bool:
    """With no preamble, a file begins with an early element of group 2 or 8."""
    return start[128:132] == b"DICM" or (
        len(start) >= 8 and start[:2] in (b"\2\0", b"\x08\0", b"\0\x08") and 0 in start[2:4]
    )


def may_be_dicom(path: Path, start: bytes) -> bool:
    """Also one that was cut within its preamble."""
    return looks_like_dicom(start) or (is_named_dicom(path) and len(start) < 132 and not start.strip(b"\0DIC"))


def is_zip(file_start: FileStart) -> bool:
    return (
        not file_start.is_gzipped
        and file_start.start.startswith((b"PK\3\4", b"PK\5\6"))
        and file_start.start[128:132] != b"DICM"
    )


def is_directory(file_start: FileStart) -> bool:
    """A DICOMDIR, by its storage class."""
    return file_start.start[128:132] == b"DICM" and b"1.2.840.10008.1.3.10" in file_start.start[:256]


def is_ctdenoise_output(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(512)
    return start[128:132] == b"DICM" and IMPLEMENTATION_UID.encode() in start
