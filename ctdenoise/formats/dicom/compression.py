"""Decode one compressed frame. The values come as the stream has them: the header's sign is not yet applied."""

import struct
import zlib
from itertools import pairwise
from typing import NamedTuple

import imagecodecs
import numpy as np
from pydicom import uid

from ctdenoise.image.volume import Array

_DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"  # newer than pydicom 3.0
SYNTAXES = (
    *uid.JPEGTransferSyntaxes,
    *uid.JPEGLSTransferSyntaxes,
    *uid.JPEG2000TransferSyntaxes,
    uid.RLELossless,
    _DEFLATED_FRAMES,
)

_START_OF_FRAME = (0xC0, 0xC1, 0xC2, 0xC3, 0xF7)  # the last is that of JPEG-LS
_START_OF_JPEG_2000 = b"\xff\x4f\xff\x51"
_END_OF_IMAGE = b"\xff\xd9"


class _StreamSize(NamedTuple):
    rows: int
    columns: int
    bits: int


def _jpeg_size(data: bytes) -> _StreamSize:
    position = 2
    while data[position] == 0xFF:
        if data[position + 1] in _START_OF_FRAME:
            bits, rows, columns = struct.unpack_from(">BHH", data, position + 4)
            return _StreamSize(rows, columns, bits)
        is_filler = data[position + 1] == 0xFF
        position += 1 if is_filler else 2 + int.from_bytes(data[position + 2 : position + 4], "big")
    raise ValueError("the JPEG stream has no frame")


def _jpeg_2000_size(data: bytes) -> _StreamSize:
    right, bottom, left, top, depth = struct.unpack_from(">8x4I18xB", data, data.index(_START_OF_JPEG_2000))
    return _StreamSize(bottom - top, right - left, (depth & 0x7F) + 1)


def jpeg_2000_bits(data: bytes) -> int:
    return _jpeg_2000_size(data).bits


def _jpeg(data: bytes, syntax: str, shape: tuple[int, int], bits: int) -> Array:
    """Of any kind. The decoders would fill in a stream that is cut, and allocate whatever size it claims."""
    if _END_OF_IMAGE not in data.rstrip(b"\0")[-64:]:
        raise ValueError("the compressed pixels have no end")
    is_jpeg_2000 = syntax in uid.JPEG2000TransferSyntaxes
    size = _jpeg_2000_size(data) if is_jpeg_2000 else _jpeg_size(data)
    if (size.rows, size.columns) != shape or size.bits > max(bits, 8):
        raise ValueError(f"a frame has {size.columns} × {size.rows} pixels of {size.bits} bits, unlike its header")
    if is_jpeg_2000:
        return imagecodecs.jpeg2k_decode(data)
    return imagecodecs.jpegls_decode(data) if syntax in uid.JPEGLSTransferSyntaxes else imagecodecs.jpeg8_decode(data)


def unpacked_bits(data: bytes) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")


def _run_lengths(data: bytes, count: int, bits: int) -> Array:
    """One segment holds each pixel's highest byte, the next one the next byte, and so on (PS3.5 G)."""
    number, *starts = struct.unpack_from("<16I", data)
    if number != max(bits // 8, 1):
        raise ValueError(f"a frame of {bits} bits has {number} run-length segments")
    bounds = pairwise([*starts[:number], len(data)])
    segments = [bytes(imagecodecs.packbits_decode(data[start:end])) for start, end in bounds]
    if bits == 1 and len(segments[0]) <= count // 8 + 2:  # some writers pack the bits, and others give each a byte
        return unpacked_bits(segments[0])[:count]
    return np.stack([np.frombuffer(each, np.uint8, count) for each in reversed(segments)], 1).view(f"<u{number}")


def _inflated(data: bytes, count: int, bits: int) -> Array:
    inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), (count * bits + 7) // 8
    plain = inflater.decompress(data, size + 2)  # a byte of padding may follow
    if len(plain) < size or not inflater.eof:
        raise ValueError(f"a frame does not hold the {size} bytes that its header describes")
    return unpacked_bits(plain)[:count] if bits == 1 else np.frombuffer(plain, f"<u{bits // 8}", count)


def decompress(data: bytes, syntax: str, shape: tuple[int, int], bits: int) -> Array:
    """`bits` are those allocated to a pixel."""
    if syntax == uid.RLELossless:
        return _run_lengths(data, shape[0] * shape[1], bits).reshape(shape)
    if syntax == _DEFLATED_FRAMES:
        return _inflated(data, shape[0] * shape[1], bits).reshape(shape)
    return _jpeg(data, syntax, shape, bits).reshape(shape)
