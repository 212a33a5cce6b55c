"""Write a derived series: one classic file for each plane."""

import struct
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.datadict import keyword_for_tag

from ctdenoise.formats.derived import Derived
from ctdenoise.formats.dicom import modules
from ctdenoise.formats.dicom.elements import Encoded, Encoder, decimal, tag_of
from ctdenoise.formats.dicom.files import Frame, optional
from ctdenoise.formats.dicom.geometry import pixel_spacing
from ctdenoise.formats.dicom.identity import IMPLEMENTATION_UID
from ctdenoise.formats.dicom.lineage import lineage, local_time
from ctdenoise.formats.storage import stored_padding
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Storage
from ctdenoise.version import __version__

_SERIES_OFFSETS = {Derived.DENOISED: 1000, Derived.SIMULATED: 2000, Derived.RESIDUAL: 3000, Derived.NOISE: 4000}


@cache
def _is_stale(tag: int) -> bool:
    group = tag >> 16
    return bool(group % 2) or not 0x0008 <= group < 0x7FE0 or keyword_for_tag(tag) in modules.STALE


@cache
def _is_not_inherited(tag: int) -> bool:
    is_about_patient = tag >> 16 in (0x0010, 0x0012, 0x0032, 0x0038)
    return _is_stale(tag) or not (is_about_patient or keyword_for_tag(tag) in modules.INHERITED)


def _new_uid() -> str:
    return str(uid.generate_uid(prefix=None))


