"""Files in a zip, gzipped files and deflated ones, each as a plain stream.

One file at a time is unpacked, into memory or an unnamed temporary file. So no name in a zip ever reaches the disk.
"""

import gzip
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.signature import is_directory, is_zip, may_be_dicom
from ctdenoise.formats.tree import GZIP_MAGIC, START_BYTES, FileStart, files_below

_GB = 2**30
MOST_ZIP_BYTES, MOST_FILE_BYTES = 64 * _GB, 8 * _GB
_CHUNK, _MOST_IN_MEMORY = 2**20, 2**22
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_PLAIN = b"1.2.840.10008.1.2.1\0\0\0"
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, struct.error, UnicodeDecodeError)


class FileEntry(NamedTuple):
    file: Path
    member: int | None = None  # of a zip, by position, since names may repeat
    name: str = ""

    @property
    def path(self) -> Path:
        """For messages."""
        return self.file / self.name.lstrip("/")


def _meta_bytes(start: bytes) -> int:
    """Where the file's meta elements, those of group 2, end."""
    position = 132 if start[128:132] == b"DICM" else 0
    while start[position : position + 2] == b"\2\0":
        is_long = start[position + 4 : position + 6] in (b"OB", b"UN", b"UT", b"UR")
        layout = "<8xI" if is_long else "<6xH"
        position += struct.calcsize(layout) + struct.unpack_from(layout, start, position)[0]
    return position


def _plain_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """A deflated file becomes the Explicit VR Little Endian file that it was made from."""
    start = stream.read(_CHUNK)
    if _DEFLATED not in start[:START_BYTES] or _DEFLATED not in start[: (end := _meta_bytes(start))]:
        yield start
        yield from iter(lambda: stream.read(_CHUNK), b"")
        return
    yield start[:end].replace(_DEFLATED, _PLAIN)
    inflater, pending = zlib.decompressobj(-zlib.MAX_WBITS), start[end:]
    while not inflater.eof:
        data = inflater.decompress(pending, _CHUNK)
        if not data and not pending and not inflater.eof:
            raise EOFError("its deflated data has no end")
        yield data
        pending = inflater.unconsumed_tail or stream.read(_CHUNK)


class Unpacker(AbstractContextManager["Unpacker"]):
    """Keeps zips open, and the last file unpacked, so that its frames can be read one by one."""

    def __init__(self) -> None:
        self._zips: dict[Path, zipfile.ZipFile] = {}
        self._last: tuple[FileEntry, IO[bytes]] | None = None

    def _zip(self, path: Path) -> zipfile.ZipFile:
        if path not in self._zips:
            try:
                self._zips[path] = zipfile.ZipFile(path)
            except (*_DAMAGE, NotImplementedError) as fault:
                raise InputError(f"{path} is a truncated or damaged zip ({fault}). Download it again.") from None
        return self._zips[path]

    def entries(self, path: Path) -> Iterator[FileEntry]:
        """What a path stands for: a folder's files, a zip's, those that a DICOMDIR is among, or itself."""
        if path.is_dir() or is_directory(peek := FileStart.read(path)):
            yield from map(FileEntry, files_below(path if path.is_dir() else path.parent))
        elif not is_zip(peek):
            yield FileEntry(path)
        else:
            members = self._zip(path).infolist()
            if (size := sum(member.file_size for member in members)) > MOST_ZIP_BYTES:
                raise InputError(
                    f"{path} would unpack to {size / _GB:.0f} GB, and the limit is {MOST_ZIP_BYTES // _GB} GB. "
                    "If it is sound, unpack it yourself."
                )
            for k, member in sorted(enumerate(members), key=lambda pair: pair[1].filename):
                if not member.is_dir() and not Path(member.filename).name.startswith("._"):
                    yield FileEntry(path, k, member.filename)

    def _packed(self, entry: FileEntry) -> IO[bytes]:
        if entry.member is None:
            return entry.file.open("rb")
        archive = self._zip(entry.file)
        try:
            return archive.open(archive.infolist()[entry.member])
        except RuntimeError:  # zipfile's way to refuse both
            raise InputError(
                f"{entry.path} is encrypted, or packed in a way that is not read. Unpack the zip first."
            ) from None

    def _unpack(self, entry: FileEntry, stream: IO[bytes]) -> IO[bytes]:
        self._forget()
        copy = tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115
        with ExitStack() as on_fault:
            on_fault.enter_context(copy)
            for chunk in _plain_chunks(stream):
                if copy.write(chunk) and copy.tell() > MOST_FILE_BYTES:
                    raise InputError(
                        f"{entry.path} unpacks to more than the limit of {MOST_FILE_BYTES // _GB} GB. "
                        "If it is sound, unpack it yourself."
                    )
            on_fault.pop_all()
        self._last = entry, copy
        return copy

    def _plain(self, entry: FileEntry, closing: ExitStack) -> IO[bytes]:
        if self._last and self._last[0] == entry:
            return self._last[1]
        stream: Any = closing.enter_context(self._packed(entry))
        if is_gzipped := stream.peek(2).startswith(GZIP_MAGIC):
            stream = closing.enter_context(gzip.GzipFile(fileobj=stream))
        try:
            start = stream.read(START_BYTES)
        except _DAMAGE:
            if entry.member is not None or entry.path.name.lower().endswith((".dcm.gz", ".ima.gz")):
                raise
            return closing.enter_context(entry.file.open("rb"))  # some other file, which only begins like gzip
        stream.seek(0)
        is_packed = is_gzipped or entry.member is not None or _DEFLATED in start
        return self._unpack(entry, stream) if is_packed and may_be_dicom(entry.path, start) else stream

    @contextmanager
    def open(self, entry: FileEntry) -> Iterator[IO[bytes]]:
        with ExitStack() as closing:
            try:
                stream = self._plain(entry, closing)
            except (InputError, MemoryError):
                raise
            except Exception as fault:  # each of a zip's codecs has its own, and bzip2's is an OSError with no number
                if isinstance(fault, OSError) and fault.errno:
                    raise
                raise InputError(f"{entry.path} is truncated or damaged ({fault}). Copy it again.") from None
            stream.seek(0)
            yield stream

    def is_unpacked(self, entry: FileEntry) -> bool:
        return self._last is not None and self._last[0] == entry

    def _forget(self) -> None:
        if self._last:
            self._last[1].close()
        self._last = None

    def close(self) -> None:
        self._forget()
        while self._zips:
            self._zips.popitem()[1].close()

    def __exit__(self, *_: object) -> None:
        self.close()
