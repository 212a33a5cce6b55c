"""Carry a diffusion scan's b-values and directions into its derived series.

Most scanners give them only in private elements. These few hold nothing but numbers and fixed terms, so they are kept
where the source has them, which is where converters look.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset
from pydicom.values import convert_value

from ctdenoise.formats.dicom.elements import EncodedElements, element_bytes, tag_of
from ctdenoise.formats.dicom.files import Frame, optional_value, values_of

Role = Literal["b-value", "direction", "detail"]


class _PrivateElement(NamedTuple):
    group: int
    creator: str
    offset: int
    vr: str
    role: Role


_PRIVATE = (
    _PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0C, "IS", "b-value"),
    _PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0D, "CS", "detail"),
    _PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0E, "FD", "direction"),
    _PrivateElement(0x0019, "SIEMENS MR HEADER", 0x27, "FD", "direction"),  # the b-matrix
    _PrivateElement(0x0043, "GEMS_PARM_01", 0x39, "IS", "b-value"),
    *(_PrivateElement(0x0019, "GEMS_ACQU_01", offset, "DS", "direction") for offset in (0xBB, 0xBC, 0xBD)),
    _PrivateElement(0x2001, "Philips Imaging DD 001", 0x03, "FL", "b-value"),
    _PrivateElement(0x2001, "Philips Imaging DD 001", 0x04, "CS", "detail"),
    *(_PrivateElement(0x2005, "Philips MR Imaging DD 001", offset, "FL", "direction") for offset in (0xB0, 0xB1, 0xB2)),
    _PrivateElement(0x0065, "Image Private Header", 0x09, "FD", "b-value"),  # United Imaging
    _PrivateElement(0x0065, "Image Private Header", 0x37, "FD", "direction"),
)
_STANDARD: dict[str, Role] = {
    "DiffusionBValue": "b-value",
    "DiffusionDirectionality": "detail",
    "DiffusionGradientOrientation": "direction",
    **{f"DiffusionBValue{axes}": "direction" for axes in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")},
}
# In ImageType: made from all directions, and so with none of its own.
_MAPS = {"ADC", "EADC", "FA", "TRACEW", "EXP", "ISOTROPIC", "CALC_BVALUE"}


def _private_elements(dataset: Dataset) -> Iterator[tuple[Role, DataElement]]:
    """Each with the element that names its creator."""
    groups = {tag.group for tag in list(dataset.keys())}
    for group, creator, offset, vr, role in (known for known in _PRIVATE if known.group in groups):
        with suppress(Exception):  # it is absent, or pydicom raises one of many kinds for a malformed element
            found = dataset.private_block(group, creator)[offset]
            tag, value = found.tag, found.value
            if isinstance(value, bytes):  # its VR was lost on the way, and it is then little-endian
                value = convert_value(vr, RawDataElement(tag, vr, len(value), value, 0, True, True))
            if _values(value):
                yield role, DataElement(tag, vr, value)
                yield "detail", DataElement((group, tag.element >> 8), "LO", creator)


def _standard_elements(frame: Frame) -> Iterator[tuple[Role, DataElement]]:
    """A multi-frame file has them in sequences. A file of one slice has them at its top level."""
    inner = [frame.get(keyword) for keyword in ("DiffusionGradientDirectionSequence", "DiffusionBMatrixSequence")]
    holders = [*(items[0] for items in inner if items), *frame.groups]
    for keyword, role in _STANDARD.items():
        holder = next((holder for holder in holders if optional_value(holder, keyword) is not None), None)
        if holder is not None:
            yield role, holder[tag_of(keyword)]


def _values(value: Any) -> list[Any]:
    return value if isinstance(value, list) else values_of(value)


def _elements(frame: Frame) -> list[tuple[Role, DataElement]]:
    return [*_standard_elements(frame), *_private_elements(frame.file.dataset)]


def _is_weighted(frame: Frame) -> bool:
    b_values = [_values(element.value)[0] for role, element in _elements(frame) if role == "b-value"]
    return any(isinstance(value, int | float) and value > 0 for value in b_values)


def is_diffusion(frames: Sequence[Frame]) -> bool:
    """Some makers give every MR image these elements, with a b-value of 0."""
    if not frames or frames[0].file.text("Modality") != "MR":
        return False
    return "DIFFUSION" in frames[0].file.text("ImageType") or any(map(_is_weighted, frames))


def diffusion_elements(frame: Frame) -> EncodedElements:
    encoded = {}
    for _, element in _elements(frame):
        with suppress(Exception):  # a value that its VR cannot hold
            encoded[int(element.tag)] = element_bytes(element)
    return encoded


def diffusion_warnings(frames: Sequence[Frame]) -> list[str]:
    """For a scan whose b-values or directions may be in other private elements."""
    if not is_diffusion(frames) or _MAPS & set(frames[0].file.text("ImageType").split("\\")):
        return []
    roles = {role for frame in frames for role, _ in _elements(frame)}
    if "b-value" in roles and ("direction" in roles or not any(map(_is_weighted, frames))):
        return []
    lost = "directions" if "b-value" in roles else "b-values and directions"
    return [
        f"The output lacks this diffusion scan's {lost}: they are in no element that ctdenoise knows, and other "
        "private elements are dropped. Take them from the source, with dcm2niix for instance."
    ]
