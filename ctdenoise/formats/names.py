"""What a path's name says."""

import os
import re
from pathlib import Path

from ctdenoise.errors import ParameterError
from ctdenoise.system.paths import STREAM

FORMATS = ("dicom", "nifti", "mha")
DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
REPORT_SUFFIX = ".ctdenoise.json"
_SUFFIXES = {".nii.gz": "nifti", ".nii": "nifti", ".mha": "mha", ".mhd": "mha"}


def image_suffix(path: Path) -> str:
    """In lower case; empty for a DICOM folder."""
    return next((suffix for suffix in _SUFFIXES if path.name.lower().endswith(suffix)), "")


def format_of_suffix(path: Path) -> str | None:
    return _SUFFIXES.get(image_suffix(path))


def stem_of(path: Path) -> str:
    name = Path(os.path.abspath(path)).name
    return name[: len(name) - len(image_suffix(path))]


def raw_beside(header: Path) -> Path:
    """The data file of an .mhd. MetaIO takes % for a pattern, and cannot keep a line end or a leading space."""
    name = re.sub(r"^ |[%\x00-\x1f]", lambda found: f"_{ord(found[0]):02X}", header.with_suffix(".raw").name)
    return header.with_name(name)


def output_format(path: Path, requested: str | None) -> str:
    implied = "nifti" if str(path) == STREAM else format_of_suffix(path)
    if requested not in (None, *FORMATS):
        raise ParameterError(f"The format is {requested!r}. Choose from {', '.join(FORMATS)}.")
    if requested and implied and requested != implied:
        raise ParameterError(f"--format is {requested}, but the name {path} means {implied}. Change one of them.")
    return requested or implied or "dicom"


def report_beside(image: Path) -> Path:
    folder = image.parent if image.name not in ("", "..") else Path(os.path.abspath(image)).parent
    return folder / (stem_of(image) + REPORT_SUFFIX)
