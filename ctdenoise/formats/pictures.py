"""Grey PNG, JPEG and BMP, as one image or as a folder of numbered slices. Only PNG is written."""

import os
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.errors import SPACING, InputError, MessageOption, ParameterError
from ctdenoise.formats import numbering
from ctdenoise.formats.format import FileTree, Format, FoundScan, ReadOptions, Writer, WriteTarget, suffix_among
from ctdenoise.formats.storage import UINT16, fits_in_type, has_whole_values
from ctdenoise.formats.tree import FileStart, walk
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Array, Header, Matrix, Spacing, Storage, spacing_of, spacing_to_use
from ctdenoise.system.staging import StagedOutputs

_PNG, _JPEG = b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_UINT8 = np.dtype("u1")
_SLICE_MARK = b"Comment\0A slice of a volume that ctdenoise wrote"
_GRID_KEY = "ctdenoise_grid_affine"  # in place of the key for a place, where the image has none
_AFTER_IHDR, _DEPTH_BYTE, _EXIF_ORIENTATION = 33, 24, 274


class _Description(NamedTuple):
    format: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    pixel: tuple[float, float]  # (y, x) in mm; 0 where unknown
    affine: Matrix | None
    is_placed: bool
    is_turned: bool

    @property
    def layout(self) -> str:
        return f"{self.shape[1]} × {self.shape[0]} pixels of {self.dtype}"


@contextmanager
def _as_input_errors(path: Path) -> Iterator[None]:
    try:
        with muted_warnings():
            yield
    except (InputError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as fault:  # each decoder has its own
        raise InputError(f"{path} is truncated or damaged ({str(fault)[:160]}). Export it again.") from None


def _stated_pixel(start: bytes) -> tuple[float, float]:
    """PNG's chunk sCAL, in mm, as ITK reads and writes it. A resolution in dots per inch is meant for printing."""
    with suppress(ValueError):
        at = start.partition(b"IDAT")[0].index(b"sCAL")
        x, y = map(float, start[at + 5 : at + 4 + int.from_bytes(start[at - 4 : at], "big")].split(b"\0"))
        return y, x
    return 0.0, 0.0


def _describe(path: Path) -> _Description:
    from PIL import Image

    with _as_input_errors(path), path.open("rb") as file:
        start = file.read(2**14)
        image = Image.open(file, formats=("PNG", "JPEG", "BMP"))
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} holds several frames. Save them as numbered slices, or as a TIFF stack.")
        is_png, place = start.startswith(_PNG), image.info.get(numbering.PLACE_KEY)
        return _Description(
            str(image.format).lower(),
            (image.height, image.width),
            UINT16 if is_png and start[_DEPTH_BYTE] == 16 else _UINT8,
            _stated_pixel(start if is_png else b""),
            numbering.parse_place(place or image.info.get(_GRID_KEY, "")),
            bool(place),
            "exif" in image.info and image.getexif().get(_EXIF_ORIENTATION, 1) > 1,
        )


def _decode(path: Path) -> Array:
    """Grey that is stored as three equal colours counts as grey. Transparency is ignored."""
    import imagecodecs
    from PIL import Image

    from ctdenoise.formats.jpeg import decode_jpeg, parse_jpeg

    with _as_input_errors(path):
        data = path.read_bytes()
        if data.startswith(_PNG):  # Pillow would keep only 8 bits of a colour
            values = imagecodecs.png_decode(data)
        elif data.startswith(_JPEG):
            values = decode_jpeg(parse_jpeg(data))
        else:
            with Image.open(path) as image:
                values = np.asarray(image.convert("RGB"))
    if values.ndim == 3 and values.shape[2] > 2 and np.any(values[..., 1:3] != values[..., :1]):
        raise InputError(f"{path} is a colour picture. Only grey images are read: save it as grey.")
    return values if values.ndim == 2 else values[..., 0]


class _PictureSource(Source):
    is_slow = True

    def _stored(self, first: int, end: int) -> Array:
        planes = np.empty((end - first, *self.header.shape[1:]), self.header.storage.dtype)
        for plane, path in zip(planes, self.files[first:end], strict=True):
            plane[:] = _decode(path)
        return planes


