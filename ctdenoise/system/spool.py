"""An image that is put aside to be read again: in memory, or in a temporary file."""

import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctdenoise.errors import CtdenoiseError, MessageOption
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header, Storage


def _discard(file: IO[bytes] | None) -> None:
    if file:
        with suppress(OSError):  # what could not be written is no longer needed
            file.close()


class Spool(Source):
    """Real values, on the grid of `header`. Put a plane before reading it, and use one thread at a time."""

    def __init__(self, header: Header, dtype: DTypeLike = np.float32, is_on_disk: bool = False) -> None:
        super().__init__(header)
        self._type = np.dtype(dtype)
        # Read and written, not mapped, since mapped pages count as this process's memory.
        self._file = tempfile.TemporaryFile() if is_on_disk else None  # noqa: SIM115
        self._close_file = weakref.finalize(self, _discard, self._file)
        self._held = None if is_on_disk else np.empty((self.planes, *header.shape[1:]), dtype)

    @property
    def _encoding(self) -> Storage:
        return Storage(self._type)

    def _position(self, plane: int, row: int = 0) -> int:
        return (plane * self.header.shape[1] + row) * self.header.shape[2] * self._type.itemsize

    def put(self, first: int, planes: NDArray[Any], row: int = 0) -> None:
        """From the plane `first` on: whole planes, or some of their rows from `row` on."""
        if self._held is not None:
            self._held[first : first + len(planes), row : row + planes.shape[1]] = planes
            return
        assert self._file
        try:
            for z, plane in enumerate(planes, first):
                self._file.seek(self._position(z, row))
                self._file.write(np.ascontiguousarray(plane, self._type).data)
            self._file.flush()
        except OSError as fault:
            raise CtdenoiseError(
                f"The image does not fit in memory, and putting it aside in {tempfile.gettempdir()} failed: "
                f"{fault.strerror}. Set TMPDIR to a folder with room, or allow more with ",
                MessageOption("max_memory"),
                ".",
            ) from None

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        assert self._file
        planes = np.empty((end - first, *self.header.shape[1:]), self._type)
        self._file.seek(self._position(first))
        self._file.readinto(planes.data.cast("B"))
        return planes

    def close(self) -> None:
        super().close()
        self._close_file()


MakeSpool = Callable[[Header], Spool]
