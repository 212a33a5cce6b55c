"""NRRD (.nrrd, .nhdr), and 3D Slicer's segmentations. pynrrd parses the header; the voxels pass as bytes."""

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.formats.format import FileTree, Format, FoundScan, ReadOptions, WriteTarget, suffix_among
from ctdenoise.formats.labels import Label, LabelLayer, Layers, SingleLayerSource
from ctdenoise.formats.raw import ByteStream, RawSource, RawWriter, data_file, raw_beside
from ctdenoise.formats.segments import LabelMask, pick_segment
from ctdenoise.formats.tree import FileStart
from ctdenoise.formats.units import mm_per_unit
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Header, Matrix, Spacing, Storage, is_usable_affine, spacing_of, spacing_to_use

_C_NAMES = {
    "int8": ("signed char",),
    "uint8": ("uchar", "unsigned char"),
    "int16": ("short", "short int", "signed short", "signed short int"),
    "uint16": ("ushort", "unsigned short", "unsigned short int"),
    "int32": ("int", "signed int"),
    "uint32": ("uint", "unsigned int"),
    "int64": ("longlong", "long long", "long long int", "signed long long", "signed long long int"),
    "uint64": ("ulonglong", "unsigned long long", "unsigned long long int"),
}
_TYPES = {name: np.dtype(kind) for kind, names in _C_NAMES.items() for name in (kind, f"{kind}_t", *names)}
_TYPES |= {"float": np.dtype("f4"), "double": np.dtype("f8")}
# Any other space is taken as it is, as in ITK.
_TO_LPS = dict.fromkeys(("rightanteriorsuperior", "ras", "rast"), (-1, -1, 1))
_TO_LPS |= dict.fromkeys(("leftanteriorsuperior", "las", "last"), (1, -1, 1))
_SPATIAL_KINDS = ("domain", "space", "???", "none")
# These describe the source's bytes or values, not the new ones.
_STALE = re.compile(rb"(type|encoding|endian|data file|(line|byte) skip|(old )?m(in|ax)|number): ")
_VECTOR_FIELDS = (b"space directions", b"space origin", b"measurement frame")
_TWO_WORDS = re.compile(rb"^(axis|block|byte|data|line|measurement|old|sample|space) ?(?=.)")
_MOST_HEADER_BYTES, _MOST_HEADER_LINES = 2**24, 2**16


def _in_usual_spelling(line: bytes) -> bytes:
    """For pynrrd. In NRRD a field's name may have any letter case or lack its blank, and a vector may hold blanks."""
    name, mark, value = line.partition(b": ")
    name = _TWO_WORDS.sub(rb"\1 ", name.strip().lower())
    if name in _VECTOR_FIELDS:
        value = re.sub(rb"(\)|none)(?=.)", rb"\1 ", b"".join(value.lower().split()))
    return (b"centerings" if name == b"centers" else name) + mark + value


class _NrrdOrigin(NamedTuple):
    layout: list[bytes]  # the lines about the grid; empty when they no longer hold
    extras: list[bytes]  # the key:=value lines
    is_gzipped: bool


