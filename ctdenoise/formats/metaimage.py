"""MetaImage (.mha, .mhd).

The header is a few lines of text. It is read here because SimpleITK cannot write in slabs and aborts on a path
that is not UTF-8; the tests check both directions against SimpleITK.
"""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.formats.format import Format, ReadOptions, WriteTarget, suffix_among
from ctdenoise.formats.raw import ByteStream, RawSource, RawWriter, data_file, raw_beside
from ctdenoise.formats.tree import FileStart
from ctdenoise.formats.units import known_unit
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Header, Matrix, Spacing, Storage, is_usable_affine, spacing_of, spacing_to_use

# MetaIO's LONG has four bytes on every system. The first name of each type is the one to write.
_TYPES = {
    **{"MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2"},
    **{"MET_INT": "i4", "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4"},
    **{"MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8"},
}
_MOST_HEADER_BYTES = 2**20
_SLOPE, _OFFSET = "ElementToIntensityFunctionSlope", "ElementToIntensityFunctionOffset"
_KEPT = ("DistanceUnits", "Modality", _SLOPE, _OFFSET)


class _MetaImageOrigin(NamedTuple):
    axes: int
    kept: dict[str, str]


def _mm_per_unit(lines: dict[str, str]) -> float:
    return known_unit(lines.get("DistanceUnits", "")) or 1.0


class _MetaImageFields:
    def __init__(self, file: IO[bytes], path: Path) -> None:
        self.path = path
        self.text: dict[str, str] = {}
        while "ElementDataFile" not in self.text:
            line = file.readline(_MOST_HEADER_BYTES)
            if not line or file.tell() > _MOST_HEADER_BYTES:
                raise self.fault("has no ElementDataFile line, so it is not a whole MetaImage header")
            key, _, value = os.fsdecode(line.removeprefix(b"\xef\xbb\xbf")).partition("=")
            self.text[key.strip()] = value.strip()

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}. Export it again as a grey .mha or NIfTI image.")

    def flag(self, *keys: str, default: bool = False) -> bool:
        return next((self.text[key][:1] in ("T", "t", "1") for key in keys if key in self.text), default)

    def numbers(self, default: Any, *keys: str) -> Matrix:
        key = next((key for key in keys if key in self.text), None)
        try:
            values = np.array(self.text[key].split() if key else default, float).reshape(np.shape(default))
        except ValueError:
            values = np.array(np.nan)
        if not np.all(abs(values) < 1e15):
            raise self.fault(f"has {key} = {self.text.get(key or '')!r}, where {np.size(default)} numbers belong")
        return values


