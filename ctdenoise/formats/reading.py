"""Open an image of any format."""

import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ctdenoise.errors import InputError, ParameterError
from ctdenoise.formats.names import format_of_suffix
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Spacing, Volume, checked_spacing
from ctdenoise.system.paths import STREAM, PathLike


def _sniff(path: Path) -> str:
    if path.is_dir():
        return "dicom"
    with path.open("rb") as file:
        start = file.read(352)
    if start[128:132] == b"DICM":
        return "dicom"
    if start[:2] == b"\x1f\x8b" or start[344:347] in (b"n+1", b"ni1") or start[4:7] in (b"n+2", b"ni2"):
        return "nifti"
    return format_of_suffix(path) or ("mha" if start.startswith((b"ObjectType", b"NDims")) else "dicom")


def _open_nifti(path: Path, given: Spacing | None) -> Source:
    from ctdenoise.formats.nifti import open_nifti

    is_pipe = str(path) == STREAM or not path.is_file()
    name = "Standard input" if str(path) == STREAM else path
    with ExitStack() as on_fault:
        file: Any = on_fault.enter_context(tempfile.TemporaryFile() if is_pipe else path.open("rb"))  # noqa: SIM115
        if str(path) == STREAM:
            if sys.stdin is None or sys.stdin.isatty():
                raise ParameterError("The input is '-', but nothing is piped in. Pipe a NIfTI file, or name one.")
            shutil.copyfileobj(sys.stdin.buffer, file)
        elif is_pipe:
            with path.open("rb") as pipe:
                shutil.copyfileobj(pipe, file)
        source = open_nifti(file, name, () if is_pipe else (path,), given)
        on_fault.pop_all()
    return source


def open_image(name: PathLike, series: int | str | None = None, spacing: tuple[float, ...] | None = None) -> Source:
    path, given = Path(name), None if spacing is None else checked_spacing(spacing)
    try:
        if str(path) != STREAM and not os.path.exists(path):
            raise InputError(f"{path} does not exist. Check the path.")
        kind = "nifti" if str(path) == STREAM or path.is_fifo() else _sniff(path)
        if kind == "dicom":
            from ctdenoise.formats.dicom.source import open_dicom

            return open_dicom(path, None if series is None else str(series), given)
        if series is not None:
            raise ParameterError(f"--series picks a DICOM series, but {path} is not DICOM. Leave it out.")
        if kind == "nifti":
            return _open_nifti(path, given)
        from ctdenoise.formats.metaimage import open_metaimage

        return open_metaimage(path, given)
    except OSError as fault:
        raise InputError(f"{fault.filename or path} cannot be read: {fault.strerror or fault}.") from None


def read(path: PathLike, *, series: int | str | None = None, spacing: tuple[float, ...] | None = None) -> Volume:
    """Read a DICOM folder or file, NIfTI or MetaImage.

    `series` picks one of several DICOM series by number or UID. `spacing` is (z, y, x) in mm and overrides the
    header's. The data is float32, or float64 where the file has more digits than that holds.
    """
    with open_image(path, series, spacing) as source:
        if source.header.runs:
            raise InputError(
                f"{path} is not evenly spaced: {source.header.gap}. Use filter_file with DICOM output, "
                "which keeps every position, or give `spacing` to treat it as even."
            )
        return source.volume()
