"""Files that are not read: what they are, and how to convert them."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ctdenoise.formats.format import suffix_among
from ctdenoise.formats.tree import FileStart


class UnsupportedFormat(NamedTuple):
    what: str
    remedy: str
    suffixes: tuple[str, ...]
    marks: tuple[tuple[int, bytes], ...] = ()  # any one of them, each at its offset
    is_volume: bool = True  # likely to be a scan, so that leaving it out deserves a warning


_BY_FIJI = "Open it in Fiji (ImageJ) and save it as a grey TIFF."
_BY_SLICER = "Open it in 3D Slicer and save it as NRRD or NIfTI."
_BY_PYTHON = "Load it in Python, and save it with ctdenoise.write(ctdenoise.Volume.from_array(data, spacing), NAME)."
_PICTURE_MARKS = ((0, b"GIF8"), (4, b"jP  "), (8, b"WEBP"))
_ARCHIVE_MARKS = ((257, b"ustar"), (0, b"7z\xbc\xaf"), (0, b"Rar!"), (0, b"\xfd7zXZ"), (0, b"BZh"), (0, b"(\xb5/\xfd"))

UNSUPPORTED_FORMATS = (
    UnsupportedFormat("a FreeSurfer volume", "Convert it with mri_convert or nibabel's nib-convert.", (".mgz", ".mgh")),
    UnsupportedFormat("a Philips PAR/REC image", "Convert it with dcm2niix.", (".par", ".rec")),
    UnsupportedFormat("an AFNI volume", "Convert it with 3dAFNItoNIFTI.", (".brik", ".brik.gz")),
    UnsupportedFormat("a VTK mesh or XML image", _BY_SLICER, (".vti",), ((0, b"# vtk"),)),
    UnsupportedFormat("a Scanco micro-CT volume", _BY_SLICER, (".isq", ".aim"), ((0, b"CTDATA-HEADER"),)),
    UnsupportedFormat("a microscope's own file", _BY_FIJI, (".txm", ".txrm", ".czi", ".nd2", ".lif")),
    UnsupportedFormat(
        "an HDF5, MATLAB or NumPy file",
        _BY_PYTHON,
        (".h5", ".hdf5", ".nxs", ".mat", ".npy", ".npz"),
        ((0, b"\x89HDF"), (0, b"MATLAB"), (0, b"\x93NUMPY")),
        is_volume=False,
    ),
    UnsupportedFormat(
        "an archive or a compressed file",
        "Unpack it first.",
        (".tar", ".tgz", ".tar.gz", ".7z", ".rar", ".xz", ".bz2", ".zst"),
        _ARCHIVE_MARKS,
    ),
    UnsupportedFormat(
        "voxels without a header",
        "Name its .mhd or .nhdr header instead, or write one that gives the size, type and spacing.",
        (".raw", ".zraw", ".raw.gz", ".vol"),
        is_volume=False,
    ),
    UnsupportedFormat(
        "a picture (GIF, JPEG 2000, WebP or the like)",
        _BY_FIJI,
        (".gif", ".jp2", ".webp", ".pgm"),
        _PICTURE_MARKS,
        is_volume=False,
    ),
)
_GZIPPED = UnsupportedFormat("a gzipped file that is neither NIfTI nor DICOM", "Unpack it first.", ())


def unsupported_by_name(path: Path) -> UnsupportedFormat | None:
    return next((kind for kind in UNSUPPORTED_FORMATS if suffix_among(path, kind.suffixes)), None)


def unsupported_format(file_start: FileStart) -> UnsupportedFormat | None:
    by_content = (
        kind for kind in UNSUPPORTED_FORMATS if any(file_start.start.startswith(mark, at) for at, mark in kind.marks)
    )
    return unsupported_by_name(file_start.path) or next(by_content, _GZIPPED if file_start.is_gzipped else None)


def describe_commonest_unsupported(paths: Iterable[Path]) -> str:
    """A sentence about the files that most probably were meant, or nothing."""
    groups: dict[UnsupportedFormat, list[Path]] = {}
    for path in paths:
        if kind := unsupported_by_name(path):
            groups.setdefault(kind, []).append(path)
    if not groups:
        return ""
    kind = max(groups, key=lambda kind: len(groups[kind]))
    return f"{groups[kind][0]} is {kind.what}, which is not read. {kind.remedy}"
