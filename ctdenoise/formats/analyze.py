"""A header in .hdr with its voxels in .img: a NIfTI pair, or the older Analyze 7.5. Either file may be gzipped."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.formats.format import FileTree, Format, FoundScan, ReadOptions, suffix_among
from ctdenoise.formats.nifti import NiftiOrigin, byte_stream, nifti_source, parse_header, version_of
from ctdenoise.formats.raw import ByteStream
from ctdenoise.formats.tree import FileStart
from ctdenoise.formats.units import mm_per_unit
from ctdenoise.image.source import Source

_HEADER_BYTES, _VOX_UNITS = 348, slice(56, 60)
_NIFTI_UNITS = {1000.0: 1, 1.0: 2, 0.001: 3}  # by their length in mm
_HEADERS, _DATA = (".hdr", ".hdr.gz"), (".img", ".img.gz")
_UNPLACED = (
    "Analyze 7.5 gives no reliable orientation, so the voxels are taken as stored, and left and right may be "
    "swapped. Check the sides before you rely on them."
)


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    stem = re.sub(r"(?i)\.(hdr|img)(\.gz)?$", "", path.name)
    names = [path] if suffix_among(path, suffixes) else []
    names += [path.with_name(stem + case(suffix)) for suffix in suffixes for case in (str.lower, str.upper)]
    return next((name for name in names if name.is_file()), None)


def _is_header(start: bytes) -> bool:
    sizes = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    return version_of(start, b"i") is not None or (_HEADER_BYTES in sizes and version_of(start) is None)


def _as_nifti(stream: ByteStream, notes: list[str]) -> tuple[NiftiOrigin, int]:
    """Only the fields that mean the same in both formats. SPM keeps its scaling where NIfTI later put it."""
    from nibabel import Nifti1Header

    start = stream.read(0, _HEADER_BYTES)
    if len(start) < _HEADER_BYTES or not _is_header(start):
        raise InputError(f"{stream.name} is not a whole Analyze or NIfTI header. Export the image again.")
    order = "<" if int.from_bytes(start[:4], "little") == _HEADER_BYTES else ">"
    old, new = Nifti1Header(start, order, check=False), Nifti1Header(endianness=order)
    for key in ("dim", "datatype", "bitpix", "pixdim", "scl_slope", "scl_inter"):
        new[key] = old[key]
    new["pixdim"] = [1, *np.abs(old["pixdim"][1:])]
    unit = start[_VOX_UNITS].partition(b"\0")[0].decode("latin-1").strip()
    length = mm_per_unit(unit if unit.isprintable() else "", notes)
    new["xyzt_units"] = _NIFTI_UNITS.get(length, _NIFTI_UNITS[1.0])
    if length not in _NIFTI_UNITS:
        new["pixdim"][1:4] *= length
    if not 0 <= float(old["vox_offset"]) < 2**40:
        raise InputError(f"{stream.name} has a damaged data offset. Export the image again.")
    return NiftiOrigin(new, b""), int(old["vox_offset"])


class Analyze(Format):
    name, title, read_suffixes = "analyze", ".hdr/.img", (*_HEADERS, *_DATA)
    is_written = False

    def recognises(self, file_start: FileStart) -> bool:
        header = _beside(file_start.path, _HEADERS) if suffix_among(file_start.path, self.read_suffixes) else None
        return header is not None and _is_header(FileStart.read(header).start)

    def find(self, tree: FileTree, notes: list[str]) -> list[FoundScan]:
        headers = [path for paths in tree.values() for path in paths if suffix_among(path, _HEADERS)]
        return [FoundScan(path) for path in headers if _beside(path, _DATA)]

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        header, data, notes = _beside(path, _HEADERS), _beside(path, _DATA), list[str]()
        if not header or not data:
            raise InputError(f"{path} needs its {'.img' if header else '.hdr'} file beside it. Copy that file too.")
        with header.open("rb") as file:
            stream = byte_stream(file, header)
            is_nifti = version_of(stream.read(0, _HEADER_BYTES), b"i") is not None
            origin, offset = parse_header(stream, notes, is_pair=True) if is_nifti else _as_nifti(stream, notes)
        with ExitStack() as on_fault:
            # Bare voxels may begin like gzip by chance, so here the name decides.
            stream = ByteStream(on_fault.enter_context(data.open("rb")), data, data.suffix.lower() == ".gz")
            source = nifti_source(origin, stream, offset, (header, data), read_options.spacing, notes)
            on_fault.pop_all()
        if not is_nifti:
            source.header = replace(source.header, format=self.name, warnings=(_UNPLACED, *source.header.warnings))
        return source
