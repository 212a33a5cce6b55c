"""Decode one compressed frame. The values come as the stream has them: the header's sign is not yet applied."""

import struct
import zlib
from itertools import pairwise

import imagecodecs
import numpy as np
from pydicom import uid

from ctdenoise.formats.jpeg import END_OF_IMAGE, decode_jpeg, parse_jpeg
from ctdenoise.image.volume import Array

_DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"  # newer than pydicom 3.0
JPEG_SYNTAXES = (*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes, *uid.JPEG2000TransferSyntaxes)
SYNTAXES = (*JPEG_SYNTAXES, uid.RLELossless, _DEFLATED_FRAMES)

_START_OF_JPEG_2000, _START_OF_TILE = b"\xff\x4f\xff\x51", b"\xff\x90\0\x0a"
FRAME_STARTS = (b"\xff\xd8\xff", _START_OF_JPEG_2000, b"\0\0\0\x0cjP  ")


def stream_bits(data: bytes, syntax: str) -> int:
    """The depth that a stream of one of the JPEG syntaxes states."""
    return _jpeg_2000_size(data)[2] if syntax in uid.JPEG2000TransferSyntaxes else parse_jpeg(data).bits


def _jpeg_2000_size(data: bytes) -> tuple[int, int, int]:
    right, bottom, left, top, depth = struct.unpack_from(">8x4I18xB", data, data.index(_START_OF_JPEG_2000))
    return bottom - top, right - left, (depth & 0x7F) + 1


def _check_size(rows: int, columns: int, bits: int, shape: tuple[int, int], most_bits: int) -> None:
    """The decoders would allocate whatever size a stream claims."""
    if (rows, columns) != shape or bits > most_bits:
        raise ValueError(f"a frame has {columns} × {rows} pixels of {bits} bits, unlike its header")


def _jpeg(data: bytes, shape: tuple[int, int], bits: int) -> Array:
    stream = parse_jpeg(data)
    _check_size(stream.rows, stream.columns, stream.bits, shape, bits)
    return decode_jpeg(stream)


def _jpeg_2000(data: bytes, shape: tuple[int, int], bits: int) -> Array:
    """Some encoders state one bit more than the pixels have, to make room for a sign."""
    _check_size(*_jpeg_2000_size(data), shape, bits + 1)
    if (end := data.rfind(END_OF_IMAGE)) < data.find(_START_OF_TILE):
        raise ValueError("the compressed pixels have no end")
    return imagecodecs.jpeg2k_decode(data[data.index(_START_OF_JPEG_2000) : end + 2])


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
    if any(any(each[count + 2 :]) for each in segments):  # writers may pad them, with zeros or to an even length
        raise ValueError("a frame's run lengths give more pixels than its header describes")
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
    return (_jpeg_2000 if syntax in uid.JPEG2000TransferSyntaxes else _jpeg)(data, shape, max(bits, 8)).reshape(shape)
