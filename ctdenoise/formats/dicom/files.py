"""Find DICOM images by content, and read each frame's geometry and scaling."""

import os
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.archives import FileEntry, Unpacker
from ctdenoise.formats.dicom.signature import is_named_dicom, looks_like_dicom, may_be_dicom
from ctdenoise.image.volume import Matrix

_PIXEL_DATA = (0x7FE0, 0x0010)
_UNDEFINED_LENGTH = 0xFFFFFFFF
PLAIN_SYNTAXES = (uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian)
PHASE_KEYWORDS = (
    *("EchoNumbers", "EchoTime", "EffectiveEchoTime", "ImageType", "FrameType", "StackID"),
    *("TemporalPositionIdentifier", "TemporalPositionIndex", "AcquisitionNumber", "DiffusionBValue"),
    *("NominalPercentageOfCardiacPhase", "TriggerTime", "ConvolutionKernel"),
)


TEXT_VRS = ("SH", "LO", "ST", "LT", "UT", "UC", "PN")  # those that depend on the character set


@cache
def _text_tag(keyword: str) -> int | None:
    tag = tag_for_keyword(keyword)
    return tag if tag and dictionary_VR(tag) in TEXT_VRS else None


def optional_value(dataset: Dataset, keyword: str) -> Any:
    """None for an element that is absent, empty or malformed. Text stays in the dataset as bytes, to be copied."""
    try:
        raw = dataset.get_item(tag) if (tag := _text_tag(keyword)) else None
        value = dataset.get(keyword)
        if isinstance(raw, RawDataElement):
            dataset[raw.tag] = raw
    except Exception:  # pydicom raises many kinds for a malformed element
        return None
    return None if value is None or (hasattr(value, "__len__") and not len(value)) else value


def values_of(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, MultiValue) else [value]


@dataclass(eq=False)
class ImageFile:
    entry: FileEntry
    dataset: Dataset  # without the pixels
    syntax: uid.UID
    pixel_start: int = 0
    pixel_bytes: int | None = None  # None when compressed
    bytes_left: int = 0  # from the pixels' start to the file's end
    fault: str = ""
    is_packed: bool = False
    _texts: dict[str, str] = field(default_factory=dict)

    @cached_property
    def path(self) -> Path:
        return self.entry.path

    def text(self, keyword: str) -> str:
        if keyword not in self._texts:
            self._texts[keyword] = "\\".join(map(str, values_of(optional_value(self.dataset, keyword))))
        return self._texts[keyword]

    @property
    def is_compressed(self) -> bool:
        return self.syntax not in PLAIN_SYNTAXES

    @property
    def frame_count(self) -> int:
        return max(1, self.integer("NumberOfFrames", 1))

    @cached_property
    def spect_step(self) -> float:
        """From one slice of reconstructed SPECT to the next, with its sign (PS3.3 C.8.4.15); 0 for any other image."""
        step = optional_value(self.dataset, "SpacingBetweenSlices")
        is_volume = {"RECON TOMO", "RECON GATED TOMO"} & set(self.text("ImageType").split("\\"))
        is_enhanced = "PerFrameFunctionalGroupsSequence" in self.dataset
        return float(step) if is_volume and not is_enhanced and isinstance(step, float) and abs(step) < 1e12 else 0.0

    def error(self, cause: str, remedy: str = "Export the series again.") -> InputError:
        return InputError(f"{self.path} {cause}. ", remedy)

    def integer(self, keyword: str, default: int | None = None) -> int:
        value = optional_value(self.dataset, keyword)
        try:
            return int(default if value is None else value)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            raise self.error(f"has no usable {keyword}") from None


@dataclass(eq=False)
class Frame:
    """One plane: a classic file, or a frame of a multi-frame one."""

    file: ImageFile
    index: int
    groups: list[Dataset]  # where to look for an element, the most specific first
    items: tuple[Dataset, ...] = ()  # its own and the shared item of functional groups

    @property
    def datasets(self) -> tuple[Dataset, ...]:
        """Where to look for a whole sequence."""
        return (*self.items, self.file.dataset)

    def get(self, keyword: str) -> Any:
        return next((value for group in self.groups if (value := optional_value(group, keyword)) is not None), None)

    def numbers(self, keyword: str, count: int) -> Matrix | None:
        """For an element that decides values or positions: None if absent, an error if malformed."""
        try:
            value = next((value for group in self.groups if (value := group.get(keyword)) not in (None, "")), None)
            if value is None:
                return None
            numbers = np.array(value, float).reshape(count)
            if np.all(abs(numbers) < 1e12):
                return numbers
        except Exception:  # as in `optional_value`
            pass
        raise self.file.error(f"has a malformed {keyword}")

    def phases(self) -> dict[str, str]:
        return {keyword: str(self.get(keyword)) for keyword in PHASE_KEYWORDS}


def _functional_groups(item: Dataset) -> list[Dataset]:
    public = [
        optional_value(item, pydicom.datadict.keyword_for_tag(tag)) for tag in list(item.keys()) if not tag.is_private
    ]
    return [group[0] for group in public if isinstance(group, pydicom.Sequence)]