class _NrrdFields:
    def __init__(self, file: IO[bytes], path: Path) -> None:
        from nrrd import read_header

        self.path, self.lines, self.extras = path, list[bytes](), list[bytes]()
        magic = file.readline(16)
        if not magic.startswith(b"NRRD000"):
            raise self.fault("does not begin as a NRRD file does")
        for count, line in enumerate(iter(lambda: file.readline(_MOST_HEADER_BYTES).rstrip(b"\r\n"), b"")):
            if count > _MOST_HEADER_LINES or file.tell() > _MOST_HEADER_BYTES:
                raise self.fault("has a header with no end")
            if line.startswith(b"#"):
                continue
            if b":=" in line.partition(b": ")[0]:
                self.extras.append(line)
            else:
                self.lines.append(_in_usual_spelling(line))
        # pynrrd drops all that is not ASCII, which names of files, units and segments may need.
        self.text = dict(self._split(line, b": ") for line in self.lines)
        self.keys = dict(self._split(line, b":=") for line in self.extras)
        try:
            with muted_warnings():
                self._parsed = read_header([magic, *self.lines])
        except Exception as fault:  # pynrrd raises many kinds
            raise self.fault(f"has a malformed NRRD header ({fault})") from None

    @staticmethod
    def _split(line: bytes, mark: bytes) -> tuple[str, str]:
        key, _, value = line.partition(mark)
        return os.fsdecode(key), os.fsdecode(value).strip()

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}. Save it again as a grey NRRD, raw or gzip, in 3D Slicer for instance.")

    def words(self, key: str, count: int) -> list[str]:
        return [*(word.strip('"') for word in self.text.get(key, "").split()), *[""] * count][:count]

    def numbers(self, key: str, default: Any) -> Matrix:
        """NaN stands for none."""
        try:
            return np.array(self._parsed.get(key, default), float).reshape(np.shape(default))
        except (TypeError, ValueError):
            raise self.fault(f"has a malformed {key!r} line") from None

    @property
    def sizes(self) -> list[int]:
        count = int(self.numbers("dimension", 0))
        if count not in (2, 3, 4):
            raise self.fault(f"has {count} dimensions, not 2, 3 or 4")
        return [int(size) for size in self.numbers("sizes", np.zeros(count))]

    @property
    def directions(self) -> Matrix | None:
        """One row for each axis."""
        if "space directions" not in self._parsed:
            return None
        rows = np.array(self._parsed["space directions"], float)
        if rows.ndim != 2 or len(rows) != len(self.sizes) or not 2 <= rows.shape[1] <= 4:
            raise self.fault("has a malformed 'space directions' line")
        return rows

    @property
    def spatial_axes(self) -> list[int]:
        kinds, directions = self.words("kinds", len(self.sizes)), self.directions
        if directions is not None:
            return [k for k, row in enumerate(directions) if not np.isnan(row).all()][:3]
        return [k for k, kind in enumerate(kinds) if kind.lower() in ("", *_SPATIAL_KINDS)][:3]

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype, order = _TYPES.get(self.text.get("type", "").lower()), self.text.get("endian", "").lower()
        if dtype is None or (dtype.itemsize > 1 and order not in ("little", "big")):
            raise self.fault(f"has the type {self.text.get('type')!r} and the byte order {order!r}, which are not read")
        return dtype.newbyteorder(">" if order == "big" else "<")

    @property
    def is_gzipped(self) -> bool:
        if (encoding := self.text.get("encoding", "").lower()) not in ("raw", "gzip", "gz"):
            raise self.fault(f"has the encoding {encoding!r}, which is not read")
        return encoding != "raw"


def _stated_grid(fields: _NrrdFields, axes: list[int], notes: list[str]) -> Matrix:
    """The affine in mm, with a column of zeros for an axis whose step is not given."""
    affine, count, directions = np.diag([0.0, 0.0, 0.0, 1.0]), len(fields.sizes), fields.directions
    if directions is None:
        units = np.array([mm_per_unit(unit, notes) for unit in fields.words("units", count)])
        steps = np.nan_to_num(fields.numbers("spacings", np.zeros(count))) * units
        starts = fields.numbers("axis mins", np.full(count, np.nan)) * units
        is_node = np.array([word.lower() == "node" for word in fields.words("centerings", count)])
        for k, axis in enumerate(axes):
            affine[k, k], affine[k, 3] = steps[axis], np.nan_to_num(starts[axis] + steps[axis] / 2 * ~is_node[axis])
        return affine
    size = min(directions.shape[1], 3)
    affine[:size, : len(axes)] = directions[axes, :size].T
    affine[:size, 3] = np.nan_to_num(fields.numbers("space origin", np.zeros(directions.shape[1])))[:size]
    signs = _TO_LPS.get(re.sub(r"[-_ ]|time$", "", fields.text.get("space", "").lower()), (1, 1, 1))
    affine[:3] *= np.multiply(signs, [mm_per_unit(unit, notes) for unit in fields.words("space units", 3)])[:, None]
    return affine


def _time_axis(fields: _NrrdFields) -> tuple[float, float]:
    count, directions = len(fields.sizes), fields.directions
    if directions is not None and directions.shape == (4, 4):
        step, first = directions[3, 3], fields.numbers("space origin", np.zeros(4))[3]
    else:
        step, first = fields.numbers("spacings", np.ones(count))[-1], 0.0
    return (float(step), float(first)) if count == 4 and 0 < step < 1e12 and abs(first) < 1e12 else (1.0, 0.0)


