"""Encode a header as Explicit VR Little Endian. The slices of a series share most elements, so each is cleaned
and encoded once."""

import math
from itertools import chain
from typing import Any

import numpy as np
from pydicom import config
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import correct_ambiguous_vr_element, write_data_element

Encoded = dict[int, bytes]

_WORD_BYTES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}


def decimal(value: Any) -> str:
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
    return text if len(text) <= 16 else decimal(text)


def _cleaned(dataset: Dataset, tag: Any) -> DataElement | None:
    """None for an element that is private, a group length, or malformed."""
    if tag.is_private or tag.element == 0:
        return None
    try:
        element: Any = correct_ambiguous_vr_element(dataset[tag], dataset, True)
        value = element.value
        if element.VR == "SQ":
            value = [Dataset({e.tag: e for t in list(item.keys()) if (e := _cleaned(item, t))}) for item in value]
        elif element.VR in ("DS", "IS") and element.VM:
            numbers = value if element.VM > 1 else [value]
            value = [_number(number) for number in numbers]
        elif element.VR in _WORD_BYTES and value and dataset.original_encoding[1] is False:
            value = np.frombuffer(value, f"u{_WORD_BYTES[element.VR]}").byteswap().tobytes()
        cleaned = DataElement(tag, element.VR, value, validation_mode=config.IGNORE)
        return cleaned if len(element.VR) == 2 else None
    except Exception:  # pydicom raises many kinds for a malformed element
        return None


def _bytes(element: DataElement, character_set: Any) -> bytes:
    buffer = DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, False
    write_data_element(buffer, element, character_set)
    return buffer.getvalue()


class Encoder:
    def __init__(self) -> None:
        self._known: dict[Any, bytes] = {}

    def copied(self, dataset: Dataset, character_set: Any, skipped: Any) -> Encoded:
        """The elements whose tag `skipped` does not refuse."""
        encoded, context = {}, (str(character_set), dataset.original_encoding)
        for tag, raw in list(dataset.items()):
            if skipped(tag):
                continue
            key = (int(tag), raw.VR, raw.value if isinstance(raw, RawDataElement) else _fingerprint(raw), context)
            if key not in self._known:
                element = _cleaned(dataset, tag)
                try:
                    self._known[key] = b"" if element is None else _bytes(element, character_set)
                except Exception:  # as in `_cleaned`
                    self._known[key] = b""
            if data := self._known[key]:
                encoded[int(tag)] = data
        return encoded

    def made(self, values: dict[str, Any], character_set: Any = None) -> Encoded:
        """From keywords. A sequence is a list of such dictionaries, and a (VR, value) tuple settles the VR."""
        encoded = {}
        for keyword, value in values.items():
            key = (keyword, repr(value))
            if key not in self._known:
                self._known[key] = _bytes(_element(keyword, value), character_set)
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