def _open_pictures(name: Path, paths: tuple[Path, ...], given: Spacing | None) -> Source:
    each, notes = list(map(_describe, paths)), list[str]()
    usual = Counter(about.layout for about in each).most_common(1)[0][0]
    for path, about in zip(paths, each, strict=True):
        if about.layout != usual:
            raise InputError(
                f"{path} has {about.layout}, but its series has {usual}. Remove it, or if the files are separate "
                "images, use `ctdenoise batch`."
            )
    first, places = each[0], [about.affine for about in each if about.affine is not None]
    affine = None if len(places) < len(each) else numbering.affine_through(places) if places[1:] else places[0]
    if affine is None and len(paths) > 1 and not given:
        raise InputError(
            f"The pictures in {name} give no even step from slice to slice. If they are slices, give the voxel size "
            "in mm with ",
            SPACING,
            ". If they are separate images, such as radiographs, use `ctdenoise batch`.",
        )
    shape = len(paths), *first.shape
    check_size(name, *shape[::-1])
    spacing = spacing_to_use((0, *first.pixel) if affine is None else spacing_of(affine), given, shape, name, notes)
    if first.is_turned:
        notes.append("By its Exif data, viewers show the picture mirrored or turned. The pixels are taken as stored.")
    grid = np.eye(4) if affine is None else affine
    grid = grid @ np.diag([*np.divide(spacing, spacing_of(grid))[::-1], 1.0])
    is_placed = first.is_placed and affine is not None
    header = Header(
        shape, spacing, grid, Storage(first.dtype), format=first.format, is_placed=is_placed, warnings=tuple(notes)
    )
    return _PictureSource(header, paths)


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def _is_own_slice(path: Path) -> bool:
    return not path.is_symlink() and path.is_file() and _SLICE_MARK in FileStart.read(path).start


class _PngWriter:
    def __init__(self, target: WriteTarget) -> None:
        self._header, self._path, self._done = target.source.header, target.staged[0], 0
        self._is_folder = not suffix_among(target.name, Png.suffixes)
        if self._is_folder:
            self._path.mkdir(exist_ok=True)

    def _chunks(self) -> bytes:
        header = self._header
        if header.spacing == (1, 1, 1) and not (header.is_placed or self._is_folder):  # which is only assumed
            return b""
        mark = _chunk(b"tEXt", _SLICE_MARK) if self._is_folder else b""
        affine = header.affine.copy()
        affine[:3, 3] += self._done * affine[:3, 2]
        place = f"{numbering.PLACE_KEY if header.is_placed else _GRID_KEY}\0{numbering.place_text(affine)}"
        pixel = f"\1{header.spacing[2]:.9g}\0{header.spacing[1]:.9g}"
        return mark + _chunk(b"tEXt", place.encode()) + _chunk(b"sCAL", pixel.encode())

    def add(self, planes: Array) -> None:
        import imagecodecs

        digits = max(5, len(str(self._header.shape[0])))
        for plane in planes:
            data = bytes(imagecodecs.png_encode(np.ascontiguousarray(plane)))
            path = self._path / f"{self._done + 1:0{digits}d}.png" if self._is_folder else self._path
            path.write_bytes(data[:_AFTER_IHDR] + self._chunks() + data[_AFTER_IHDR:])
            self._done += 1

    def finish(self) -> None:
        """Each file is complete when `add` returns."""


def _pictures_among(paths: list[Path], suffixes: tuple[str, ...] = _SUFFIXES) -> list[Path]:
    return [path for path in paths if suffix_among(path, suffixes) and not path.name.startswith(".")]


class _ReadPicture(Format):
    is_picture, is_written = True, False

    def __init__(self, title: str, suffixes: tuple[str, ...], start: bytes) -> None:
        self.name, self.title, self.read_suffixes, self._start = title.lower(), title, suffixes, start

    def recognises(self, file_start: FileStart) -> bool:
        return not file_start.is_gzipped and file_start.start.startswith(self._start)

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        return _open_pictures(path, (path,), read_options.spacing)

    def find(self, tree: FileTree, notes: list[str]) -> list[FoundScan]:
        return [FoundScan(path) for paths in tree.values() for path in _pictures_among(paths, self.read_suffixes)]


