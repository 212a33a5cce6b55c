"""The few private elements that a derived series keeps, since its values would lose their meaning without them.

They hold nothing but numbers, times and fixed terms. They stay where the source has them, which is where converters
look.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset
from pydicom.values import convert_value

from ctdenoise.formats.dicom.elements import EncodedElements, element_bytes
from ctdenoise.formats.dicom.files import Frame, values_of


class PrivateElement(NamedTuple):
    group: int
    creator: str
    offset: int
    vr: str
    role: str = "detail"


PHILIPS, PHILIPS_MR, PHILIPS_MR_5 = "Philips Imaging DD 001", "Philips MR Imaging DD 001", "Philips MR Imaging DD 005"
_PHILIPS_FRAME = PrivateElement(0x2005, PHILIPS_MR_5, 0x0F, "SQ")  # of a multi-frame file, with one slice's elements

# Philips' MR signal is (stored value − zero) / divisor. A factor "of stored" holds only for the source's own scaling.
_BY_MODALITY = {
    "MR": (
        PrivateElement(0x2005, PHILIPS_MR, 0x0D, "FL", "zero"),
        PrivateElement(0x2005, PHILIPS_MR, 0x0E, "FL", "divisor"),
        *(PrivateElement(0x2005, PHILIPS_MR_5, offset, "DS", "of stored") for offset in (0x09, 0x0A)),
        PrivateElement(0x2005, PHILIPS_MR, 0xA0, "FL"),  # a time point's start, which tells it from a cardiac phase
        PrivateElement(0x2001, PHILIPS, 0x08, "IS"),  # the phase's number
        PrivateElement(0x2005, PHILIPS_MR_5, 0x29, "CS"),  # label or control, in arterial spin labelling
        PrivateElement(0x0043, "GEMS_PARM_01", 0x2F, "SS"),  # magnitude, phase, real or imaginary
    ),
    "PT": (
        # From counts to SUV and to Bq/ml.
        *(PrivateElement(0x7053, "Philips PET Private Group", offset, "DS", "of counts") for offset in (0x00, 0x09)),
        # The time to which the decay is corrected.
        PrivateElement(0x0009, "GEMS_PETD_01", 0x0D, "DT"),
        PrivateElement(0x0071, "SIEMENS MED PT", 0x22, "DT"),
    ),
    "NM": (
        PrivateElement(0x0033, "SIEMENS MED NM", 0x38, "FL", "of stored"),
        *(PrivateElement(0x0057, "SIEMENS MED NM", offset, "FL", "of stored") for offset in (0x06, 0x07)),
        *(PrivateElement(0x0011, "GEMS_GENIE_1", offset, "FD", "of stored") for offset in (0x3B, 0x3C)),
    ),
}


def listed_values(value: Any) -> list[Any]:
    return value if isinstance(value, list) else values_of(value)


def _found_in(dataset: Dataset, wanted: Iterable[PrivateElement]) -> Iterator[tuple[str, DataElement]]:
    creators = [tag for tag in list(dataset.keys()) if tag.is_private_creator]
    for group, creator, offset, vr, role in wanted:
        for place in (tag for tag in creators if tag.group == group):
            with suppress(Exception):  # it is absent, or pydicom raises one of many kinds for a malformed element
                if (name := dataset[place].value).strip().lower() != creator.lower():
                    continue
                found = dataset[group, place.element << 8 | offset]
                tag, value = found.tag, found.value
                if isinstance(value, bytes):  # its VR was lost on the way, and it is then little-endian
                    value = convert_value(vr, RawDataElement(tag, vr, len(value), value, 0, True, True))
                if listed_values(value):
                    yield role, DataElement(tag, vr, value)
                    yield "creator", DataElement(place, "LO", name)


def private_elements(frame: Frame, wanted: Iterable[PrivateElement]) -> Iterator[tuple[str, DataElement]]:
    """With their roles, and each with the element that names its creator. The frame's own come last."""
    inner = [found for item in frame.items[:1] for _, found in _found_in(item, [_PHILIPS_FRAME]) if found.VR == "SQ"]
    for dataset in (frame.file.dataset, *(item for found in inner for item in found.value)):
        yield from _found_in(dataset, wanted)


def encoded(elements: Iterable[tuple[str, DataElement]]) -> EncodedElements:
    found = {}
    for _, element in elements:
        with suppress(Exception):  # a value that its VR cannot hold
            found[int(element.tag)] = element_bytes(element)
    return found


def scale_elements(frame: Frame, gain: float, shift: float | None) -> EncodedElements:
    """The source's stored value is the new one × gain + shift. The shift is None for a difference of values."""
    wanted = _BY_MODALITY.get(frame.file.text("Modality"), ())
    if (gain, shift) != (1, 0):
        # Counts are the values after the standard's rescale. In other units, an SUV needs no private factor.
        outdated = ("of stored",) if frame.file.text("Units") == "CNTS" else ("of stored", "of counts")
        wanted = tuple(known for known in wanted if known.role not in outdated)
    elements = list(private_elements(frame, wanted)) if wanted else []
    for role, element in elements:
        if role == "divisor" and isinstance(element.value, float):
            element.value /= gain
        elif role == "zero" and isinstance(element.value, float):
            element.value = 0.0 if shift is None else (element.value - shift) / gain
    return encoded(elements)
