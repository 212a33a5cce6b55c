"""Write a derived series: one classic file for each plane."""

import struct
import uuid
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.datadict import keyword_for_tag
from pydicom.dataset import Dataset

from ctdenoise.formats.dicom import attributes, modules
from ctdenoise.formats.dicom.diffusion import diffusion_elements, is_diffusion
from ctdenoise.formats.dicom.elements import (
    ElementEncoder,
    EncodedElements,
    decimal_string,
    encode_sequence,
    join_elements,
    tag_of,
)
from ctdenoise.formats.dicom.files import Frame, optional_value
from ctdenoise.formats.dicom.geometry import pixel_spacing
from ctdenoise.formats.dicom.lineage import descriptions, equipment, lineage, local_time
from ctdenoise.formats.dicom.private import scale_elements
from ctdenoise.formats.dicom.signature import IMPLEMENTATION_UID
from ctdenoise.formats.dicom.source import origin_of
from ctdenoise.formats.format import WriteTarget
from ctdenoise.formats.scan_facts import OutputKind
from ctdenoise.formats.storage import stored_limits, stored_padding
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.version import __version__

_SERIES_OFFSETS = {
    OutputKind.DENOISED: 1000,
    OutputKind.SIMULATED: 2000,
    OutputKind.RESIDUAL: 3000,
    OutputKind.NOISE: 4000,
}


@cache
def _is_stale(tag: int) -> bool:
    group = tag >> 16
    return bool(group % 2) or not 0x0008 <= group < 0x7FE0 or keyword_for_tag(tag) in modules.STALE_ELEMENTS


@cache
def _is_not_inherited(tag: int) -> bool:
    is_about_patient = tag >> 16 in (0x0010, 0x0012, 0x0032, 0x0038)
    return _is_stale(tag) or not (is_about_patient or keyword_for_tag(tag) in modules.INHERITED_ELEMENTS)


def _new_uid() -> str:
    return str(uid.generate_uid(prefix=None))


