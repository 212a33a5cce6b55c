"""One TIFF file as a source of planes. tifffile reads around damage, so here it is looked for."""

import logging
import math
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile

from ctdenoise.errors import InputError
from ctdenoise.formats.tiff.calibration import TOP_LEFT, calibration_of, orientation_of, tiff_header
from ctdenoise.formats.warning_filter import is_muted, muted_warnings
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Array, Header, Spacing

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_MOST_CHANNELS = 4
_BEST_RATIO = 2**16  # beyond any codec's, even for a constant image

logging.getLogger("tifffile").addFilter(lambda record: not is_muted())


def damaged_file_error(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is truncated or damaged ({cause}). Copy or export it again.")


@contextmanager
def as_input_errors(path: Path) -> Iterator[None]:
    try:
        with muted_warnings():
            yield
    except (InputError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as fault:  # tifffile and each codec have their own
        raise damaged_file_error(path, str(fault)[:160] or type(fault).__name__) from None


def is_grey(page: Any) -> bool:
    return page.samplesperpixel == 1 and page.photometric in _GREY


def layout_of(page: Any) -> str:
    """What the planes of one image have in common. Their compression may differ."""
    key = page.keyframe
    text = f"{key.imagewidth} × {key.imagelength} pixels of {key.dtype}"
    if key.photometric == PHOTOMETRIC.MINISWHITE:
        text += ", with white for 0"
    if orientation_of(key) != TOP_LEFT:
        text += f", in the orientation {orientation_of(key)}"
    return text


def check_page(page: Any, path: Path) -> None:
    key = page.keyframe
    if not is_grey(key) or key.dtype is None or key.dtype.kind not in "biuf":
        raise InputError(f"{path} holds colour or complex values. Only grey images are filtered: save one channel.")
    check_size(path, key.imagewidth, key.imagelength)
    ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
    held = sum(page.databytecounts) * (1 if key.compression == 1 else _BEST_RATIO)
    is_whole = len(ends) >= np.prod(key.chunked) and held >= key.size * key.bitspersample // 8
    if not is_whole or max(ends) > page.parent.filehandle.size:
        raise damaged_file_error(path, "it holds less data than its header says")


def check_chain(file: TiffFile, path: Path) -> None:
    """Each page points to the next, and the last one to nothing."""
    if len(file.pages):
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize)) == (0,):
            return
    raise damaged_file_error(path, "some of its pages are missing")


class _TiffStackSource(Source):
    def __init__(self, header: Header, path: Path, file: TiffFile, pages: list[Any], order: Array) -> None:
        super().__init__(header, (path,))
        self._file, self._pages, self._order = file, pages, order
        self.is_slow = any(page.keyframe.compression != 1 for page in pages)

    def _plane(self, index: int) -> Array:
        first = self._pages[0]
        if len(self._pages) == len(self._order):
            return np.asarray(self._pages[index].asarray(maxworkers=1))
        # Beyond 4 GB, ImageJ describes only the first plane, and the others follow it.
        self._file.filehandle.seek(first.dataoffsets[0] + index * first.nbytes)
        return np.asarray(self._file.filehandle.read_array(self._file.byteorder + first.dtype.char, first.size))

    def _stored(self, first: int, end: int) -> Array:
        planes = np.empty((end - first, *self.header.shape[1:]), self.header.storage.dtype)
        with as_input_errors(self.files[0]):
            for z in range(first, end):
                planes[z - first] = self._plane(int(self._order[z])).reshape(planes.shape[1:])
        return planes

    def close(self) -> None:
        super().close()
        self._file.close()


def _lacks_planes(path: Path) -> InputError:
    return InputError(
        f"{path} lacks some of the planes that it describes. If other files hold them, name their folder."
    )


