"""Encode a header as Explicit VR Little Endian. The slices of a series share most elements, so each is cleaned
and encoded once. Text is copied as bytes: decoding it and encoding it again can change it."""

import math
import struct
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import numpy as np
from pydicom import config
from pydicom.datadict import dictionary_has_tag, dictionary_VR, tag_for_keyword
from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import correct_ambiguous_vr_element, write_data_element

from ctdenoise.formats.dicom.files import TEXT_VRS

EncodedElements = dict[int, bytes]

_WORD_BYTES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}


def decimal_string(value: Any) -> str:
    """At most 16 bytes. pydicom's own formatter gives 17 when rounding carries, as for 9.999999999999998."""
    number = float(value) + 0.0
    texts = chain([repr(number)], (f"{number:.{digits}g}" for digits in range(15, 0, -1)))
    return next(text for text in texts if len(text) <= 16)


def tag_of(keyword: str) -> int:
    tag = tag_for_keyword(keyword)
    if tag is None:
        raise KeyError(keyword)
    return tag


def _number(value: Any) -> str:
    """One value of several may be empty."""
    text = str(value).strip()
    if text and not math.isfinite(float(text)):
        raise ValueError(text)
    return text if len(text) <= 16 else decimal_string(text)


def _framed(tag: int, kind: str, data: bytes) -> bytes:
    layout = "<HH2s2xI" if kind in ("SQ", "UT", "UC") else "<HH2sH"
    data += b" " * (len(data) % 2)
    return struct.pack(layout, tag >> 16, tag & 0xFFFF, kind.encode(), len(data)) + data


def join_elements(elements: EncodedElements) -> bytes:
    return b"".join(map(elements.__getitem__, sorted(elements)))


def _sequence(tag: int, items: list[EncodedElements]) -> bytes:
    return _framed(
        tag, "SQ", b"".join(struct.pack("<HHI", 0xFFFE, 0xE000, len(data)) + data for data in map(join_elements, items))
    )


def encode_sequence(keyword: str, items: list[EncodedElements]) -> EncodedElements:
    return {tag_of(keyword): _sequence(tag_of(keyword), items)}


def encode_text(keyword: str, data: bytes) -> EncodedElements:
    tag = tag_of(keyword)
    return {tag: _framed(tag, dictionary_VR(tag), data)}


def text_bytes(dataset: Dataset, keyword: str) -> bytes:
    raw = dataset.get_item(tag_of(keyword))
    return bytes(raw.value or b"").rstrip(b" \0") if isinstance(raw, RawDataElement) else b""


def element_bytes(element: DataElement) -> bytes:
    buffer = DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, False
    write_data_element(buffer, element, "utf_8")
    return buffer.getvalue()


def _copy(dataset: Dataset, tag: Any, dropped: frozenset[int]) -> bytes:
    raw = dataset.get_item(tag)
    if isinstance(raw, RawDataElement):
        kind = dictionary_VR(tag) if raw.VR in (None, "UN") and dictionary_has_tag(tag) else str(raw.VR)
        if kind in TEXT_VRS:
            return _framed(tag, kind, raw.value or b"")
    element: Any = correct_ambiguous_vr_element(dataset[tag], dataset, True)
    value = element.value
    if element.VR == "SQ":
        return _sequence(
            tag, [{inner: _cleaned(item, inner, dropped) for inner in list(item.keys())} for item in value]
        )
    if element.VR in ("DS", "IS") and element.VM:
        value = [_number(number) for number in (value if element.VM > 1 else [value])]
    elif element.VR in _WORD_BYTES and value and dataset.original_encoding[1] is False:
        value = np.frombuffer(value, f"u{_WORD_BYTES[element.VR]}").byteswap().tobytes()
    return (
        element_bytes(DataElement(tag, element.VR, value, validation_mode=config.IGNORE))
        if len(element.VR) == 2
        else b""
    )


def _cleaned(dataset: Dataset, tag: Any, dropped: frozenset[int]) -> bytes:
    """Nothing for an element that is dropped, private, a group length, or malformed."""
    try:
        return b"" if tag in dropped or tag.is_private or tag.element == 0 else _copy(dataset, tag, dropped)
    except Exception:  # pydicom raises many kinds for a malformed element
        return b""


class ElementEncoder:
    def __init__(self, dropped: Iterable[int] = ()) -> None:
        """The elements with these tags are never copied, however deep in a sequence they lie."""
        self._dropped = frozenset(dropped)
        self._known: dict[Any, bytes] = {}

    def encode_dataset(self, dataset: Dataset, skipped: Callable[[int], bool] | None = None) -> EncodedElements:
        """The elements whose tag `skipped` does not refuse."""
        encoded = {}
        for tag, raw in list(dataset.items()):
            if skipped and skipped(tag):
                continue
            key = (int(tag), raw.VR, _fingerprint(raw), dataset.original_encoding)
            if key not in self._known:
                self._known[key] = _cleaned(dataset, tag, self._dropped)
            if data := self._known[key]:
                encoded[int(tag)] = data
        return encoded

    def encode_values(self, values: dict[str, Any]) -> EncodedElements:
        """From keywords. A sequence is a list of such dictionaries, and a (VR, value) tuple settles the VR."""
        encoded = {}
        for keyword, value in values.items():
            key = (keyword, repr(value))
            if key not in self._known:
                self._known[key] = element_bytes(_element(keyword, value))
            encoded[tag_of(keyword)] = self._known[key]
        return encoded


def _fingerprint(element: Any) -> Any:
    if isinstance(element, RawDataElement):
        return element.value
    if element.VR == "SQ":
        return tuple(tuple((int(tag), _fingerprint(inner)) for tag, inner in item.items()) for item in element.value)
    return tuple(map(repr, element.value)) if element.VM > 1 else repr(element.value)


def _element(keyword: str, value: Any) -> DataElement:
    tag = tag_of(keyword)
    kind, value = value if isinstance(value, tuple) else (dictionary_VR(tag), value)
    if kind == "SQ":
        value = [Dataset({e.tag: e for e in map(_element, item, item.values())}) for item in value]
    return DataElement(tag, kind, value, validation_mode=config.IGNORE)