class SeriesWriter:
    def __init__(
        self,
        folder: Path,
        source: Source,
        storage: Storage,
        label: str,
        description: str,
        derived: Derived,
        is_difference: bool,
    ) -> None:
        folder.mkdir()
        self._folder, self._header, self._storage, self._label = folder, source.header, storage, label
        self._origin = source.header.native if source.header.format == "dicom" else None
        self._is_template = modules.keeps_class(source.header, storage, is_difference)
        self._encoder, self._done = Encoder(), 0
        self._derived, self._is_difference = derived, is_difference
        self._outdated = self._outdated_tags()
        first = self._origin.stack.frames[0] if self._origin else None
        now = local_time(first)
        self._fallback = {"StudyInstanceUID": _new_uid()}
        self._kind = "" if self._is_template else modules.classic_kind(source)
        self._frame_of_reference = _new_uid()
        self._series = {
            "SeriesInstanceUID": _new_uid(),
            "InstanceCreationDate": f"{now:%Y%m%d}",
            "InstanceCreationTime": f"{now:%H%M%S}",
            "DerivationDescription": f"ctdenoise {__version__}, research use only. {description}"[:1024],
            "Rows": source.header.shape[1],
            "Columns": source.header.shape[2],
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME1" if source.header.is_inverted else "MONOCHROME2",
            "BitsAllocated": 8 * storage.dtype.itemsize,
            "BitsStored": storage.used_bits,
            "HighBit": storage.used_bits - 1,
            "PixelRepresentation": int(storage.dtype.kind == "i"),
            **self._series_names(first),
        }
        self._shared: dict[str, Encoded] = {}

    def _outdated_tags(self) -> list[int]:
        keywords = list(modules.OF_VALUES if self._is_difference else ())
        if not modules.keeps_scaling(self._header, self._storage):
            keywords.append("RealWorldValueMappingSequence")  # it maps stored values
        if self._origin and self._origin.has_new_spacing:
            keywords += modules.OF_PIXEL_SIZE
        if self._origin and not self._origin.keeps_positions and self._header.shape[0] > 1:
            keywords += modules.OF_POSITIONS
        return [tag_of(keyword) for keyword in keywords]

    def _series_names(self, frame: Frame | None) -> dict[str, Any]:
        number, name = (frame.file.text(key) if frame else "" for key in ("SeriesNumber", "SeriesDescription"))
        offset = _SERIES_OFFSETS.get(self._derived, 5000)
        name = name.replace("\\", " ")  # which would part two values
        while len(f"{name} {self._label}".encode()) > 64:
            name = name[:-1]
        return {
            "SeriesNumber": (int(number) if number.isdecimal() else 0) % 10**9 + offset,
            "SeriesDescription": f"{name} {self._label}".strip(),
        }

    def _has_pixel_size(self, frame: Frame) -> bool:
        """An assumed size is not written as if it were known, unless the image's place needs one."""
        return self._header.is_placed or bool(pixel_spacing(frame, self._header.shape[1:]).any())

    def _geometry(self, z: int, frame: Frame | None) -> dict[str, Any]:
        header, origin = self._header, self._origin
        values: dict[str, Any] = {}
        if not frame or (origin and origin.has_new_spacing) or (not self._is_template and self._has_pixel_size(frame)):
            values["PixelSpacing"] = [decimal(size) for size in header.spacing[1:]]
        elif not self._is_template and header.spacing[1] != header.spacing[2]:
            values["PixelAspectRatio"] = [str(size) for size in frame.get("PixelAspectRatio")]
        is_kept = bool(origin and origin.keeps_positions)
        if (self._is_template and is_kept) or (origin and not header.is_placed and header.shape[0] == 1):
            return values
        position = origin.stack.positions[z] if origin and is_kept else (header.affine @ [0, 0, z, 1])[:3]
        axes = header.affine[:3, :2] / np.linalg.norm(header.affine[:3, :2], axis=0)
        thickness = frame.get("SliceThickness") if frame else None
        return values | {
            "ImagePositionPatient": [decimal(value) for value in position],
            "ImageOrientationPatient": [decimal(round(value, 12)) for value in axes.T.ravel()],
            "SliceThickness": decimal(
                thickness if isinstance(thickness, float) and 0 < thickness < 1e12 else header.spacing[0]
            ),
            "FrameOfReferenceUID": (frame and frame.file.text("FrameOfReferenceUID")) or self._frame_of_reference,
        }

    def _scaling(self, z: int, frame: Frame | None) -> dict[str, Any]:
        (slope, intercept), storage = self._storage.scaling(z), self._storage
        values: dict[str, Any] = {}
        was_scaled = bool(frame and any(frame.get(key) is not None for key in ("RescaleSlope", "RescaleIntercept")))
        if (slope, intercept) != (1, 0) or self._kind == "CT" or was_scaled:
            values |= {"RescaleSlope": decimal(slope), "RescaleIntercept": decimal(intercept)}
            if not (self._is_template and was_scaled):
                is_ct = (self._kind or self._header.modality) == "CT"
                values["RescaleType"] = str((frame and frame.get("RescaleType")) or ("HU" if is_ct else "US"))
        if not self._is_difference and (padding := stored_padding(self._header, storage, z)):
            value, limit = padding[::-1] if self._header.is_inverted else padding
            kind = "SS" if storage.dtype.kind == "i" else "US"
            values["PixelPaddingValue"] = (kind, value)
            if limit != value:
                values["PixelPaddingRangeLimit"] = (kind, limit)
        return values

    def _elements(self, z: int, instance: str) -> tuple[Encoded, str]:
        frame = self._origin.stack.frames[z] if self._origin else None
        encoder, character_set = self._encoder, frame and optional(frame.file.dataset, "SpecificCharacterSet")
        if frame and self._is_template:
            kind = frame.file.text("SOPClassUID")
            elements = encoder.made(self._fallback) | encoder.copied(frame.file.dataset, character_set, _is_stale)
        else:
            kind = modules.SOP_CLASSES[self._kind]
            elements = encoder.made(self._fallback | modules.required(self._kind, frame))
            if frame:
                elements |= encoder.copied(frame.file.dataset, character_set, _is_not_inherited)
        for tag in self._outdated:
            elements.pop(tag, None)
        if self._derived is Derived.SIMULATED:  # emptied, not removed, since some classes require them
            elements |= encoder.made({keyword: None for keyword in modules.OF_DOSE if tag_of(keyword) in elements})
        if str(character_set) not in self._shared:
            self._shared[str(character_set)] = Encoder().made(self._series, character_set)
        own = {"SOPClassUID": kind, "SOPInstanceUID": instance}
        if not (frame and self._is_template and frame.file.text("InstanceNumber")):
            own["InstanceNumber"] = str(z + 1)
        own |= lineage(frame, kind, self._is_template) | self._geometry(z, frame) | self._scaling(z, frame)
        return elements | self._shared[str(character_set)] | encoder.made(own), kind

    def _file_meta(self, kind: str, instance: str) -> bytes:
        group = b"".join(
            self._encoder.made(
                {
                    "FileMetaInformationVersion": b"\0\1",
                    "MediaStorageSOPClassUID": kind,
                    "MediaStorageSOPInstanceUID": instance,
                    "TransferSyntaxUID": str(uid.ExplicitVRLittleEndian),
                    "ImplementationClassUID": IMPLEMENTATION_UID,
                    "ImplementationVersionName": f"ctdenoise {__version__}"[:16],
                }
            ).values()
        )
        return bytes(128) + b"DICM" + struct.pack("<HH2sHI", 2, 0, b"UL", 4, len(group)) + group

    def add(self, planes: NDArray[Any]) -> None:
        for plane in planes:
            instance = _new_uid()
            with warnings.catch_warnings(action="ignore"):
                elements, kind = self._elements(self._done, instance)
            pixels = np.ascontiguousarray(plane, plane.dtype.newbyteorder("<"))
            filler = bytes(pixels.nbytes % 2)
            start = struct.pack(
                "<HH2sHI", 0x7FE0, 0x10, b"OW" if plane.itemsize > 1 else b"OB", 0, pixels.nbytes + len(filler)
            )
            self._done += 1
            with (self._folder / f"{self._done:05d}.dcm").open("wb") as file:
                file.write(
                    b"".join([self._file_meta(kind, instance), *map(elements.__getitem__, sorted(elements)), start])
                )
                file.write(pixels.data)
                file.write(filler)

    def finish(self) -> None:
        """Each file is complete when `add` returns."""
