"""A frame's stored values, from any transfer syntax."""

import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from pydicom import encaps, uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.pixels import get_decoder

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.files import Frame, ImageFile
from ctdenoise.formats.dicom.packing import Unpacker
from ctdenoise.formats.muting import muted
from ctdenoise.image.source import check_size

_DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"  # newer than pydicom 3.0
_BY_SIMPLEITK = (*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes)
_BY_PYDICOM = (*uid.JPEG2000TransferSyntaxes, uid.RLELossless)
_END_OF_IMAGE = b"\xff\xd9"
_START_OF_FRAME = (0xC0, 0xC1, 0xC2, 0xC3)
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
    if file.is_compressed and file.syntax not in (*_BY_SIMPLEITK, *_BY_PYDICOM, _DEFLATED_FRAMES):
        raise file.error(
            f"has the transfer syntax {file.syntax.name}, which is not read",
            "Decompress it with dcmdjpeg or gdcmconv --raw.",
        )


def pixel_format(file: ImageFile, unpacker: Unpacker) -> PixelFormat:
    """Of a grey scan."""
    if file.text("Modality") == "SEG" and file.integer("BitsAllocated") == 1:
        raise file.error("is a DICOM segmentation, not a scan", "Give it as --mask, with the scan as the input.")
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


def _plain(frame: Frame, layout: PixelFormat, unpacker: Unpacker) -> NDArray[Any]:
    file, size = frame.file, layout.frame_bytes
    data = _read(file, unpacker, frame.index * size, size)
    order: Any = ">" if file.syntax == uid.ExplicitVRBigEndian else "<"
    return _used_bits(np.frombuffer(data, layout.dtype.newbyteorder(order)).astype(layout.dtype, copy=False), layout)


def _used_bits(values: NDArray[Any], layout: PixelFormat) -> NDArray[Any]:
    unused = layout.allocated - 1 - layout.high_bit
    # Unused bits may hold an overlay. The right shift also extends the sign.
    return (values << unused) >> (layout.allocated - layout.stored) if layout.stored < layout.allocated else values


def _jpeg_precision(data: bytes) -> int | None:
    """The bits of a sample, from the segment that starts the frame."""
    position = 2
    while data[position : position + 1] == b"\xff" and position + 4 < len(data):
        if data[position + 1] in _START_OF_FRAME:
            return data[position + 4]
        position += 2 + int.from_bytes(data[position + 2 : position + 4], "big")
    return None


def _code_stream(frame: Frame, unpacker: Unpacker) -> bytes:
    file = frame.file
    with unpacker.open(file.entry) as stream:
        stream.seek(file.pixel_start)
        data = encaps.get_frame(stream, frame.index, number_of_frames=file.frame_count)
    if file.syntax not in (uid.RLELossless, _DEFLATED_FRAMES) and _END_OF_IMAGE not in data.rstrip(b"\0")[-64:]:
        raise file.error("is truncated: its compressed pixels have no end")
    return data


def _bare_dataset(file: ImageFile, layout: PixelFormat, data: bytes) -> Dataset:
    """One frame alone, with no rescale and no MONOCHROME1 for a decoder to apply."""
    bare = Dataset()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = file.syntax
    bare.SOPClassUID, bare.SOPInstanceUID = uid.SecondaryCaptureImageStorage, uid.UID("2.25.1")
    bare.Rows, bare.Columns, bare.BitsAllocated, bare.BitsStored = layout[:4]
    bare.HighBit, bare.PixelRepresentation = layout.stored - 1, int(layout.is_signed)
    bare.SamplesPerPixel, bare.PhotometricInterpretation = 1, "MONOCHROME2"
    bare.PixelData = encaps.encapsulate([data])
    return bare


def _by_simpleitk(bare: Dataset) -> NDArray[Any]:
    """pydicom's own decoder for lossless JPEG is GPL. A temporary name also spares SimpleITK an odd path."""
    import SimpleITK

    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "frame.dcm")
        bare.save_as(path, enforce_file_format=True)
        return np.asarray(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path, imageIO="GDCMImageIO")))


def _inflated(data: bytes, size: int) -> bytes:
    """A byte of padding may follow the pixels."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    plain = inflater.decompress(data, size + 2)
    if len(plain) < size or not inflater.eof:
        raise ValueError(f"a frame does not hold the {size} bytes that its header describes")
    return plain[:size]


def _compressed(frame: Frame, layout: PixelFormat, unpacker: Unpacker) -> NDArray[Any]:
    data = _code_stream(frame, unpacker)
    if frame.file.syntax == _DEFLATED_FRAMES:
        return _used_bits(np.frombuffer(_inflated(data, layout.frame_bytes), layout.dtype.newbyteorder("<")), layout)
    if frame.file.syntax in _BY_PYDICOM:
        return get_decoder(frame.file.syntax).as_array(_bare_dataset(frame.file, layout, data))[0]
    precision = _jpeg_precision(data) if frame.file.syntax in uid.JPEGTransferSyntaxes else None
    bits = next((bits for bits in (8, 12) if precision and precision <= bits < layout.allocated), None)
    if bits is None:
        return _by_simpleitk(_bare_dataset(frame.file, layout, data))
    # SimpleITK picks its JPEG decoder by the allocated bits, and a wrong one prints an error before the next is tried.
    narrow = layout._replace(allocated=bits, stored=bits, is_signed=False)
    return _used_bits(_by_simpleitk(_bare_dataset(frame.file, narrow, data)).astype(layout.dtype), layout)


@contextmanager
def _naming_faults(file: ImageFile) -> Iterator[None]:
    try:
        with muted():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as fault:  # each decoder has its own
        cause = " ".join(str(fault).strip().splitlines()[-1:])[:160]
        raise file.error(f"has truncated or damaged pixel data ({cause})") from None


def decode(frame: Frame, layout: PixelFormat, unpacker: Unpacker) -> NDArray[Any]:
    with _naming_faults(frame.file):
        values = (_compressed if frame.file.is_compressed else _plain)(frame, layout, unpacker)
        return values.reshape(layout.rows, layout.columns)


def _unpacked(data: bytes) -> NDArray[np.uint8]:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")


def _bits(frame: Frame, count: int, unpacker: Unpacker) -> NDArray[Any]:
    file = frame.file
    if not file.is_compressed:
        if (file.pixel_bytes or 0) * 8 < file.frame_count * count:
            raise file.error("is truncated: it holds fewer pixels than its header describes")
        start, skipped = divmod(frame.index * count, 8)  # a frame need not begin on a byte
        return _unpacked(_read(file, unpacker, start, count // 8 + 2))[skipped : skipped + count]
    data = _code_stream(frame, unpacker)
    if file.syntax == _DEFLATED_FRAMES:
        return _unpacked(_inflated(data, (count + 7) // 8))[:count]
    if file.syntax == uid.RLELossless:
        # One segment follows the header. Some writers pack its bits, and others give each a byte.
        plain = bytes(imagecodecs.packbits_decode(data[int.from_bytes(data[4:8], "little") :]))
        return (_unpacked(plain) if len(plain) <= count // 8 + 2 else np.frombuffer(plain, np.uint8))[:count]
    return imagecodecs.jpeg2k_decode(data)


def decode_bits(frame: Frame, unpacker: Unpacker) -> NDArray[np.bool_]:
    """A frame with one bit for each pixel, as a binary segmentation has."""
    file = frame.file
    rows, columns = file.integer("Rows"), file.integer("Columns")
    _check_syntax(file)
    with _naming_faults(file):
        return _bits(frame, rows * columns, unpacker).reshape(rows, columns) != 0
