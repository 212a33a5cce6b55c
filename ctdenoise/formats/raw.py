"""Voxels that follow each other in a file, plain or deflated."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from ctdenoise.errors import InputError
from ctdenoise.formats.tree import GZIP_MAGIC
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header

_CHUNK = 2**20
_BEST_DEFLATE_RATIO = 1032


def raw_beside(header: Path) -> Path:
    """The data file of a text header. ITK takes % for a pattern, and cannot keep a line end or a leading space."""
    name = re.sub(r"^ |[%\x00-\x1f]", lambda found: f"_{ord(found[0]):02X}", header.with_suffix(".raw").name)
    return header.with_name(name)


def data_file(header: Path, name: str) -> Path:
    """The file that a text header names."""
    if not os.path.isfile(header.parent / name):
        raise InputError(
            f"{header} names the data file {name!r}, which is not beside it. Copy that file too. "
            "Data in a list of several files is not read."
        )
    return header.parent / name


class ByteStream:
    """Reads at any position. A deflated stream starts again to go back."""

    def __init__(self, file: IO[bytes], name: object, is_deflated: bool, start: int = 0) -> None:
        self.file, self.name, self.is_deflated, self._start = file, name, is_deflated, start
        self.most_bytes = (file.seek(0, os.SEEK_END) - start) * (_BEST_DEFLATE_RATIO if is_deflated else 1)
        self._rewind()

    def _rewind(self) -> None:
        self.file.seek(self._start)
        self._window = 31 if self.file.read(2) == GZIP_MAGIC else 15
        self.file.seek(self._start)
        self._inflater, self._position = isal_zlib.decompressobj(self._window), 0

    def _inflate(self, most: int) -> bytes:
        """Empty only at the stream's proper end, where its checksum has been checked."""
        while True:
            if self._inflater.eof:
                pending = self._inflater.unused_data + self.file.read(2)
                if not pending.startswith(GZIP_MAGIC):
                    return b""
                self._inflater = isal_zlib.decompressobj(self._window)
            else:
                pending = self._inflater.unconsumed_tail or self.file.read(_CHUNK // 4)
            try:
                data = self._inflater.decompress(pending, most)
            except isal_zlib.error as fault:  # type: ignore[misc]
                raise InputError(f"{self.name} has damaged compressed data ({fault}). Copy it again.") from None
            self._position += len(data)
            if data:
                return data
            if not pending and not self._inflater.eof:
                raise self.truncated()

    def truncated(self) -> InputError:
        return InputError(f"{self.name} is truncated: it holds less data than its header says. Copy it again.")

    def read_into(self, position: int, target: memoryview) -> int:
        if not self.is_deflated:
            self.file.seek(self._start + position)
            return int(self.file.readinto(target))  # type: ignore[attr-defined]
        if position < self._position:
            self._rewind()
        while self._position < position and self._inflate(min(_CHUNK, position - self._position)):
            pass
        done = 0
        while done < len(target) and (data := self._inflate(min(_CHUNK, len(target) - done))):
            target[done : done + len(data)] = data
            done += len(data)
        return done

    def read(self, position: int, count: int) -> bytes:
        target = memoryview(bytearray(count))
        return bytes(target[: self.read_into(position, target)])

    def verify_rest(self) -> None:
        while self.is_deflated and self._inflate(_CHUNK):
            pass

    def length(self) -> int:
        """A deflated stream must be read to its end for this."""
        self.verify_rest()
        return self._position if self.is_deflated else self.most_bytes


class RawSource(Source):
    def __init__(
        self, header: Header, files: tuple[Path, ...], stream: ByteStream, offset: int, dtype: np.dtype[Any]
    ) -> None:
        """`dtype` has the file's byte order."""
        super().__init__(header, files)
        self._stream, self._offset, self._dtype = stream, offset, dtype
        self.is_sequential = self.is_slow = stream.is_deflated
        if offset + self.stored_bytes > stream.most_bytes:
            raise stream.truncated()
        surplus = 0 if stream.is_deflated else stream.most_bytes - offset - self.stored_bytes
        if surplus >= max(512, self.stored_bytes // self.planes):
            note = f"The file holds {surplus} bytes more than its header describes. Check its size and type."
            self.header = replace(header, warnings=(*header.warnings, note))

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        planes = np.empty((end - first, *self.header.shape[1:]), self._dtype.newbyteorder("="))
        if self._stream.read_into(self._offset + first * planes[0].nbytes, planes.data.cast("B")) < planes.nbytes:
            raise self._stream.truncated()
        if end == self.planes:
            self._stream.verify_rest()
        return planes if self._dtype.isnative else planes.byteswap(inplace=True)

    def close(self) -> None:
        super().close()
        self._stream.file.close()


class RawWriter:
    def __init__(self, file: IO[bytes], start: bytes, dtype: np.dtype[Any], gzip: bool = False) -> None:
        self._file, self._dtype = file, dtype
        self._deflater = isal_zlib.compressobj(1, wbits=31) if gzip else None
        self._write(start)

    def _write(self, data: bytes | memoryview) -> None:
        self._file.write(self._deflater.compress(data) if self._deflater else data)

    def add(self, planes: NDArray[Any]) -> None:
        # A plane at a time, so that the compressed bytes do not depend on the slabs either.
        for plane in planes:
            self._write(np.ascontiguousarray(plane, self._dtype).data.cast("B"))

    def finish(self) -> None:
        if self._deflater:
            self._file.write(self._deflater.flush())
        self._file.flush()