def _header(fields: _NrrdFields, given: Spacing | None) -> Header:
    """An axis before the spatial ones, such as a segmentation's layers, is left to the caller."""
    sizes, axes, notes = fields.sizes, fields.spatial_axes, list[str]()
    check_size(fields.path, *sizes)
    if len(axes) < 2 or axes != list(range(axes[0], axes[0] + len(axes))):
        raise fields.fault("does not have two or three spatial axes in a row")
    later = range(axes[-1] + 1, len(sizes))
    if any(fields.words("kinds", 4)[k].lower() not in ("", "list", "time", *_SPATIAL_KINDS) for k in later):
        raise fields.fault("holds colour or vectors")
    width, rows, depth = (*(sizes[axis] for axis in axes), 1)[:3]
    shape, affine = (depth, rows, width), _stated_grid(fields, axes, notes)
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    is_stated = lengths > 0
    units = np.where(is_stated, affine[:3, :3] / np.where(is_stated, lengths, 1), np.eye(3))
    if not is_stated[2]:
        units[:, 2] = np.cross(units[:, 0], units[:, 1])
    affine[:3, :3] = units
    if not is_usable_affine(affine):
        raise fields.fault("has space directions that are parallel or not numbers")
    slant = np.array(spacing_of(affine))  # less than 1 in z under shear
    spacing = spacing_to_use(lengths[::-1] * slant, given, shape, fields.path, notes)
    affine[:3, :3] = units * (spacing / slant)[::-1]
    layout = [] if given else [line for line in fields.lines if not _STALE.match(line)]
    return Header(
        *(shape, spacing, affine, Storage(fields.dtype.newbyteorder("="))),
        times=int(np.prod([sizes[k] for k in later])),
        format=Nrrd.name,
        time_axis=_time_axis(fields),
        is_placed=fields.directions is not None,
        warnings=tuple(dict.fromkeys(notes)),
        native=_NrrdOrigin(layout, fields.extras, fields.is_gzipped),
    )


def _open(path: Path, given: Spacing | None, has_layers: bool = False) -> Source:
    """With `has_layers`, each row holds the layers of its voxels side by side."""
    with ExitStack() as on_fault:
        file = on_fault.enter_context(path.open("rb"))
        fields = _NrrdFields(file, path)
        header, data_path = _header(fields, given), path
        layers = int(np.prod(fields.sizes[: fields.spatial_axes[0]]))
        if layers > 1 and not has_layers:
            raise fields.fault(f"holds {layers} values in each voxel: colour, vectors, layers or a sequence")
        header = replace(header, shape=(*header.shape[:2], header.shape[2] * layers))
        if "data file" in fields.text:
            data_path = data_file(path, fields.text["data file"])
            file.close()
            file = on_fault.enter_context(data_path.open("rb"))
        lines, skip = (int(fields.numbers(key, 0)) for key in ("line skip", "byte skip"))
        if not all(file.readline(_MOST_HEADER_BYTES) for _ in range(lines)) or skip < -1:
            raise fields.fault("has a line skip or a byte skip that does not fit its data")
        stream = ByteStream(file, data_path, fields.is_gzipped, file.tell())
        if skip == -1:  # the data is the file's tail
            skip = max(0, stream.length() - int(np.prod(fields.sizes)) * fields.dtype.itemsize)
        source = RawSource(header, (path, data_path), stream, skip, fields.dtype)
        on_fault.pop_all()
    return source


def _segments(fields: _NrrdFields) -> list[tuple[str, int, int]]:
    """The name, layer and label of each. Old files have a layer for each segment, and do not say so."""
    found: list[tuple[str, int, int]] = []
    is_layered = fields.spatial_axes[:1] != [0]
    while f"Segment{len(found)}_ID" in fields.keys or f"Segment{len(found)}_Name" in fields.keys:
        start = f"Segment{len(found)}_"
        try:
            layer = int(fields.keys.get(f"{start}Layer", len(found) if is_layered else 0))
            label = int(fields.keys.get(f"{start}LabelValue", 1))
        except ValueError:
            layer = label = -1
        if not 0 <= layer < (fields.sizes[0] if is_layered else 1):
            raise fields.fault(f"has a malformed {start}Layer or {start}LabelValue")
        found.append((fields.keys.get(f"{start}Name", ""), layer, label))
    return found


