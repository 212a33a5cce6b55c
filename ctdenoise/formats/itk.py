"""Volumes that are only read, through SimpleITK: MINC, MRC, VTK and GIPL.

SimpleITK fills a truncated file in silence, leaves MINC in its own frame and MRC in its own unit, and aborts on a path
that is not UTF-8. All that is mended here.
"""

import gzip
import io
import locale
import math
import os
import re
import tempfile
import threading
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.errors import SPACING, InputError
from ctdenoise.formats.format import FileTree, Format, FoundScan, ReadOptions, suffix_among
from ctdenoise.formats.tree import FileStart
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import ArraySource, Source, check_size
from ctdenoise.image.volume import Array, Header, Matrix, Spacing, Storage, Volume, is_usable_affine, spacing_of

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_ANGSTROM = 1e-7
_lock = threading.Lock()  # the MINC library is not made for threads


@contextmanager
def _as_input_errors(path: Path, title: str) -> Iterator[None]:
    try:
        with muted_warnings():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as fault:  # each library has its own
        cause = re.sub(r".*\(0x\w+\): ", "", " ".join(str(fault).strip().splitlines()[-1:]))[:160]
        raise InputError(f"{path} cannot be read as {title} ({cause}). Export it again.") from None


def _affine_of(image: Any) -> Matrix:
    count, affine = image.GetDimension(), np.eye(4)
    affine[:count, :count] = np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing()
    affine[:count, 3] = image.GetOrigin()
    return affine


class _ItkFormat(Format):
    is_written = False
    image_io: str
    unit = 1.0  # in mm

    def find(self, tree: FileTree, notes: list[str]) -> list[FoundScan]:
        return [FoundScan(path) for paths in tree.values() for path in paths if suffix_among(path, self.read_suffixes)]

    @contextmanager
    def reader(self, path: Path) -> Iterator[Any]:
        """With the header read."""
        import SimpleITK

        with _lock, _as_input_errors(path, self.title), ExitStack() as cleanup:
            cleanup.callback(locale.setlocale, locale.LC_ALL, locale.setlocale(locale.LC_ALL))  # VTK's reader resets it
            reader, name = SimpleITK.ImageFileReader(), path
            suffix = self.read_suffixes[-1 if FileStart.read(path).is_gzipped else 0]
            if not (str(path).isascii() and path.name.endswith(suffix)):
                name = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), f"image{suffix}")
                name.symlink_to(os.path.abspath(path))
            reader.SetImageIO(self.image_io)
            reader.SetFileName(str(name))
            reader.ReadImageInformation()
            check_size(path, *reader.GetSize())
            yield reader

    def header(self, path: Path, shape: tuple[int, ...], affine: Matrix, dtype: Any, given: Spacing | None) -> Header:
        """`shape` is (t, z, y, x)."""
        if not is_usable_affine(affine):
            if not given:
                raise InputError(f"{path} does not give its voxel size. Give it in mm with ", SPACING, ".")
            affine = np.eye(4)
        spacing = given or spacing_of(affine)
        affine = affine @ np.diag([*np.divide(spacing, spacing_of(affine))[::-1], 1.0])
        times, depth, rows, width = shape
        return Header((depth, rows, width), spacing, affine, Storage(np.dtype(dtype)), times, self.name)


class _Minc(_ItkFormat):
    name, title, read_suffixes, image_io = "minc", "MINC", (".mnc", ".mnc.gz"), "MINCImageIO"

    def recognises(self, file_start: FileStart) -> bool:
        is_named = bool(suffix_among(file_start.path, self.read_suffixes))
        return is_named and file_start.start.startswith((b"CDF", b"\x89HDF"))

    def _load(self, path: Path) -> tuple[Array, Matrix]:
        """(t, z, y, x), and the place in MINC's frame."""
        start = FileStart.read(path)
        if start.start.startswith(b"CDF"):  # version 1, which SimpleITK does not read
            from nibabel import FileHolder, Minc1Image

            with _as_input_errors(path, self.title), gzip.open(path) if start.is_gzipped else path.open("rb") as file:
                old = Minc1Image.from_file_map({"image": FileHolder(fileobj=io.BytesIO(file.read()))})
                values = np.asarray(old.dataobj, np.float32)
                return values.reshape(-1, *values.shape[-3:]), old.affine[:, [2, 1, 0, 3]]
        if start.is_gzipped:
            raise InputError(f"{path} is MINC 2 in a gzip file, which is not read. Unpack it first.")
        import SimpleITK

        with self.reader(path) as reader:
            image = reader.Execute()
        if (times := image.GetNumberOfComponentsPerPixel()) > 1 and not image.HasMetaDataKey("tstep"):
            raise InputError(f"{path} holds {times} values in each voxel. Only grey images are read.")
        values = SimpleITK.GetArrayFromImage(image).reshape(-1, *image.GetSize()[1::-1], times)
        return np.moveaxis(values, 3, 0), _affine_of(image)

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        values, affine = self._load(path)
        header = self.header(path, values.shape, _RAS_TO_LPS @ affine, values.dtype, read_options.spacing)
        source = ArraySource(Volume(values, header))
        source.files = (path,)
        return source


