"""Write an image of any format, a slab at a time."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctdenoise.errors import (
    RESCALE,
    SPACING,
    CtdenoiseError,
    InputError,
    Message,
    MessageOption,
    ParameterError,
    warn_caller,
)
from ctdenoise.formats.file_names import output_format
from ctdenoise.formats.format import WriteTarget
from ctdenoise.formats.in_memory import Sizes, as_in_memory_image, is_path
from ctdenoise.formats.registry import WRITABLE_FORMATS
from ctdenoise.formats.scan_facts import OutputKind
from ctdenoise.formats.storage import Clipping, checked_dtype, encode, step_off_padding, widened_slope
from ctdenoise.image.source import ArraySource, Source, in_own_units, rescaled
from ctdenoise.image.volume import Acquisition
from ctdenoise.system.paths import STREAM, PathLike, check_standard_output
from ctdenoise.system.staging import StagedOutputs


class ImageOutput:
    """An output on the grid of `source`. Making one runs every check; `open` starts the writing."""

    def __init__(
        self,
        outputs: StagedOutputs,
        name: PathLike,
        source: Source,
        format: str | None = None,
        dtype: Any = None,
        is_difference: bool = False,
    ) -> None:
        """A difference, such as a residual, has small signed values that the input's own type may not hold."""
        self.path, self._is_difference = Path(name), is_difference
        self.format = output_format(self.path, format)
        self._format, dtype = WRITABLE_FORMATS[self.format], checked_dtype(dtype)
        self._check_place(source)
        self.warnings = self._format.check(self.path, source.header, dtype)
        self._staged = self._format.claim(outputs, self.path)
        self._source, self._unit = self._in_written_units(source)
        if is_difference:
            self.storage, self._unit = self._format.difference_storage(self._source), (1.0, 0.0)
        else:
            self.storage = self._format.storage(self._source, dtype, self.warnings)
        self._may_widen = self._format.may_widen(self._source.header)
        if self._may_widen:  # the writer looks up each plane's slope only when it gets that plane
            self.storage = self.storage._replace(slope=np.full(source.planes, self.storage.slope, float))
        self._done, self._clipping = 0, Clipping()

    def _check_place(self, source: Source) -> None:
        if source.header.runs and not self._format.holds_gaps:
            raise InputError(
                f"The slices are not evenly spaced: {source.header.gap}. {self._format.title} cannot hold that. "
                + (f"Leave out {self.path.name}, make it" if self._is_difference else "Write")
                + " a DICOM folder, which keeps every position, or give ",
                SPACING,
                " to treat them as even.",
            )
        if str(self.path) == STREAM:
            check_standard_output("image")
            if sys.stdout.isatty():
                raise ParameterError("The output is '-', which is a terminal. Pipe it somewhere, or name a file.")

    def _in_written_units(self, source: Source) -> tuple[Source, tuple[float, float]]:
        """A format that can say so gets CT in HU; any other gets the input's own units.

        Also gives the slope and intercept that lead from the written values back to those of `source`.
        """
        if not self._format.holds_meaning:
            declared = source.header.rescale
            return in_own_units(source), (declared.slope, declared.intercept) if declared else (1.0, 0.0)
        if not (offset := source.hu_offset):
            return source, (1.0, 0.0)
        self.warnings.append(
            Message(
                f"The values look like HU + {offset:g}, so {self._format.title} output is CT with {offset:g} taken "
                "off. If that is wrong, give ",
                RESCALE,
                ".",
            )
        )
        return rescaled(source, 1.0, -offset), (1.0, offset)

    @contextmanager
    def _as_output_errors(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as fault:
            raise CtdenoiseError(
                f"Writing {self.path} failed: {fault.strerror}. Nothing was changed. Free space, or write elsewhere."
            ) from None

    @contextmanager
    def open(
        self, label: str, description: str, kind: OutputKind = OutputKind.OTHER, restated: Acquisition | None = None
    ) -> Iterator[None]:
        """The arguments tell, in DICOM, what was done."""
        files = ExitStack()
        try:
            with self._as_output_errors():
                what = self._source, self.storage, self._is_difference, label, description, kind
                self._open = self._format.writer(WriteTarget(self.path, self._staged, *what, files, restated))
            yield
            with self._as_output_errors():
                self._open.finish()
                files.close()
        finally:
            with suppress(OSError):  # closing after a fault would only repeat it
                files.close()
        self.warnings += self._clipping_warnings()

    def _clipping_warnings(self) -> list[str]:
        voxels, most, lowest, highest = self._clipping
        share = voxels / (self._source.planes * int(np.prod(self._source.header.shape[1:])))
        # A scanner clips air and metal at the ends of its own type, and a filter overshoots them a little.
        is_overshoot = self.storage.dtype == self._source.header.storage.dtype and most < (highest - lowest) / 100
        if not voxels or (is_overshoot and share <= 0.001):
            return []
        amount = f"{share:.1%}" if share > 0.001 else str(voxels)
        return [
            Message(
                f"{amount} of the voxels of {self.path.name} were clipped to the stored range. One lost {most:.6g}. ",
                MessageOption("dtype", "float32"),
                " keeps them, in a format such as NIfTI.",
            )
        ]

    def add(self, values: NDArray[Any]) -> None:
        """The next planes, in real units."""
        slope, intercept = self._unit
        for plane in values:
            if self._unit != (1, 0):
                plane = (plane.astype(np.float64) - intercept) / slope
            if self._may_widen:
                self.storage.slope[self._done] = widened_slope(plane, self.storage, *self.storage.scaling(self._done))
            stored, clipping = encode(plane, self.storage, *self.storage.scaling(self._done))
            if self._format.holds_meaning and not self._is_difference:
                step_off_padding(stored, plane, self._source.header, self.storage, self._done)
            with self._as_output_errors():
                self._open.add(stored[None])
            self._done += 1
            self._clipping = self._clipping.joined(clipping)

    def add_all(self, source: Source, label: str, description: str, kind: OutputKind = OutputKind.OTHER) -> None:
        with self.open(label, description, kind):
            for slab in source.slabs():
                self.add(slab)


def write(
    volume: Any,
    path: PathLike,
    *,
    spacing: Sizes | None = None,
    format: str | None = None,
    dtype: Any = None,
    force: bool = False,
) -> None:
    """Write an image, whole or not at all.

    Parameters
    ----------
    volume : array, Volume, SimpleITK image or nibabel image
        In real units. An array is (z, y, x).
    path : path
        Its suffix picks the format, and a name with none is a DICOM folder.
    spacing : tuple, for an array
        Voxel size in mm, in the order of the axes, without time.
    format : {"dicom", "nifti", "mha", "nrrd", "tiff", "png"}, optional
        For when the name does not say.
    dtype : str or dtype, optional
        The stored type, in place of the one that a Volume was read with. Values are rounded and clipped to it.
    force : bool
        Replace an existing output.

    Returns
    -------
    None

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> ctdenoise.write(clean, "series")  # DICOM
    >>> ctdenoise.read("series").data.shape
    (8, 64, 64)
    """
    if not is_path(path):
        raise ParameterError(f"The path is of the type {type(path).__name__}. Give the image first, then its path.")
    source = ArraySource(as_in_memory_image(volume, spacing).volume)
    with StagedOutputs(force) as outputs:
        output = ImageOutput(outputs, path, source, format, dtype)
        output.add_all(source, "processed", "Processed with the ctdenoise Python API")
    warn_caller(output.warnings)
