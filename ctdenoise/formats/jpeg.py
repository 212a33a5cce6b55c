"""Decode grey JPEG and JPEG-LS (ITU T.81 and T.87). The JPEG decoder fills in what a damaged stream has lost, and tells
nobody, so the loss is looked for here."""

import re
import struct
from functools import cache
from typing import NamedTuple

import imagecodecs
import numpy as np

from ctdenoise.image.volume import Array

_PROGRESSIVE, _LOSSLESS, _JPEG_LS = 0xC2, 0xC3, 0xF7
_FRAMES = (0xC0, 0xC1, _PROGRESSIVE, _LOSSLESS, _JPEG_LS)
_HUFFMAN_TABLES, _SCAN, _RESTART_INTERVAL = 0xC4, 0xDA, 0xDD
END_OF_IMAGE = b"\xff\xd9"
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xda-\xfe]")  # of a segment; fillers and stray bytes may come before it
_RESTART = re.compile(rb"\xff+[\xd0-\xd7]")
_END_OF_DATA = re.compile(rb"\xff+[\xc4\xd0-\xd7\xda]")  # of an interval, or of one of several scans
_JUNK = b"\xa5\x96" * 8
_MOST_SPARE_BYTES = 32


class JpegStream(NamedTuple):
    kind: int  # the frame's marker
    bits: int
    rows: int
    columns: int
    segments: dict[int, bytes]  # by marker; those with the same marker are joined
    head: bytes
    coded: bytes  # all that lies between the head and the end marker


def parse_jpeg(data: bytes) -> JpegStream:
    """Whatever follows the end marker is padding."""
    position, segments = 2, dict[int, bytes]()
    while _SCAN not in segments and (found := _MARKER.search(data, position)):
        start = found.end()
        position = start + int.from_bytes(data[start : start + 2], "big")
        segments[data[start - 1]] = segments.get(data[start - 1], b"") + data[start + 2 : position]
    kind = next((marker for marker in _FRAMES if marker in segments), None)
    if kind is None:
        raise ValueError("the JPEG stream has no frame")
    if _SCAN not in segments or (end := data.find(END_OF_IMAGE, position)) < 0:
        raise ValueError("the compressed pixels have no end")
    bits, rows, columns = struct.unpack_from(">BHH", segments[kind])
    return JpegStream(kind, bits, rows, columns, segments, data[:position], data[position:end].rstrip(b"\xff"))


@cache
def _categories() -> Array:
    """How many bits each 16-bit difference has."""
    return np.frexp(np.arange(2**16, dtype="u2").view("i2").astype(np.float32))[1].astype(np.uint8)


def _has_exact_length(stream: JpegStream, values: Array) -> bool:
    """A quick proof for the usual lossless form, which has one table and predicts each pixel from its left."""
    table = stream.segments.get(_HUFFMAN_TABLES, b"")
    counts, categories = list(table[1:17]), list(table[17:])
    if (
        stream.kind != _LOSSLESS
        or len(counts) != 16
        or sum(counts) != len(categories)
        or max(categories, default=0) > 16
    ):
        return False
    costs, pixels = np.arange(17, dtype=np.uint8) % 16, values.astype(np.uint16, copy=False)
    costs[categories] += np.repeat(np.arange(1, 17, dtype=np.uint8), counts)
    first_column = np.diff(pixels[:, 0], prepend=np.uint16(2 ** (stream.bits - 1)))
    bits = sum(int(costs[_categories()].take(steps).sum()) for steps in (np.diff(pixels), first_column))
    return -(-bits // 8) == len(stream.coded) - stream.coded.count(b"\xff\0")


def _is_whole(stream: JpegStream, values: Array) -> bool:
    """Whether the decoder needed no more than the coded data, and not much less."""

    def is_unchanged_by(coded: bytes) -> bool:
        return np.array_equal(imagecodecs.jpeg8_decode(stream.head + coded + END_OF_IMAGE), values)

    side = 32 if values.ndim > 2 else 1 if stream.kind == _LOSSLESS else 8  # the most that a coded unit can span
    units = -(-stream.rows // side) * -(-stream.columns // side)
    interval = int.from_bytes(stream.segments.get(_RESTART_INTERVAL, b"")[-2:], "big") or units
    if len(_RESTART.findall(stream.coded)) < (units - 1) // interval:
        return False
    if not is_unchanged_by(_END_OF_DATA.sub(lambda marker: _JUNK + marker[0], stream.coded) + _JUNK):
        return False
    used = stream.coded.rstrip(b"\0")
    kept, tail = used[:-_MOST_SPARE_BYTES], used[-_MOST_SPARE_BYTES:]
    if not kept or stream.kind == _PROGRESSIVE:  # whose last bytes need not change a pixel
        return True
    return not is_unchanged_by(kept.rstrip(b"\xff") + bytes(~byte & 0x7F for byte in tail))


def decode_jpeg(stream: JpegStream) -> Array:
    data = stream.head + stream.coded + END_OF_IMAGE
    if stream.kind == _JPEG_LS:  # whose decoder notices damage
        return imagecodecs.jpegls_decode(data)
    values = imagecodecs.jpeg8_decode(data)
    if not _has_exact_length(stream, values) and not _is_whole(stream, values):
        raise ValueError("the JPEG data does not fit the number of pixels")
    return values