class _PlainFormat(_ItkFormat):
    """A header, and then the bare voxels."""

    has_slabs = True  # SimpleITK reads a part without reading the whole

    @abstractmethod
    def data_start(self, start: bytes, path: Path) -> int: ...

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        import SimpleITK

        start = FileStart.read(path)
        with self.reader(path) as reader:
            if reader.GetNumberOfComponents() > 1 or reader.GetDimension() > 3:
                raise InputError(
                    f"{path} holds colour, vectors or time points. Only grey {self.title} volumes are read."
                )
            dtype = SimpleITK.GetArrayFromImage(SimpleITK.Image([1, 1], reader.GetPixelID())).dtype
            shape, affine = (1, 1, *reader.GetSize()[::-1])[-3:], _affine_of(reader)
            with gzip.open(path) if start.is_gzipped else path.open("rb") as file:
                held = file.seek(0, os.SEEK_END) - self.data_start(start.start, path)
        if held < (needed := math.prod(shape) * dtype.itemsize):
            raise InputError(f"{path} is truncated: it holds {held} of {needed} bytes of voxels. Copy it again.")
        affine[:3] *= self.unit
        note = f"{self.title} gives no orientation, so the voxels are taken as stored. Check left and right."
        header = self.header(path, (1, *shape), affine, dtype, read_options.spacing)
        return _PlainSource(replace(header, warnings=(note,)), path, self)


class _PlainSource(Source):
    def __init__(self, header: Header, path: Path, format: _PlainFormat) -> None:
        super().__init__(header, (path,))
        self._format = format
        if not format.has_slabs:
            self.keep_in_memory()

    def _stored(self, first: int, end: int) -> Array:
        import SimpleITK

        with self._format.reader(self.files[0]) as reader:
            if end - first < self.planes:
                reader.SetExtractIndex([0, 0, first])
                reader.SetExtractSize([*reader.GetSize()[:2], end - first])
            return np.reshape(SimpleITK.GetArrayFromImage(reader.Execute()), (-1, *self.header.shape[1:]))


class _Mrc(_PlainFormat):
    name, title, read_suffixes, image_io, unit = "mrc", "MRC", (".mrc",), "MRCImageIO", _MM_PER_ANGSTROM

    def recognises(self, file_start: FileStart) -> bool:
        return file_start.start[208:212] == b"MAP " and not file_start.is_gzipped

    def data_start(self, start: bytes, path: Path) -> int:
        is_big_endian = start[212] == 0x11
        return 1024 + int.from_bytes(start[92:96], "big" if is_big_endian else "little")


class _Vtk(_PlainFormat):
    name, title, read_suffixes, image_io = "vtk", "VTK", (".vtk",), "VTKImageIO"

    def recognises(self, file_start: FileStart) -> bool:
        start = file_start.start.upper()
        return start.startswith(b"# VTK") and b"STRUCTURED_POINTS" in start and not file_start.is_gzipped

    def find(self, tree: FileTree, notes: list[str]) -> list[FoundScan]:
        """Most such files are meshes."""
        found = super().find(tree, notes)
        return [
            scan for scan in found if not os.access(scan.path, os.R_OK) or self.recognises(FileStart.read(scan.path))
        ]

    def data_start(self, start: bytes, path: Path) -> int:
        if not (found := re.search(rb"(?is)\nBINARY\s.*?SCALARS[^\n]*\n(LOOKUP_TABLE[^\n]*\n)?", start)):
            raise InputError(f"{path} holds its voxels as text, which is not read. Save it as binary VTK or as NRRD.")
        return found.end()


class _Gipl(_PlainFormat):
    name, title, read_suffixes, image_io, has_slabs = "gipl", "GIPL", (".gipl", ".gipl.gz"), "GiplImageIO", False

    def recognises(self, file_start: FileStart) -> bool:
        return file_start.start[252:256] in (b"\xef\xff\xe9\xb0", b"\x2a\xe3\x89\xb8")

    def data_start(self, start: bytes, path: Path) -> int:
        return 256


ITK_FORMATS = _Minc(), _Mrc(), _Vtk(), _Gipl()