def _numbers(segments: list[tuple[str, int, int]]) -> list[int]:
    """Their labels, unless layers repeat those."""
    labels = [label for _, _, label in segments]
    return labels if len(set(labels)) == len(labels) else list(range(1, len(labels) + 1))


def _layers(fields: _NrrdFields, given: Spacing | None) -> Layers:
    segments, count = _segments(fields), int(np.prod(fields.sizes[: fields.spatial_axes[0]]))
    numbered = list(zip(_numbers(segments), segments, strict=True))
    with _open(fields.path, given, has_layers=True) as whole:
        for layer in sorted({own for _, own, _ in segments}):
            labels = {value: Label(number, name) for number, (name, own, value) in numbered if own == layer}
            yield LabelLayer(SingleLayerSource(whole, layer, count), labels)


def _layout(header: Header) -> list[bytes]:
    def vector(values: Any) -> str:
        return "(" + ",".join(f"{value + 0:.17g}" for value in values) + ")"

    count = 4 if header.times > 1 else 3
    axes = np.diag([0, 0, 0, header.time_axis[0]])
    axes[:3, :3] = header.affine[:3, :3]
    lines = [f"dimension: {count}", "sizes: " + " ".join(map(str, [*header.shape[::-1], header.times][:count]))]
    if header.is_placed:
        lines += [
            "space: left-posterior-superior" + ("-time" if count == 4 else ""),
            "space directions: " + " ".join(map(vector, axes[:count, :count].T)),
            "space origin: " + vector([*header.affine[:3, 3], header.time_axis[1]][:count]),
        ]
    else:
        lines.append("spacings: " + " ".join(f"{step:.17g}" for step in np.diag(axes)[:count]))
    return [line.encode() for line in (*lines, "kinds:" + " domain" * count)]


def _data_name(path: Path) -> Path:
    """Always gzipped, so that it is never the .raw of an .mhd with the same stem."""
    return raw_beside(path).with_suffix(".raw.gz")


class Nrrd(Format):
    name, title, suffixes = "nrrd", "NRRD", (".nrrd", ".nhdr")

    def recognises(self, file_start: FileStart) -> bool:
        return not file_start.is_gzipped and file_start.start.startswith(b"NRRD000")

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        return _open(path, read_options.spacing)

    def open_segment(self, path: Path, read_options: ReadOptions, grid: Header) -> Source | None:
        with path.open("rb") as file:
            fields = _NrrdFields(file, path)
        if not (segments := _segments(fields)):
            return None
        numbers = _numbers(segments)
        names = {number: name for number, (name, _, _) in zip(numbers, segments, strict=True)}
        _, layer, label = segments[numbers.index(pick_segment(path, names, read_options.segment))]
        layers = int(np.prod(fields.sizes[: fields.spatial_axes[0]]))
        return LabelMask(_open(path, read_options.spacing, has_layers=True), label, layer, layers)

    def open_labels(self, path: Path, read_options: ReadOptions, grid: Header, notes: list[str]) -> Layers | None:
        with path.open("rb") as file:
            fields = _NrrdFields(file, path)
        return _layers(fields, read_options.spacing) if _segments(fields) else None

    def find(self, tree: FileTree, notes: list[str]) -> list[FoundScan]:
        return [found for found in super().find(tree, notes) if not suffix_among(found.path, [".seg.nrrd"])]

    def data_files(self, path: Path) -> list[Path]:
        return [_data_name(path)] if suffix_among(path, [".nhdr"]) else []

    def writer(self, target: WriteTarget) -> RawWriter:
        header, dtype, is_detached = target.source.header, target.storage.dtype, len(target.staged) > 1
        origin = header.native if isinstance(header.native, _NrrdOrigin) else _NrrdOrigin([], [], False)
        is_gzipped = origin.is_gzipped or is_detached
        lines = [
            b"NRRD0005",
            b"type: " + next(name for name, known in _TYPES.items() if known == dtype).encode(),
            *(origin.layout or _layout(header)),
            b"endian: little",
            b"encoding: gzip" if is_gzipped else b"encoding: raw",
            *(() if target.is_difference else origin.extras),
            b"data file: " + os.fsencode(_data_name(target.name).name) if is_detached else b"",
        ]
        file = target.create()
        file.write(b"\n".join(lines) + b"\n")
        return RawWriter(target.create(1) if is_detached else file, b"", dtype.newbyteorder("<"), is_gzipped)
