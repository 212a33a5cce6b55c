"""A DICOM stack as a source of planes."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctdenoise.formats.dicom.files import Frame
from ctdenoise.formats.dicom.geometry import stack_geometry
from ctdenoise.formats.dicom.pixels import PixelFormat, decode, pixel_format
from ctdenoise.formats.dicom.stacks import Stack, pick_stack
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Header, Matrix, Spacing, Storage

# Defined terms of RescaleType. "US" is left out, since scanners give it to values in HU too.
_OTHER_UNITS = ("MGML", "Z_EFF", "ED", "EDW", "PCT", "OD")


class DicomOrigin(NamedTuple):
    stack: Stack
    is_template: bool  # each plane is a file whose header can be copied
    keeps_positions: bool
    has_new_spacing: bool

    def tube_mas(self) -> Matrix | None:
        with warnings.catch_warnings(action="ignore"):
            return _mas(self.stack.frames)


class DicomSource(Source):
    def __init__(self, header: Header, layouts: list[PixelFormat]) -> None:
        stack = header.native.stack
        super().__init__(header, tuple(file.path for file in stack.files))
        self._frames, self._layouts = stack.frames, layouts
        self.is_slow = any(file.syntax.is_compressed or file.syntax.is_deflated for file in stack.files)

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        planes = np.empty((end - first, *self.header.shape[1:]), self.header.storage.dtype)
        for z in range(first, end):
            planes[z - first] = decode(self._frames[z], self._layouts[z])
        return planes


def _scaling(frame: Frame) -> tuple[float, float]:
    slope, intercept = frame.numbers("RescaleSlope", 1), frame.numbers("RescaleIntercept", 1)
    if slope is None and "DoseGridScaling" in frame.file.dataset:
        raise frame.file.error("is a dose grid, not an image", "Give the scan instead.")
    if slope is not None and slope[0] == 0:
        raise frame.file.error("has a RescaleSlope of 0")
    return 1.0 if slope is None else slope[0], 0.0 if intercept is None else intercept[0]


def _declared_padding(frame: Frame, layout: PixelFormat) -> list[float]:
    """Stored values; NaN for none. Writers mix up US and SS, so go by the bits."""
    ends = [frame.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    ends = [int.from_bytes(end[:2], "little") if isinstance(end, bytes) else end for end in ends]
    if not isinstance(ends[0], int):
        return [np.nan, np.nan]
    words = [(end if isinstance(end, int) else ends[0]) % 2**16 for end in ends]
    return [word - 2**16 * (layout.is_signed and word >= 2**15) for word in words]


def _mas(frames: list[Frame]) -> Matrix | None:
    def positive(frame: Frame, *keywords: str) -> float:
        try:
            return max(0.0, float(next(filter(None, map(frame.get, keywords)), 0)))
        except (TypeError, ValueError):
            return 0.0

    exposure = np.array([positive(frame, "Exposure", "ExposureInmAs") for frame in frames])
    current = np.array([positive(frame, "XRayTubeCurrent", "XRayTubeCurrentInmA") for frame in frames])
    if exposure.all():
        # Some scanners log one exposure for the series and modulate only the current.
        return exposure * current / current.mean() if current.all() and not np.ptp(exposure) else exposure
    product = current * [positive(frame, "ExposureTime", "ExposureTimeInms") / 1000 for frame in frames]
    return product if product.all() else None


def _header(stack: Stack, given: Spacing | None) -> tuple[Header, list[PixelFormat]]:
    frames, first, notes = stack.frames, stack.files[0], list(stack.warnings)
    if "MOSAIC" in first.text("ImageType").split("\\"):
        raise first.error("is a mosaic, with many slices tiled in one image", "Convert it with dcm2niix first.")
    by_file = {file: pixel_format(file) for file in stack.files}
    rows, columns = Counter(layout[:2] for layout in by_file.values()).most_common(1)[0][0]
    for file, layout in by_file.items():
        if layout[:2] != (rows, columns):
            raise file.error(
                f"has {layout.columns} × {layout.rows} pixels, but its series has {columns} × {rows}",
                "Remove it from the folder, or export the series again.",
            )
        if file.text("PhotometricInterpretation") != first.text("PhotometricInterpretation"):
            raise file.error(f"has another PhotometricInterpretation than {first.path.name}")
    shape, layouts = (len(frames), rows, columns), [by_file[frame.file] for frame in frames]
    check_size(first.path.parent, *shape[::-1])
    geometry = stack_geometry(stack, shape, given, notes)

    slopes, intercepts = np.array([_scaling(frame) for frame in frames]).T
    is_uniform = len({(layout.dtype, layout.stored) for layout in layouts}) == 1
    dtype = np.result_type(*{layout.dtype for layout in layouts})
    storage = Storage(dtype, slopes, intercepts, layouts[0].stored if is_uniform else None)
    stored_padding = np.array([_declared_padding(*pair) for pair in zip(frames, layouts, strict=True)])
    padding = np.sort(stored_padding * slopes[:, None] + intercepts[:, None])
    if "ModalityLUTSequence" in first.dataset:
        notes.append("The modality lookup table is not applied: the stored values are filtered.")
    if first.frame_count > 1 and stack.positions is None and (first.text("FrameTime") or first.text("FrameTimeVector")):
        notes.append("The frames follow each other in time, not in depth. --dims 2 filters each by itself.")
    unit = str(frames[0].get("RescaleType")).strip()
    is_template = (
        all(len(frame.groups) == 1 for frame in frames)
        and len(frames) == len(stack.files)
        and len({layout.dtype for layout in layouts}) == 1
        and bool(first.text("SOPClassUID"))
    )
    header = Header(
        shape,
        geometry.spacing,
        geometry.affine,
        storage,
        format="dicom",
        modality=first.text("Modality") or None,
        other_unit=unit if unit in _OTHER_UNITS else "",
        padding=None if np.isnan(padding).all() else padding,
        runs=geometry.runs,
        gap=geometry.gap,
        is_inverted=first.text("PhotometricInterpretation") == "MONOCHROME1",
        is_placed=stack.orientation is not None,
        warnings=tuple(notes),
        native=DicomOrigin(stack, is_template, geometry.keeps_positions, given is not None),
    )
    return header, layouts


def tube_mas(header: Header) -> Matrix | None:
    """The mAs of each plane, where the headers give it."""
    with warnings.catch_warnings(action="ignore"):
        return _mas(header.native.stack.frames)


def open_dicom(path: Path, series: str | None, given: Spacing | None) -> Source:
    # pydicom warns of every small departure from the standard; those that matter become errors here.
    with warnings.catch_warnings(action="ignore"):
        return DicomSource(*_header(pick_stack(path, series), given))