def _check_ome_claims(file: TiffFile, path: Path) -> None:
    """tifffile would first make a list of every plane that the description claims."""
    if not file.is_ome:
        return
    first, root = file.pages.first, ElementTree.fromstring(file.pages.first.description)
    claims = []
    for pixels in root.iterfind(".//{*}Pixels"):
        blocks = pixels.findall("{*}TiffData")
        claims += [float(block.get("PlaneCount", block.get("NumPlanes", 0))) for block in blocks]
        if blocks:
            claims.append(math.prod(float(pixels.get(f"Size{axis}", 1)) for axis in "XYZCT") / first.size)
    for along in (element for modulo in root.iterfind(".//{*}Modulo") for element in modulo):
        claims.append((float(along.get("End", 0)) - float(along.get("Start", 0))) / float(along.get("Step", 1)))
    if max(claims, default=0) > len(file.pages):
        raise _lacks_planes(path)


def _pages(file: TiffFile, path: Path) -> tuple[list[Any], dict[str, int]]:
    """The planes' pages, and the sizes of the axes that they run through."""
    every = [series for series in file.series if not series.keyframe.is_reduced]
    pages = [page for series in every for page in series.pages]
    if any(page is None or page.parent is not file for page in pages):
        raise _lacks_planes(path)
    # For speed, tifffile takes most pages to be encoded as the first is. Here each is read by its own tags.
    pages = [page if page.is_virtual else page.aspage() for page in pages]
    for page in pages:
        check_page(page, path)
        if layout_of(page) != layout_of(pages[0]):
            raise InputError(
                f"{path} holds several images: it has pages of {layout_of(pages[0])} and of {layout_of(page)}. "
                "Save one stack by itself."
            )
    if len(every) > 1 and all(series.kind == "generic" for series in every):  # tifffile parts them by encoding
        pages.sort(key=lambda page: page.treeindex)
    elif len(every) not in (1, len(pages)):
        raise InputError(f"{path} holds several images. Save one stack by itself.")
    if len(every) > 1 or len(pages[0].shape) != 2:
        return pages, {"Z": len(pages)}
    sizes = list(zip(every[0].axes, every[0].shape, strict=True))
    # Unnamed axes may repeat a letter.
    return pages, {axis if axis in "TZC" else f"Q{k}": size for k, (axis, size) in enumerate(sizes) if axis not in "YX"}


def _order(sizes: dict[str, int], path: Path, notes: list[str]) -> Array:
    """The index of each plane, as (time, z)."""
    sizes = {axis: size for axis, size in sizes.items() if size > 1}
    if list(sizes) == ["C"] and sizes["C"] > _MOST_CHANNELS:
        notes.append(f"The TIFF calls its {sizes['C']} planes channels. They are taken as slices.")
    elif "C" in sizes or len(sizes) > 2:
        raise InputError(f"{path} has several channels, or more than four dimensions. Save one channel by itself.")
    order = np.arange(np.prod(list(sizes.values()), dtype=int)).reshape(list(sizes.values()))
    if order.ndim < 2:
        return order.reshape((-1, 1) if "T" in sizes else (1, -1))
    return order.T if list(sizes)[1] == "T" else order


def _check_count(file: TiffFile, path: Path, pages: list[Any], count: int) -> None:
    first = pages[0]
    is_run = len(pages) == 1 and first.is_final and first.dataoffsets[0] + count * first.nbytes <= file.filehandle.size
    stated = (file.imagej_metadata or {}).get("images", count)
    shaped = file.series[0].kind == "generic" and file.is_shaped  # its description did not fit its pages
    if (len(pages) != count and not is_run) or stated != count or shaped:
        raise damaged_file_error(path, "it holds other planes than its header says")


def open_stack(path: Path, given: Spacing | None) -> Source:
    notes: list[str] = []
    with as_input_errors(path), ExitStack() as on_fault:
        file = on_fault.enter_context(TiffFile(path))
        check_chain(file, path)
        _check_ome_claims(file, path)
        pages, sizes = _pages(file, path)
        rows, width = pages[0].keyframe.imagelength, pages[0].keyframe.imagewidth
        check_size(path, width, rows, *sizes.values())
        _check_count(file, path, pages, int(np.prod(list(sizes.values()))))
        order = _order(sizes, path, notes)
        header = tiff_header(file, calibration_of(file), path, (order.shape[1], rows, width), len(order), given, notes)
        source = _TiffStackSource(header, path, file, pages, order.ravel())
        on_fault.pop_all()
    return source