class SeriesWriter:
    def __init__(self, target: WriteTarget) -> None:
        source, storage, self._folder = target.source, target.storage, target.staged[0]
        self._folder.mkdir(exist_ok=True)
        self._target, self._header, self._storage = target, source.header, storage
        self._origin, self._is_difference = origin_of(source.header), target.is_difference
        self._frames = [frame for stack in self._origin.stacks for frame in stack.frames] if self._origin else []
        self._is_template = modules.keeps_class(source.header, storage, target.is_difference)
        self._is_simulated, self._done = target.kind is OutputKind.SIMULATED, 0
        self._encoder = ElementEncoder(map(tag_of, modules.DOSE_ELEMENTS) if self._is_simulated else ())
        self._outdated = self._outdated_tags()
        self._kind = "" if self._is_template else modules.classic_kind(source)
        self._series_uids: dict[str, str] = {}
        with muted_warnings():
            self._now = now = local_time(self._frames[0] if self._frames else None)
            self._is_diffusion = is_diffusion(self._frames)
        self._constant = {
            "InstanceCreationDate": f"{now:%Y%m%d}",
            "InstanceCreationTime": f"{now:%H%M%S}",
            "Rows": source.header.shape[1],
            "Columns": source.header.shape[2],
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME1" if source.header.is_inverted else "MONOCHROME2",
            "BitsAllocated": 8 * storage.dtype.itemsize,
            "BitsStored": storage.used_bits,
            "HighBit": storage.used_bits - 1,
            "PixelRepresentation": 1 if storage.dtype.kind == "i" else 0,
        }

    def _shared_uid(self, purpose: str) -> str:
        """The same in every output that is made from one opened image."""
        return f"2.25.{uuid.uuid5(self._header.identity, purpose).int}"

    def _outdated_tags(self) -> list[int]:
        keywords = list(modules.VALUE_ELEMENTS if self._is_difference or self._header.rescale else ())
        keywords.append(attributes.VALUE_MAPPING)  # written anew
        if self._origin and self._origin.has_new_spacing:
            keywords += modules.PIXEL_SIZE_ELEMENTS
        if self._origin and not self._origin.keeps_positions and self._header.shape[0] > 1:
            keywords += modules.POSITION_ELEMENTS
        return [tag_of(keyword) for keyword in keywords]

    def _series(self, first: Frame | None) -> dict[str, Any]:
        """`first` begins the time point. Phases that were series of their own stay so."""
        known = {key: first.file.text(key) if first else "" for key in ("SeriesInstanceUID", "SeriesNumber")}
        number = int(known["SeriesNumber"]) if known["SeriesNumber"].isdecimal() else 0
        return {
            "StudyInstanceUID": (first and first.file.text("StudyInstanceUID")) or self._shared_uid("study"),
            "SeriesInstanceUID": self._series_uids.setdefault(known["SeriesInstanceUID"], _new_uid()),
            "SeriesNumber": number % 10**9 + _SERIES_OFFSETS.get(self._target.kind, 5000),
        }

    def _frame_of_reference(self, first: Frame | None) -> str:
        """Voxels that have moved no longer match what was drawn in the source's frame."""
        is_kept = first and self._origin and not self._origin.is_moved
        return (first.file.text("FrameOfReferenceUID") if first and is_kept else "") or self._shared_uid("frame")

    def _phase(self, time: int) -> dict[str, Any]:
        """A copied header already says which phase it is of."""
        if self._header.times == 1 or self._is_template:
            return {}
        return {
            "AcquisitionNumber": time + 1,
            "TemporalPositionIdentifier": time + 1,
            "NumberOfTemporalPositions": self._header.times,
            "TemporalResolution": decimal_string(1000 * self._header.time_axis[0]),
        }

    def _mappings(self, z: int, frame: Frame | None) -> EncodedElements:
        """They start from stored values, so a new rescale needs new factors, and outdates a table."""
        if not frame or self._header.rescale:
            return {}
        (old_slope, old_intercept), (slope, intercept) = self._header.storage.scaling(z), self._storage.scaling(z)
        is_alike = (old_slope, old_intercept, self._header.storage.dtype) == (slope, intercept, self._storage.dtype)
        kind, items = "SS" if self._storage.dtype.kind == "i" else "US", []
        low, high = stored_limits(self._storage._replace(bits=min(self._storage.used_bits, 16)))
        for mapping in attributes.value_mappings(frame):
            if is_alike and not self._is_difference:
                items.append(self._encoder.encode_dataset(mapping))
            elif line := attributes.mapping_slope_intercept(mapping):
                per_value = line[0] / old_slope
                start = 0.0 if self._is_difference else line[1] + per_value * (intercept - old_intercept)
                factors = {"RealWorldValueSlope": per_value * slope, "RealWorldValueIntercept": start}
                ends = {"RealWorldValueFirstValueMapped": (kind, low), "RealWorldValueLastValueMapped": (kind, high)}
                items.append(self._encoder.encode_dataset(mapping) | self._encoder.encode_values(factors | ends))
        return encode_sequence(attributes.VALUE_MAPPING, items) if items else {}

    def _refitted(self, table: Dataset) -> EncodedElements:
        """A lookup table's input has the pixels' sign, and only radiographs may have entries of 9 to 15 bits."""
        elements = self._encoder.encode_dataset(table)
        with suppress(LookupError, TypeError, ValueError, OSError):  # a malformed table is copied as it is
            count, first, bits = optional_value(table, "LUTDescriptor")
            is_signed = self._storage.dtype.kind == "i" or self._storage.scaling(0)[1] < 0 or first < 0
            values: dict[str, Any] = {}
            if 8 < bits < 16 and not self._is_template:
                entries = np.frombuffer(elements[tag_of("LUTData")][-2 * (count or 2**16) :], "<u2")
                stretched = np.rint(entries.clip(max=2**bits - 1) * (0xFFFF / (2**bits - 1))).astype("<u2")
                values["LUTData"], bits = ("OW", stretched.tobytes()), 16
            values["LUTDescriptor"] = "SS" if is_signed and first < 2**15 else "US", [count, first, bits]
            elements |= self._encoder.encode_values(values)
        return elements

    def _private_scale(self, z: int, frame: Frame | None) -> EncodedElements:
        if not frame or self._header.rescale:
            return {}
        (old_slope, old_intercept), (slope, intercept) = self._header.storage.scaling(z), self._storage.scaling(z)
        shift = None if self._is_difference else (intercept - old_intercept) / old_slope
        return scale_elements(frame, slope / old_slope, shift)

    def _has_pixel_size(self, frame: Frame) -> bool:
        """An assumed size is not written as if it were known, unless the image's place needs one."""
        return self._header.is_placed or self._kind == "CT" or bool(pixel_spacing(frame, self._header.shape[1:]).any())

    def _geometry(self, z: int, frame: Frame | None) -> dict[str, Any]:
        header, origin = self._header, self._origin
        values: dict[str, Any] = {}
        if not frame or (origin and origin.has_new_spacing) or (not self._is_template and self._has_pixel_size(frame)):
            values["PixelSpacing"] = [decimal_string(size) for size in header.spacing[1:]]
        elif not self._is_template and header.spacing[1] != header.spacing[2]:
            values["PixelAspectRatio"] = [str(size) for size in frame.get("PixelAspectRatio")]
        is_kept = bool(origin and origin.keeps_positions)
        if (self._is_template and is_kept) or (
            origin and not header.is_placed and header.shape[0] == 1 and self._kind != "CT"
        ):
            return values
        stated = origin.stacks[0].positions if origin and is_kept else None
        position = (header.affine @ [0, 0, z, 1])[:3] if stated is None else stated[z]
        axes = header.affine[:3, :2] / np.linalg.norm(header.affine[:3, :2], axis=0)
        thickness = frame.get("SliceThickness") if frame else header.acquisition.thickness
        return values | {
            "ImagePositionPatient": [decimal_string(value) for value in position],
            "ImageOrientationPatient": [decimal_string(round(value, 12)) for value in axes.T.ravel()],
            "SliceThickness": decimal_string(
                thickness if isinstance(thickness, float) and 0 < thickness < 1e12 else header.spacing[0]
            ),
        }

    def _scaling(self, z: int, frame: Frame | None) -> dict[str, Any]:
        (slope, intercept), storage = self._storage.scaling(z), self._storage
        values: dict[str, Any] = {}
        was_scaled = bool(frame and any(frame.get(key) is not None for key in ("RescaleSlope", "RescaleIntercept")))
        if (slope, intercept) != (1, 0) or self._kind == "CT" or was_scaled:
            values |= {"RescaleSlope": decimal_string(slope), "RescaleIntercept": decimal_string(intercept)}
            if self._header.rescale:
                values["RescaleType"] = "HU"
            elif not (self._is_template and was_scaled):
                is_ct = (self._kind or self._header.modality) == "CT" and not self._header.other_unit
                values["RescaleType"] = str((frame and frame.get("RescaleType")) or ("HU" if is_ct else "US"))
        if not self._is_difference and (padding := stored_padding(self._header, storage, z)):
            value, limit = padding[::-1] if self._header.is_inverted else padding
            kind = "SS" if storage.dtype.kind == "i" else "US"
            values["PixelPaddingValue"] = (kind, value)
            if limit != value:
                values["PixelPaddingRangeLimit"] = (kind, limit)
        return values

    def _inherited(self, frame: Frame | None) -> EncodedElements:
        encoder = self._encoder
        if frame and self._is_template:
            elements = encoder.encode_dataset(frame.file.dataset, _is_stale)
            if overlays := attributes.embedded_overlays(frame.file.dataset):  # their bits are gone
                elements = {tag: data for tag, data in elements.items() if tag >> 16 not in overlays}
        else:
            elements = encoder.encode_values(modules.required_elements(self._kind, frame))
            elements |= encoder.encode_dataset(frame.file.dataset, _is_not_inherited) if frame else {}
        if frame and self._is_diffusion:
            elements |= diffusion_elements(frame)
        for tag in self._outdated:
            elements.pop(tag, None)
        if frame and (self._storage.dtype != self._header.storage.dtype or not self._is_template):
            for keyword in modules.LOOKUP_TABLES:
                if tag_of(keyword) in elements and (tables := optional_value(frame.file.dataset, keyword)):
                    elements |= encode_sequence(keyword, list(map(self._refitted, tables)))
        if frame and self._is_template and self._is_simulated:
            elements |= encoder.encode_values(
                {key: None for key in modules.EMPTY_DOSE_ELEMENTS if key in frame.file.dataset}
            )
        return elements

    def _elements(self, index: int, instance: str) -> tuple[EncodedElements, str]:
        time, z = divmod(index, self._header.shape[0])
        frame, first = (self._frames[index], self._frames[index - z]) if self._frames else (None, None)
        kind = frame.file.text("SOPClassUID") if frame and self._is_template else modules.SOP_CLASSES[self._kind]
        elements, target = self._inherited(frame), self._target
        own: dict[str, Any] = {"SOPClassUID": kind, "SOPInstanceUID": instance, **self._constant, **self._series(first)}
        if not (frame and self._is_template and frame.file.text("InstanceNumber")):
            own["InstanceNumber"] = str(index + 1)
        own |= lineage(frame, kind, self._is_template, bool(self._header.other_unit))
        own |= self._geometry(z, frame) | self._phase(time) | self._scaling(index, frame)
        if target.restated and target.restated.thickness:
            own["SliceThickness"] = decimal_string(target.restated.thickness)
        if target.restated and target.restated.kernel:
            own["ConvolutionKernel"] = target.restated.kernel
        if "ImagePositionPatient" in own or tag_of("FrameOfReferenceUID") in elements:
            own["FrameOfReferenceUID"] = self._frame_of_reference(first)
        elements |= descriptions(frame, target.label, target.description) | self._mappings(index, frame)
        elements |= self._private_scale(index, frame) | equipment(frame, self._encoder, target.label, self._now)
        return elements | self._encoder.encode_values(own), kind

    def _file_meta(self, kind: str, instance: str) -> bytes:
        group = b"".join(
            self._encoder.encode_values(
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
            with muted_warnings():
                elements, kind = self._elements(self._done, instance)
            pixels = np.ascontiguousarray(plane, plane.dtype.newbyteorder("<"))
            filler = bytes(pixels.nbytes % 2)
            start = struct.pack(
                "<HH2sHI", 0x7FE0, 0x10, b"OW" if plane.itemsize > 1 else b"OB", 0, pixels.nbytes + len(filler)
            )
            self._done += 1
            with (self._folder / f"{self._done:05d}.dcm").open("wb") as file:
                file.write(b"".join([self._file_meta(kind, instance), join_elements(elements), start]))
                file.write(pixels.data)
                file.write(filler)

    def finish(self) -> None:
        """Each file is complete when `add` returns."""
