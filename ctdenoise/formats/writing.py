"""Write an image of any format, a slab at a time."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ctdenoise.errors import CtdenoiseError, CtdenoiseWarning, InputError, ParameterError
from ctdenoise.formats.derived import Derived
from ctdenoise.formats.names import image_suffix, output_format, raw_beside
from ctdenoise.formats.raw import RawWriter
from ctdenoise.formats.storage import choose_storage, difference_storage, encode, step_off_padding
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Volume
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.staging import Outputs


class _Writer(Protocol):
    def add(self, planes: NDArray[Any]) -> None: ...

    def finish(self) -> None: ...


class ImageOutput:
    """An output on the grid of `source`. Making one runs every check; `open` starts the writing."""

    def __init__(
        self,
        outputs: Outputs,
        name: PathLike,
        source: Source,
        format: str | None = None,
        dtype: Any = None,
        is_difference: bool = False,
    ) -> None:
        """A difference, such as a residual, has small signed values that the input's own type may not hold."""
        self.path, self._source, self._is_difference = Path(name), source, is_difference
        self.format = output_format(self.path, format)
        self.warnings = self._check_fit()
        self._data_name = raw_beside(self.path) if image_suffix(self.path) == ".mhd" else None
        if str(self.path) == STREAM:
            if sys.stdout.isatty():
                raise ParameterError("The output is '-', which is a terminal. Pipe it somewhere, or name a file.")
        elif self.format == "dicom":
            from ctdenoise.formats.dicom.identity import is_ours

            self._staged = outputs.claim(self.path, is_ours)
        else:
            self._staged = outputs.claim(self.path)
            self._staged_data = outputs.claim(self._data_name) if self._data_name else self._staged
        self.storage = (
            difference_storage(source, self.format) if is_difference else choose_storage(source, self.format, dtype)
        )
        is_narrowed = source.header.storage.dtype.itemsize > 2 >= self.storage.dtype.itemsize
        if self.format == "dicom" and not is_difference and dtype is None and is_narrowed:
            self.warnings.append(f"DICOM holds 16-bit integers: values are in steps of {self.storage.slope:g}.")
        self._done = self._clipped = 0

    def _check_fit(self) -> list[str]:
        header, notes = self._source.header, []
        if self.format == "dicom":
            if header.times > 1:
                raise ParameterError("A 4-D image cannot be written as DICOM. Write NIfTI or MHA.")
            x, y = self._source.header.affine[:3, :2].T
            if max(header.shape[1:]) >= 2**16 or abs(x @ y) > 1e-3 * np.linalg.norm(x) * np.linalg.norm(y):
                raise ParameterError("DICOM cannot hold planes that are sheared or so large. Write NIfTI or MHA.")
        elif header.runs:
            raise InputError(
                f"The slices are not evenly spaced: {header.gap}. NIfTI and MHA cannot hold that. "
                + (f"Leave out {self.path.name}, make it" if self._is_difference else "Write")
                + " a DICOM folder, which keeps every position, or give --spacing X,Y,Z to treat them as even."
            )
        elif header.is_inverted:
            notes.append("The source is MONOCHROME1. The values are kept, so a viewer shows them as a negative.")
        if header.is_tilted and self.format not in (header.format, "dicom"):
            notes.append(
                f"The slices are tilted by {header.tilt:.1f}°. That is kept as a shear, which some programs ignore."
            )
        return notes

    def _writer(self, files: ExitStack, label: str, description: str, kind: Derived) -> _Writer:
        def create(path: Path) -> IO[bytes]:
            return files.enter_context(path.open("wb"))

        header = self._source.header
        if self.format == "dicom":
            from ctdenoise.formats.dicom.writer import SeriesWriter

            return SeriesWriter(self._staged, self._source, self.storage, label, description, kind, self._is_difference)
        if self.format == "nifti":
            from ctdenoise.formats.nifti import nifti_writer

            file = sys.stdout.buffer if str(self.path) == STREAM else create(self._staged)
            return nifti_writer(file, header, self.storage, image_suffix(self.path) == ".nii.gz", self._is_difference)
        from ctdenoise.formats.metaimage import header_text

        start = header_text(
            header, self.storage, self._data_name.name if self._data_name else "LOCAL", self._is_difference
        )
        if self._data_name:
            self._staged.write_bytes(start)
        return RawWriter(
            create(self._staged_data), b"" if self._data_name else start, self.storage.dtype.newbyteorder("<")
        )

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as fault:
            raise CtdenoiseError(
                f"Writing {self.path} failed: {fault.strerror}. Nothing was changed. Free space, or write elsewhere."
            ) from None

    @contextmanager
    def open(self, label: str, description: str, kind: Derived | None = None) -> Iterator[None]:
        """`label`, `description` and `kind` tell, in DICOM, what was done."""
        kind = kind or Derived.__members__.get(label.split()[0].upper(), Derived.OTHER)
        files = ExitStack()
        try:
            with self._naming_faults():
                self._open = self._writer(files, label, description, kind)
            yield
            with self._naming_faults():
                self._open.finish()
                files.close()
        finally:
            with suppress(OSError):  # closing after a fault would only repeat it
                files.close()
        total = self._source.planes * int(np.prod(self._source.header.shape[1:]))
        if self._clipped > total / 1000:
            self.warnings.append(
                f"{self._clipped / total:.1%} of the voxels of {self.path.name} were clipped to the stored range. "
                "Another --dtype keeps them."
            )

    def add(self, values: NDArray[Any]) -> None:
        """The next planes, in real units."""
        for plane in values:
            stored, clipped = encode(plane, self.storage, *self.storage.scaling(self._done))
            if self.format == "dicom" and not self._is_difference:
                step_off_padding(stored, plane, self._source.header, self.storage, self._done)
            with self._naming_faults():
                self._open.add(stored[None])
            self._done += 1
            self._clipped += clipped

    def add_all(self, source: Source, label: str, description: str, kind: Derived | None = None) -> None:
        with self.open(label, description, kind):
            for slab in source.slabs():
                self.add(slab)


def write(volume: Volume, path: PathLike, *, format: str | None = None, dtype: Any = None, force: bool = False) -> None:
    """Write whole or not at all. The suffix picks the format; any other name is a DICOM folder.

    Values are rounded and clipped to the stored type that the volume was read with, unless `dtype` is given.
    An existing output needs `force`.
    """
    source = ArraySource(volume)
    with Outputs(force) as outputs:
        output = ImageOutput(outputs, path, source, format, dtype)
        output.add_all(source, "processed", "Processed with the ctdenoise Python API")
    for note in output.warnings:
        warnings.warn(note, CtdenoiseWarning, stacklevel=2)
