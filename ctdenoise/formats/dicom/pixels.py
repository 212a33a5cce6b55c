"""A frame's stored values, from any transfer syntax."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom import encaps, uid

from ctdenoise.errors import InputError, Message, MessageOption
from ctdenoise.formats.dicom.archives import Unpacker
from ctdenoise.formats.dicom.attributes import embedded_overlays
from ctdenoise.formats.dicom.compression import (
    FRAME_STARTS,
    JPEG_SYNTAXES,
    SYNTAXES,
    decompress,
    stream_bits,
    unpacked_bits,
)
from ctdenoise.formats.dicom.files import Frame, ImageFile
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import check_size

_LARGEST_BLOCK = 4096


class PixelFormat(NamedTuple):
    rows: int
    columns: int
    allocated: int
    stored: int
    high_bit: int
    is_signed: bool

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"{'i' if self.is_signed else 'u'}{self.allocated // 8}")

    @property
    def frame_bytes(self) -> int:
        return self.rows * self.columns * self.allocated // 8


def _check_length(file: ImageFile, layout: PixelFormat, unpacker: Unpacker) -> None:
    """Old writers pad the pixels to a whole block (PS3.5 8.1.1). A surplus that holds data means a wrong header."""
    held, needed = file.pixel_bytes or 0, file.frame_count * layout.frame_bytes
    surplus = held - needed
    if 0 <= surplus < max(layout.frame_bytes // layout.rows, 2):
        return
    if not 0 < surplus < _LARGEST_BLOCK or any(_read(file, unpacker, needed, surplus)):
        raise file.error(f"holds {held} bytes of pixels, but its header describes {needed}")


def _read(file: ImageFile, unpacker: Unpacker, start: int, count: int) -> bytes:
    with unpacker.open(file.entry) as stream:
        stream.seek(file.pixel_start + start)
        return stream.read(count)


def _check_syntax(file: ImageFile) -> None:
    if file.is_compressed and file.syntax not in SYNTAXES:
        raise file.error(
            f"has the transfer syntax {file.syntax.name}, which is not read",
            "Decompress it with dcmdjpeg or gdcmconv --raw.",
        )


def pixel_format(file: ImageFile, unpacker: Unpacker) -> PixelFormat:
    """Of a grey scan."""
    if file.text("Modality") == "SEG" and file.integer("BitsAllocated") == 1:
        raise file.error(
            "is a DICOM segmentation, not a scan",
            Message("Give it as ", MessageOption("mask"), ", with the scan as the input."),
        )
    colours = file.text("PhotometricInterpretation").strip()
    if file.integer("SamplesPerPixel", 1) != 1 or colours not in ("MONOCHROME1", "MONOCHROME2", ""):
        raise file.error(f"is a colour image ({colours})", "Only grey images are filtered.")
    return stored_format(file, unpacker)


def stored_format(file: ImageFile, unpacker: Unpacker) -> PixelFormat:
    """Also checks all that can be checked without decoding."""
    allocated = file.integer("BitsAllocated")
    stored = file.integer("BitsStored", allocated)
    high_bit, is_signed = file.integer("HighBit", stored - 1), file.integer("PixelRepresentation", 0) == 1
    found = PixelFormat(file.integer("Rows"), file.integer("Columns"), allocated, stored, high_bit, is_signed)
    if allocated not in (8, 16, 32) or not 0 < stored <= high_bit + 1 <= allocated:
        raise file.error(f"stores {stored} of {allocated} bits", "Only 8, 16 and 32-bit pixels are read.")
    check_size(file.path, found.columns, found.rows, file.frame_count)
    _check_syntax(file)
    if not file.is_compressed:
        _check_length(file, found, unpacker)
    if file.is_compressed and high_bit != stored - 1:
        raise file.error(f"is compressed with HighBit {high_bit} for {stored} bits", "Decompress it first.")
    if file.syntax == uid.ExplicitVRBigEndian and allocated != 16 and _read(file, unpacker, -8, 2) == b"OW":
        raise file.error("is big-endian with pixels that are not 16 bits", "Convert it to little-endian.")
    return found


def _decode_uncompressed(frame: Frame, layout: PixelFormat, unpacker: Unpacker) -> NDArray[Any]:
    file, size = frame.file, layout.frame_bytes
    data = _read(file, unpacker, frame.index * size, size)
    order: Any = ">" if file.syntax == uid.ExplicitVRBigEndian else "<"
    return _used_bits(np.frombuffer(data, layout.dtype.newbyteorder(order)).astype(layout.dtype, copy=False), layout)


def _used_bits(values: NDArray[Any], layout: PixelFormat) -> NDArray[Any]:
    unused = layout.allocated - 1 - layout.high_bit
    # Unused bits may hold an overlay. The right shift also extends the sign.
    return (values << unused) >> (layout.allocated - layout.stored) if layout.stored < layout.allocated else values


def _code_stream(frame: Frame, unpacker: Unpacker) -> bytes:
    file = frame.file
    with unpacker.open(file.entry) as stream:
        stream.seek(file.pixel_start)
        if file.frame_count > 1 and file.syntax in JPEG_SYNTAXES and not encaps.parse_basic_offsets(stream):
            # pydicom would part the frames where a fragment ends with the end marker, which padding hides.
            places = encaps.parse_fragments(stream)[1]
            starts = [
                k for k, at in enumerate(places) if stream.seek(at + 8) and stream.read(8).startswith(FRAME_STARTS)
            ]
            if len(starts) == file.frame_count:
                first, end = [*starts, len(places)][frame.index : frame.index + 2]
                stream.seek(places[first])
                return b"".join(islice(encaps.generate_fragments(stream), end - first))
        stream.seek(file.pixel_start)
        return encaps.get_frame(stream, frame.index, number_of_frames=file.frame_count)


def _low_bits(values: NDArray[Any], bits: int, is_signed: bool) -> NDArray[Any]:
    """As numbers of that depth, in a type that is at least as wide as that of the values."""
    size = max(values.itemsize, 1 if bits <= 8 else 2 if bits <= 16 else 4)
    wide, unused = values.astype(f"{'i' if is_signed else 'u'}{size}", copy=False), 8 * size - bits
    return (wide << unused) >> unused if unused else wide


def _is_deeper(values: NDArray[Any], depth: int, layout: PixelFormat, file: ImageFile) -> bool:
    """Whether the bits above BitsStored belong to the values: they are neither an overlay nor a constant fill."""
    if depth <= layout.stored or values.min() >> layout.stored == values.max() >> layout.stored:
        return False
    return not embedded_overlays(file.dataset)


def _decode_compressed(frame: Frame, layout: PixelFormat, unpacker: Unpacker) -> NDArray[Any]:
    data, syntax = _code_stream(frame, unpacker), frame.file.syntax
    values = decompress(data, syntax, (layout.rows, layout.columns), layout.allocated)
    if syntax in JPEG_SYNTAXES:  # whose own count of bits overrules the header's (PS3.5 8.2)
        depth = stream_bits(data, syntax)
        if syntax in uid.JPEG2000TransferSyntaxes or _is_deeper(values, depth, layout, frame.file):
            values = _low_bits(values, depth, layout.is_signed)
            stored = values.astype(layout.dtype, copy=False)
            if depth > layout.allocated and not np.array_equal(stored, values):
                raise ValueError(f"a frame has values of {depth} bits, but its header allows {layout.allocated}")
            return stored
    return _used_bits(values.astype(layout.dtype, copy=False), layout)


@contextmanager
def _as_input_errors(file: ImageFile) -> Iterator[None]:
    try:
        with muted_warnings():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as fault:  # each decoder has its own
        cause = " ".join(str(fault).strip().splitlines()[-1:])[:160]
        raise file.error(f"has truncated or damaged pixel data ({cause})") from None


def decode(frame: Frame, layout: PixelFormat, unpacker: Unpacker) -> NDArray[Any]:
    with _as_input_errors(frame.file):
        values = (_decode_compressed if frame.file.is_compressed else _decode_uncompressed)(frame, layout, unpacker)
        return values.reshape(layout.rows, layout.columns)


def decode_bits(frame: Frame, unpacker: Unpacker) -> NDArray[np.bool_]:
    """A frame with one bit for each pixel, as a binary segmentation has."""
    file = frame.file
    shape = file.integer("Rows"), file.integer("Columns")
    count = shape[0] * shape[1]
    _check_syntax(file)
    with _as_input_errors(file):
        if file.is_compressed:
            return decompress(_code_stream(frame, unpacker), file.syntax, shape, 1) != 0
        if (file.pixel_bytes or 0) * 8 < file.frame_count * count:
            raise file.error("is truncated: it holds fewer pixels than its header describes")
        start, skipped = divmod(frame.index * count, 8)  # a frame need not begin on a byte
        bits = unpacked_bits(_read(file, unpacker, start, count // 8 + 2))
        return bits[skipped : skipped + count].reshape(shape) != 0