def _header(fields: _MetaImageFields, given: Spacing | None) -> tuple[Header, np.dtype[Any]]:
    count = int(fields.numbers(0, "NDims"))
    if count not in (2, 3, 4):
        raise fields.fault(f"has NDims = {count}, not 2, 3 or 4")
    if fields.numbers(1, "ElementNumberOfChannels") != 1:
        raise fields.fault("holds colour or vectors")
    if fields.text.get("ElementType") not in _TYPES or not fields.flag("BinaryData", default=True):
        raise fields.fault(f"holds text or an unknown ElementType ({fields.text.get('ElementType')!r})")
    is_big_endian = fields.flag("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    dtype = np.dtype((">" if is_big_endian else "<") + _TYPES[fields.text["ElementType"]])
    sizes = [int(size) for size in fields.numbers(np.zeros(count), "DimSize")]
    check_size(fields.path, *sizes)
    width, rows, depth, times = (*sizes, 1, 1)[:4]
    shape = depth, rows, width

    # Of two names for one field, MetaIO takes the one that comes first here.
    steps, origin, axes = np.ones(4), np.zeros(4), np.eye(4)
    steps[:count] = fields.numbers(np.zeros(count), "ElementSpacing", "ElementSize")
    origin[:count] = fields.numbers(np.zeros(count), "Origin", "Offset", "Position")
    axes[:count, :count] = fields.numbers(np.eye(count), "TransformMatrix", "Rotation", "Orientation").T
    steps[:3] *= _mm_per_unit(fields.text)
    origin[:3] *= _mm_per_unit(fields.text)
    notes: list[str] = []
    spacing = spacing_to_use(abs(steps[2::-1]), given, shape, fields.path, notes)
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes[:3, :3] * np.copysign(spacing[::-1], steps[:3]), origin[:3]
    if not is_usable_affine(affine):
        raise fields.fault("has a TransformMatrix whose axes are zero or parallel")
    if not np.allclose(spacing_of(affine), spacing, 1e-6, 0):
        spacing = spacing_of(affine)
    if fields.numbers(1, _SLOPE) != 1 or fields.numbers(0, _OFFSET) != 0:
        notes.append("The MetaImage header's ElementToIntensityFunction is not applied, as in ITK.")
    grid = shape, spacing, affine, Storage(dtype.newbyteorder("=")), times
    native = _MetaImageOrigin(count, {key: fields.text[key] for key in _KEPT if key in fields.text})
    return Header(*grid, "mha", (abs(steps[3]) or 1.0, origin[3]), warnings=tuple(notes), native=native), dtype


def _open(path: Path, given: Spacing | None) -> Source:
    with ExitStack() as on_fault:
        file = on_fault.enter_context(path.open("rb"))
        fields = _MetaImageFields(file, path)
        header, dtype = _header(fields, given)
        name, data_path, start = fields.text["ElementDataFile"], path, file.tell()
        if name.upper() != "LOCAL":
            data_path, start = data_file(path, name), 0
            file.close()
            file = on_fault.enter_context(data_path.open("rb"))
        is_deflated, skip = fields.flag("CompressedData"), int(fields.numbers(0, "HeaderSize"))
        if skip > 0:
            start = skip
        elif skip == -1 and not is_deflated:  # the data is the file's tail
            size = header.times * int(np.prod(header.shape)) * dtype.itemsize
            start = max(start, file.seek(0, os.SEEK_END) - size)
        source = RawSource(header, (path, data_path), ByteStream(file, data_path, is_deflated, start), 0, dtype)
        on_fault.pop_all()
    return source


def _header_text(header: Header, storage: Storage, data_name: str, is_difference: bool) -> bytes:
    count, kept = (
        header.native
        if isinstance(header.native, _MetaImageOrigin)
        else _MetaImageOrigin(4 if header.times > 1 else 3, {})
    )
    (time_step, start), unit = header.time_axis, _mm_per_unit(kept)
    lengths = np.linalg.norm(header.affine[:3, :3], axis=0)
    axes = np.eye(4)
    axes[:3, :3] = header.affine[:3, :3] / lengths

    def join(values: Any) -> str:
        return " ".join(f"{value + 0:.17g}" for value in values)

    lines = {
        "ObjectType": "Image",
        "NDims": count,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": join(axes[:count, :count].T.ravel()),
        "Offset": join([*header.affine[:3, 3] / unit, start][:count]),
        "ElementSpacing": join([*lengths / unit, time_step][:count]),
        "DimSize": join([*header.shape[::-1], header.times][:count]),
        **{key: value for key, value in kept.items() if not (is_difference and key == _OFFSET)},
        "ElementType": next(name for name, code in _TYPES.items() if np.dtype(code) == storage.dtype),
        "ElementDataFile": data_name,
    }
    return os.fsencode("".join(f"{key} = {value}\n" for key, value in lines.items()))


class MetaImage(Format):
    name, title, suffixes = "mha", "MetaImage", (".mha", ".mhd")

    def recognises(self, file_start: FileStart) -> bool:
        return not file_start.is_gzipped and file_start.start.startswith((b"ObjectType", b"NDims"))

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        return _open(path, read_options.spacing)

    def data_files(self, path: Path) -> list[Path]:
        return [raw_beside(path)] if suffix_among(path, [".mhd"]) else []

    def writer(self, target: WriteTarget) -> RawWriter:
        is_detached = len(target.staged) > 1
        data_name = raw_beside(target.name).name if is_detached else "LOCAL"
        start = _header_text(target.source.header, target.storage, data_name, target.is_difference)
        if is_detached:
            target.staged[0].write_bytes(start)
        return RawWriter(target.create(-1), b"" if is_detached else start, target.storage.dtype.newbyteorder("<"))
