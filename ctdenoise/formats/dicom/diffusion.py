"""Carry a diffusion scan's b-values and directions into its derived series. Most scanners keep them private."""

from collections.abc import Iterator, Sequence

from pydicom.dataelem import DataElement

from ctdenoise.formats.dicom.elements import EncodedElements, tag_of
from ctdenoise.formats.dicom.files import Frame, optional_value
from ctdenoise.formats.dicom.private import (
    PHILIPS,
    PHILIPS_MR,
    PrivateElement,
    encoded,
    listed_values,
    private_elements,
)

_PRIVATE = (
    PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0C, "IS", "b-value"),
    PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0D, "CS", "detail"),
    PrivateElement(0x0019, "SIEMENS MR HEADER", 0x0E, "FD", "direction"),
    PrivateElement(0x0019, "SIEMENS MR HEADER", 0x27, "FD", "direction"),  # the b-matrix
    PrivateElement(0x0043, "GEMS_PARM_01", 0x39, "IS", "b-value"),
    *(PrivateElement(0x0019, "GEMS_ACQU_01", offset, "DS", "direction") for offset in (0xBB, 0xBC, 0xBD)),
    PrivateElement(0x2001, PHILIPS, 0x03, "FL", "b-value"),
    PrivateElement(0x2001, PHILIPS, 0x04, "CS", "detail"),
    *(PrivateElement(0x2005, PHILIPS_MR, offset, "FL", "direction") for offset in (0xB0, 0xB1, 0xB2)),
    PrivateElement(0x0065, "Image Private Header", 0x09, "FD", "b-value"),  # United Imaging
    PrivateElement(0x0065, "Image Private Header", 0x37, "FD", "direction"),
)
_STANDARD = {
    "DiffusionBValue": "b-value",
    "DiffusionDirectionality": "detail",
    "DiffusionGradientOrientation": "direction",
    **{f"DiffusionBValue{axes}": "direction" for axes in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")},
}
# In ImageType: made from all directions, and so with none of its own.
_MAPS = {"ADC", "EADC", "FA", "TRACEW", "EXP", "ISOTROPIC", "CALC_BVALUE"}


def _standard_elements(frame: Frame) -> Iterator[tuple[str, DataElement]]:
    """A multi-frame file has them in sequences. A file of one slice has them at its top level."""
    inner = [frame.get(keyword) for keyword in ("DiffusionGradientDirectionSequence", "DiffusionBMatrixSequence")]
    holders = [*(items[0] for items in inner if items), *frame.groups]
    for keyword, role in _STANDARD.items():
        holder = next((holder for holder in holders if optional_value(holder, keyword) is not None), None)
        if holder is not None:
            yield role, holder[tag_of(keyword)]


def _elements(frame: Frame) -> list[tuple[str, DataElement]]:
    return [*_standard_elements(frame), *private_elements(frame, _PRIVATE)]


def _is_weighted(frame: Frame) -> bool:
    b_values = [listed_values(element.value)[0] for role, element in _elements(frame) if role == "b-value"]
    return any(isinstance(value, int | float) and value > 0 for value in b_values)


def is_diffusion(frames: Sequence[Frame]) -> bool:
    """Some makers give every MR image these elements, with a b-value of 0."""
    if not frames or frames[0].file.text("Modality") != "MR":
        return False
    return "DIFFUSION" in frames[0].file.text("ImageType") or any(map(_is_weighted, frames))


def diffusion_elements(frame: Frame) -> EncodedElements:
    return encoded(_elements(frame))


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
