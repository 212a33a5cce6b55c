"""Open an image of any format."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ctdenoise.errors import CtdenoiseError, InputError, MessageOption, ParameterError
from ctdenoise.formats.file_names import format_of_suffix
from ctdenoise.formats.format import Format, ReadOptions
from ctdenoise.formats.in_memory import is_path
from ctdenoise.formats.labels import Layers
from ctdenoise.formats.registry import ALL_FORMATS, DEFAULT_FORMAT, READABLE_TITLES, STREAM_FORMAT
from ctdenoise.formats.sidecars import stated_thickness
from ctdenoise.formats.tree import FileStart, files_below
from ctdenoise.formats.unsupported import describe_commonest_unsupported, unsupported_format
from ctdenoise.image.source import Source, checked_rescale, rescaled
from ctdenoise.image.volume import Header, Volume, checked_spacing
from ctdenoise.system.paths import STREAM, PathLike


@contextmanager
def _as_input_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as fault:
        raise InputError(f"{fault.filename or path} cannot be read: {fault.strerror or fault}.") from None


def _format_of_folder(folder: Path) -> Format:
    if found := next((format for format in ALL_FORMATS if format.recognises_folder(folder)), None):
        return found
    paths = list(files_below(folder))
    if named := next((path for path in paths if format_of_suffix(path)), None):
        remedy = f"It holds {named}: name the file or the folder of slices that is meant, or use `ctdenoise batch`."
    else:
        remedy = describe_commonest_unsupported(paths) or f"These formats are read: {READABLE_TITLES}."
    raise InputError(
        f"{folder} holds no {DEFAULT_FORMAT.title} image, and no numbered slices of another format. {remedy}"
    )


def format_of_input(path: Path) -> Format:
    """By its content, else by its name."""
    if str(path) == STREAM or path.is_fifo():
        return STREAM_FORMAT
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist. Check the path.")
    with _as_input_errors(path):
        if path.is_dir():
            return _format_of_folder(path)
        file_start = FileStart.read(path)
        found = next((format for format in ALL_FORMATS if format.recognises(file_start)), None)
    if found:
        return found
    if (named := format_of_suffix(path)) and not (
        unsupported_format(file_start._replace(path=Path(), is_gzipped=False))
    ):
        return named  # which can say best what is wrong with it
    if kind := unsupported_format(file_start):
        raise InputError(f"{path} is {kind.what}, which is not read. {kind.remedy}")
    if DEFAULT_FORMAT.may_be(file_start):
        return DEFAULT_FORMAT
    raise InputError(f"{path} holds no {DEFAULT_FORMAT.title} image, nor any other that is read: {READABLE_TITLES}.")


def _read_options(
    series: int | str | None, spacing: tuple[float, ...] | None, segment: int | str | None = None
) -> ReadOptions:
    return ReadOptions(
        None if series is None else str(series),
        None if spacing is None else checked_spacing(spacing),
        None if segment is None else str(segment),
    )


def open_image(
    name: PathLike,
    series: int | str | None = None,
    spacing: tuple[float, ...] | None = None,
    rescale: tuple[float, float] | None = None,
) -> Source:
    path, read_options = Path(name), _read_options(series, spacing)
    factors = None if rescale is None else checked_rescale(rescale)
    format = format_of_input(path)
    if series is not None and not format.has_series(path):
        raise ParameterError(MessageOption("series"), f" picks a DICOM series, but {path} is not DICOM. Leave it out.")
    with _as_input_errors(path):
        source = format.open(path, read_options)
    acquisition = source.header.acquisition
    if not acquisition.thickness and str(path) != STREAM and (thickness := stated_thickness(path)):
        source.header = replace(source.header, acquisition=acquisition._replace(thickness=thickness))
    return rescaled(source, *factors) if factors else source


def open_segment(
    name: PathLike, grid: Header, segment: int | str | None, spacing: tuple[float, ...] | None = None
) -> Source | None:
    """The chosen segment as a mask for `grid`, or None when the file has no named segments."""
    path = Path(name)
    with _as_input_errors(path):
        return format_of_input(path).open_segment(path, _read_options(None, spacing, segment), grid)


def open_labels(name: PathLike, grid: Header, spacing: tuple[float, ...] | None, notes: list[str]) -> Layers | None:
    """Every segment, or None when the file has no named segments."""
    path = Path(name)
    with _as_input_errors(path):
        return format_of_input(path).open_labels(path, _read_options(None, spacing), grid, notes)


def files_of(
    path: Path, spacing: tuple[float, ...] | None = None, is_skipped: Callable[[Path], bool] | None = None
) -> list[Path]:
    """Every file whose change could change the image. Any file of a folder could be a slice."""
    if path.is_dir():
        return list(files_below(path, is_skipped))
    try:
        found = format_of_input(path).files(path, _read_options(None, spacing)) if path.is_file() else ()
        return list(dict.fromkeys([path, *found]))
    except (CtdenoiseError, OSError):  # reading it will give the cause
        return [path]


def read(
    path: PathLike,
    *,
    series: int | str | None = None,
    spacing: tuple[float, ...] | None = None,
    rescale: tuple[float, float] | None = None,
) -> Volume:
    """Read an image, with its geometry.

    Parameters
    ----------
    path : path
        A DICOM folder, file or zip, a folder of numbered slices, or an image such as NIfTI, NRRD, TIFF or PNG.
    series : int or str, optional
        Which of several series, by number or UID. "all" takes them as the phases of one 4-D image.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm, in place of the header's.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept.

    Returns
    -------
    Volume
        Its `data` is (z, y, x), or (t, z, y, x), in real units: HU for CT. The values are float32, or float64 where the
        file has more digits than that holds.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> ctdenoise.write(clean, "body.mha")
    >>> volume = ctdenoise.read("body.mha")
    >>> volume.data.shape, volume.spacing
    ((8, 64, 64), (1.0, 0.7, 0.7))
    """
    if not is_path(path):
        raise ParameterError(f"The path is of the type {type(path).__name__}. Give the name of a file or a folder.")
    with open_image(path, series, spacing, rescale) as source:
        if source.header.runs:
            raise InputError(
                f"{path} is not evenly spaced: {source.header.gap}. Use filter_file with DICOM output, "
                "which keeps every position, or give `spacing` to treat it as even."
            )
        return source.volume()
