"""Find DICOM images by content, and read each frame's geometry and scaling."""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue

from ctdenoise.errors import InputError
from ctdenoise.image.volume import Matrix
from ctdenoise.system.staging import PARTIAL_SUFFIX

_PIXEL_DATA = (0x7FE0, 0x0010)
_UNDEFINED_LENGTH = 0xFFFFFFFF
_PHASE_KEYWORDS = (
    *("EchoNumbers", "EchoTime", "EffectiveEchoTime", "ImageType", "FrameType", "StackID"),
    *("TemporalPositionIdentifier", "TemporalPositionIndex", "AcquisitionNumber", "DiffusionBValue"),
    *("NominalPercentageOfCardiacPhase", "TriggerTime", "ConvolutionKernel"),
)


def optional(dataset: Dataset, keyword: str) -> Any:
    """None for an element that is absent, empty or malformed."""
    try:
        value = dataset.get(keyword)
    except Exception:  # pydicom raises many kinds for a malformed element
        return None
    return None if value is None or (hasattr(value, "__len__") and not len(value)) else value


def values_of(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, MultiValue) else [value]


@dataclass(eq=False)
class ImageFile:
    path: Path
    dataset: Dataset  # without the pixels
    syntax: uid.UID
    pixel_start: int = 0
    pixel_bytes: int | None = None  # None when compressed
    bytes_left: int = 0  # from the pixels' start to the file's end
    fault: str = ""

    def text(self, keyword: str) -> str:
        return "\\".join(map(str, values_of(optional(self.dataset, keyword))))

    @property
    def frame_count(self) -> int:
        return max(1, self.integer("NumberOfFrames", 1))

    def error(self, cause: str, remedy: str = "Export the series again.") -> InputError:
        return InputError(f"{self.path} {cause}. {remedy}")

    def integer(self, keyword: str, default: int | None = None) -> int:
        value = optional(self.dataset, keyword)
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

    def get(self, keyword: str) -> Any:
        return next((value for group in self.groups if (value := optional(group, keyword)) is not None), None)

    def numbers(self, keyword: str, count: int) -> Matrix | None:
        """For an element that decides values or positions: None if absent, an error if malformed."""
        try:
            value = next((value for group in self.groups if (value := group.get(keyword)) not in (None, "")), None)
            if value is None:
                return None
            numbers = np.array(value, float).reshape(count)
            if np.all(abs(numbers) < 1e12):
                return numbers
        except Exception:  # as in `optional`
            pass
        raise self.file.error(f"has a malformed {keyword}")

    def phases(self) -> dict[str, str]:
        return {keyword: str(self.get(keyword)) for keyword in _PHASE_KEYWORDS}


def _functional_groups(item: Dataset) -> list[Dataset]:
    public = [optional(item, pydicom.datadict.keyword_for_tag(tag)) for tag in list(item.keys()) if not tag.is_private]
    return [group[0] for group in public if isinstance(group, pydicom.Sequence)]


def frames_of(file: ImageFile) -> list[Frame]:
    dataset, count = file.dataset, file.frame_count
    if count > file.path.stat().st_size:
        raise file.error(f"claims {count} frames, more than it can hold")
    shared = optional(dataset, "SharedFunctionalGroupsSequence")
    common = [*(_functional_groups(shared[0]) if shared else []), dataset]
    each = optional(dataset, "PerFrameFunctionalGroupsSequence")
    if each and len(each) != count:
        raise file.error(f"has {count} frames but describes {len(each)}")
    return [Frame(file, k, [*(_functional_groups(each[k]) if each else []), *common]) for k in range(count)]


def looks_like_dicom(start: bytes) -> bool:
    """With no preamble, a file begins with an early element of group 2 or 8."""
    return start[128:132] == b"DICM" or (
        len(start) >= 8 and start[:2] in (b"\2\0", b"\x08\0", b"\0\x08") and 0 in start[2:4]
    )


def _syntax(dataset: Dataset) -> uid.UID:
    if declared := optional(getattr(dataset, "file_meta", Dataset()), "TransferSyntaxUID"):
        return uid.UID(str(declared))
    is_implicit, is_little = dataset.original_encoding
    if is_implicit:
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian


def _locate_pixels(file: ImageFile, stream: BinaryIO) -> bool:
    """pydicom has stopped at the pixel element, if there is one."""
    if file.syntax == uid.DeflatedExplicitVRLittleEndian:
        return "Rows" in file.dataset
    order = ">" if file.syntax == uid.ExplicitVRBigEndian else "<"
    position, element = stream.tell(), stream.read(12).ljust(12, b"\0")
    if struct.unpack(f"{order}HH", element[:4]) != _PIXEL_DATA:
        if struct.unpack(f"{order}H", element[:2])[0] == _PIXEL_DATA[0]:
            file.fault = "holds floating-point pixels, which are not read"
        return bool(file.fault)
    size = 12 if element[4:8] in (b"OB\0\0", b"OW\0\0", b"UN\0\0") else 8
    (length,) = struct.unpack(f"{order}I", element[size - 4 : size])
    file.pixel_start, file.pixel_bytes = position + size, None if length == _UNDEFINED_LENGTH else length
    file.bytes_left = os.fstat(stream.fileno()).st_size - file.pixel_start
    if (file.pixel_bytes or 0) > file.bytes_left:
        file.fault = "is truncated"
    return True


def inspect(path: Path) -> ImageFile | None:
    """None for anything that is not meant to be an image."""
    broken = ImageFile(path, Dataset(), uid.ImplicitVRLittleEndian, fault="is truncated or damaged")
    with path.open("rb") as stream:
        start = stream.read(132)
        is_named_dicom = path.suffix.lower() in (".dcm", ".ima")
        if not looks_like_dicom(start):
            return broken if is_named_dicom and len(start) < 132 and not start.strip(b"\0DIC") else None
        stream.seek(0)
        try:
            dataset = pydicom.dcmread(stream, force=True, stop_before_pixels=True)
        except Exception:  # as in `optional`
            return broken if start[128:132] == b"DICM" or is_named_dicom else None
        file = ImageFile(path, dataset, _syntax(dataset))
        if _locate_pixels(file, stream):
            return file
    kind = str(optional(dataset.file_meta, "MediaStorageSOPClassUID") or file.text("SOPClassUID"))
    name = uid.UID(kind).name
    if "Image Storage" in name or (start[128:132] == b"DICM" and name == kind and len(dataset) == 0):
        file.fault = "is truncated: it has no pixel data"
        return file
    return None


def _raise(fault: OSError) -> None:
    raise fault


def walk(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in seen else sorted(name for name in folders if not name.endswith(PARTIAL_SUFFIX))
        for name in sorted(names) if real not in seen else ():
            path = Path(parent, name)
            # A dangling link may be a missing slice: let opening it fail. Pipes would block.
            if not name.startswith("._") and (path.is_file() or not path.exists()):
                yield path
        seen.add(real)


def find_images(path: Path) -> list[ImageFile]:
    return [file for found in (walk(path) if path.is_dir() else [path]) if (file := inspect(found))]