class Png(Format):
    """A folder of JPEG or BMP slices is opened here too, so that its result is a folder of PNG."""

    name, title, suffixes = "png", "PNG", (".png",)
    is_picture = has_folders = True

    def _runs(self, folder: Path) -> dict[str, numbering.Numbered]:
        return numbering.numbered_runs(_pictures_among(next(walk(folder))[1]), Path.is_file)

    def recognises(self, file_start: FileStart) -> bool:
        return not file_start.is_gzipped and file_start.start.startswith(_PNG)

    def recognises_folder(self, folder: Path) -> bool:
        paths = next(walk(folder))[1]
        return len(paths) == len(_pictures_among(paths)) == 1 or bool(self._runs(folder))

    def has_series(self, path: Path) -> bool:
        return path.is_dir()

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        if not path.is_dir():
            return _open_pictures(path, (path,), read_options.spacing)
        if not (runs := self._runs(path)):
            return _open_pictures(path, tuple(next(walk(path))[1]), read_options.spacing)
        run = runs[numbering.pick_run(path, runs, read_options.series)]
        numbering.check_numbers(run)
        return _open_pictures(path, tuple(file for _, file in run), read_options.spacing)

    def find(self, tree: FileTree, notes: list[str]) -> Iterator[FoundScan]:
        """Radiographs are numbered just as slices are, so each file is a scan, unless ctdenoise wrote it as a slice."""
        for folder, paths in tree.items():
            own = _pictures_among(paths, self.suffixes)
            if len(own) > 1 and all(os.access(path, os.R_OK) and _is_own_slice(path) for path in own):
                yield FoundScan(folder)
            else:
                yield from map(FoundScan, own)

    def check(self, path: Path, header: Header, dtype: np.dtype[Any] | None) -> list[str]:
        if header.times > 1:
            raise ParameterError("PNG cannot hold time points. Write NIfTI or TIFF.")
        if header.shape[0] > 1 and suffix_among(path, self.suffixes):
            raise ParameterError(
                f"A PNG file holds one slice, and the image has {header.shape[0]}. Name a folder, and give ",
                MessageOption("format", self.name),
                ". For a picture to look at, give ",
                MessageOption("preview"),
                ".",
            )
        if dtype is not None and dtype not in (_UINT8, UINT16):
            raise ParameterError(f"PNG cannot hold {dtype}. Use uint8 or uint16, or write NIfTI or TIFF.")
        notes = super().check(path, header, dtype)
        if header.is_placed and header.format != self.name:
            notes.append("Other programs will not read the PNG's position, orientation or slice step.")
        return notes

    def storage(self, source: Source, dtype: np.dtype[Any] | None, notes: list[str]) -> Storage:
        own = source.header.storage
        if dtype is not None:
            return Storage(dtype)
        if has_whole_values(own) and fits_in_type(source, UINT16):
            return Storage(_UINT8 if own.dtype == _UINT8 and fits_in_type(source, _UINT8) else UINT16)
        raise ParameterError(
            "PNG holds whole numbers from 0 to 65535, and the image has {} from {:g} to {:g}. ".format(
                "values" if has_whole_values(own) else "fractions", *source.value_range
            ),
            "Write NIfTI or TIFF, or round and clip them with ",
            MessageOption("dtype", "uint16"),
            ".",
        )

    def difference_storage(self, source: Source) -> Storage:
        raise ParameterError("PNG cannot hold the small or negative values of noise. Write it as NIfTI or TIFF.")

    def claim(self, outputs: StagedOutputs, path: Path) -> list[Path]:
        return [outputs.claim(path) if suffix_among(path, self.suffixes) else outputs.claim(path, _is_own_slice)]

    def writer(self, target: WriteTarget) -> Writer:
        return _PngWriter(target)


PICTURE_FORMATS = Png(), _ReadPicture("JPEG", (".jpg", ".jpeg"), _JPEG), _ReadPicture("BMP", (".bmp",), b"BM")