def _spect_frames(file: ImageFile) -> list[Frame]:
    """The first slice's place is that of the detector, and vectors give each frame's slice and cardiac phase."""
    detectors = optional_value(file.dataset, "DetectorInformationSequence") or ()
    first, count = Frame(file, 0, [*detectors[:1], file.dataset]), file.frame_count
    origin, axes = first.numbers("ImagePositionPatient", 3), first.numbers("ImageOrientationPatient", 6)
    if origin is None or axes is None or not axes.any():
        return []
    numbers = first.numbers("SliceVector", count)
    heights = file.spect_step * (np.arange(count) if numbers is None else numbers - 1)
    slots, frames = values_of(first.get("TimeSlotVector")), []
    for k, height in enumerate(heights):
        place = Dataset()
        place.ImagePositionPatient = (origin + height * np.cross(axes[:3], axes[3:])).tolist()
        place.ImageOrientationPatient = axes.tolist()
        place.TemporalPositionIndex = slots[k] if len(slots) == count else None
        frames.append(Frame(file, k, [place, file.dataset]))
    return frames


def frames_of(file: ImageFile) -> list[Frame]:
    dataset, count = file.dataset, file.frame_count
    if count > file.pixel_start + file.bytes_left:
        raise file.error(f"claims {count} frames, more than it can hold")
    with suppress(InputError):  # with a malformed place, it is read as having none
        if count > 1 and file.spect_step and (frames := _spect_frames(file)):
            return frames
    shared = optional_value(dataset, "SharedFunctionalGroupsSequence")
    common = [*(_functional_groups(shared[0]) if shared else []), dataset]
    each = optional_value(dataset, "PerFrameFunctionalGroupsSequence")
    if each and len(each) != count:
        raise file.error(f"has {count} frames but describes {len(each)}")
    return [
        Frame(file, k, [*_functional_groups(each[k]), *common], (each[k], *(shared or ())))
        if each
        else Frame(file, k, common, tuple(shared or ()))
        for k in range(count)
    ]


def _syntax(dataset: Dataset) -> uid.UID:
    if declared := optional_value(getattr(dataset, "file_meta", Dataset()), "TransferSyntaxUID"):
        return uid.UID(str(declared))
    is_implicit, is_little = dataset.original_encoding
    if is_implicit:
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian


def _locate_pixels(file: ImageFile, stream: IO[bytes]) -> bool:
    """pydicom has stopped at the pixel element, if there is one."""
    order = ">" if file.syntax == uid.ExplicitVRBigEndian else "<"
    position, element = stream.tell(), stream.read(12).ljust(12, b"\0")
    if struct.unpack(f"{order}HH", element[:4]) != _PIXEL_DATA:
        if struct.unpack(f"{order}H", element[:2])[0] == _PIXEL_DATA[0]:
            file.fault = "holds floating-point pixels, which are not read"
        return bool(file.fault)
    size = 12 if element[4:8] in (b"OB\0\0", b"OW\0\0", b"UN\0\0") else 8
    (length,) = struct.unpack(f"{order}I", element[size - 4 : size])
    file.pixel_start, file.pixel_bytes = position + size, None if length == _UNDEFINED_LENGTH else length
    file.bytes_left = stream.seek(0, os.SEEK_END) - file.pixel_start
    if (file.pixel_bytes or 0) > file.bytes_left:
        file.fault = "is truncated"
    return True


def read_header(stream: IO[bytes]) -> Dataset:
    stream.seek(0)
    dataset = pydicom.dcmread(stream, force=True, stop_before_pixels=True)
    dataset.buffer = None  # which would keep an unpacked file in memory
    return dataset


def header_of(entry: FileEntry, unpacker: Unpacker) -> Dataset | None:
    """Of any DICOM object, image or not."""
    with unpacker.open(entry) as stream:
        try:
            return read_header(stream) if looks_like_dicom(stream.read(132)) else None
        except Exception:  # as in `optional_value`
            return None


def storage_class_name(entry: FileEntry, unpacker: Unpacker) -> str:
    """The name of a file's storage class, or nothing."""
    dataset = header_of(entry, unpacker)
    return uid.UID(str(optional_value(dataset, "SOPClassUID") or "")).name if dataset else ""


def read_image_file(entry: FileEntry, unpacker: Unpacker) -> ImageFile | None:
    """None for anything that is not meant to be an image."""
    broken = ImageFile(entry, Dataset(), uid.ImplicitVRLittleEndian, fault="is truncated or damaged")
    with unpacker.open(entry) as stream:
        start = stream.read(132)
        if not looks_like_dicom(start):
            return broken if may_be_dicom(entry.path, start) else None
        try:
            dataset = read_header(stream)
        except Exception:  # as in `optional_value`
            return broken if start[128:132] == b"DICM" or is_named_dicom(entry.path) else None
        file = ImageFile(entry, dataset, _syntax(dataset), is_packed=unpacker.is_unpacked(entry))
        if _locate_pixels(file, stream):
            return file
    kind = str(optional_value(dataset.file_meta, "MediaStorageSOPClassUID") or file.text("SOPClassUID"))
    name = uid.UID(kind).name
    if "Image Storage" in name or (start[128:132] == b"DICM" and name == kind and len(dataset) == 0):
        file.fault = "is truncated: it has no pixel data"
        return file
    return None
