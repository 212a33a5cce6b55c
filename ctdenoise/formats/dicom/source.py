"""A DICOM stack as a source of planes."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctdenoise.errors import InputError, Message, MessageOption
from ctdenoise.formats.dicom import attributes
from ctdenoise.formats.dicom.archives import Unpacker
from ctdenoise.formats.dicom.compression import JPEG_SYNTAXES
from ctdenoise.formats.dicom.files import Frame
from ctdenoise.formats.dicom.geometry import stack_geometry
from ctdenoise.formats.dicom.pixels import PixelFormat, decode, pixel_format
from ctdenoise.formats.dicom.series_selection import pick_stacks, stack_summary
from ctdenoise.formats.dicom.stacks import SliceStack
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Acquisition, Header, Matrix, Spacing, Storage


class DicomOrigin(NamedTuple):
    stacks: list[SliceStack]  # one for each time point
    is_template: bool  # each plane is a file whose header can be copied
    keeps_positions: bool
    has_new_spacing: bool
    is_moved: bool
    stated_bits: int | None  # BitsStored, where the files agree on it


def origin_of(header: Header) -> DicomOrigin | None:
    return header.native if isinstance(header.native, DicomOrigin) else None


class DicomSource(Source):
    def __init__(
        self, header: Header, path: Path, frames: list[Frame], layouts: list[PixelFormat], unpacker: Unpacker
    ) -> None:
        named = [] if path.is_dir() else [path]
        super().__init__(header, tuple(dict.fromkeys([*named, *(frame.file.entry.file for frame in frames)])))
        self._frames, self._layouts, self._unpacker = frames, layouts, unpacker
        self.is_slow = any(frame.file.is_compressed or frame.file.is_packed for frame in frames)

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        planes = np.empty((end - first, *self.header.shape[1:]), self.header.storage.dtype)
        for z in range(first, end):
            planes[z - first] = decode(self._frames[z], self._layouts[z], self._unpacker)
        return planes

    def close(self) -> None:
        super().close()
        self._unpacker.close()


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
    return [word - 2**16 if layout.is_signed and word >= 2**15 else word for word in words]


def _padding(frames: list[Frame], layouts: list[PixelFormat], storage: Storage, times: int) -> Matrix | None:
    stored = np.array([_declared_padding(*pair) for pair in zip(frames, layouts, strict=True)])
    first, *later = np.sort(stored * storage.slope[:, None] + storage.intercept[:, None]).reshape(times, -1, 2)
    if not all(np.array_equal(first, other, equal_nan=True) for other in later):
        raise InputError(
            "The phases declare different padding values. Filter each by itself, with ", MessageOption("like"), "."
        )
    return None if np.isnan(first).all() else np.asarray(first)


def _time_axis(stacks: list[SliceStack]) -> tuple[float, float]:
    """In seconds, where the headers tell."""
    if len(stacks) == 1:
        return 1.0, 0.0
    delays = [
        attributes.first_positive(stack.frames[0], "TriggerTime", "NominalCardiacTriggerDelayTime") for stack in stacks
    ]
    if np.all(np.diff(delays) > 0):
        return float(np.mean(np.diff(delays))) / 1000, delays[0] / 1000
    return attributes.first_positive(stacks[0].frames[0], "TemporalResolution") / 1000 or 1.0, 0.0


def _acquisition(stacks: list[SliceStack]) -> Acquisition:
    first, mas = stacks[0].frames[0], [attributes.tube_mas(stack.frames) for stack in stacks]
    known = [values for values in mas if values is not None]
    return Acquisition(
        maker=first.file.text("Manufacturer"),
        kernel=attributes.element_text(first, "ConvolutionKernel"),
        kvp=attributes.first_positive(first, "KVP") or None,
        mas=np.concatenate(known) if len(known) == len(mas) else None,
        series=tuple(map(stack_summary, stacks)),
        names=frozenset(stacks[0].names),
        thickness=attributes.first_positive(first, "SliceThickness") or None,
    )


def _warnings(stacks: list[SliceStack]) -> list[str]:
    first, notes = stacks[0].files[0], list(dict.fromkeys(note for stack in stacks for note in stack.warnings))
    is_cine = first.text("FrameTime") or first.text("FrameTimeVector")
    if first.frame_count > 1 and stacks[0].positions is None and is_cine:
        notes.append(
            Message(
                "The frames follow each other in time, not in depth. ",
                MessageOption("dims", 2),
                " filters each by itself.",
            )
        )
    if len({attributes.element_text(stack.frames[0], "ConvolutionKernel") for stack in stacks}) > 1:
        notes.append("The phases have different kernels, so the first one's settings may not suit the others.")
    if attributes.embedded_overlays(first.dataset):
        notes.append("An overlay in the pixels' unused bits is left out.")
    return notes


def _layouts(frames: list[Frame], unpacker: Unpacker) -> list[PixelFormat]:
    first = frames[0].file
    if "MOSAIC" in first.text("ImageType").split("\\"):
        raise first.error("is a mosaic, with many slices tiled in one image", "Convert it with dcm2niix first.")
    by_file = {file: pixel_format(file, unpacker) for file in dict.fromkeys(frame.file for frame in frames)}
    rows, columns = Counter(layout[:2] for layout in by_file.values()).most_common(1)[0][0]
    for file, layout in by_file.items():
        if layout[:2] != (rows, columns):
            raise file.error(
                f"has {layout.columns} × {layout.rows} pixels, but its series has {columns} × {rows}",
                "Remove it from the folder, or export the series again.",
            )
        if file.text("PhotometricInterpretation") != first.text("PhotometricInterpretation"):
            raise file.error(f"has another PhotometricInterpretation than {first.path.name}")
    return [by_file[frame.file] for frame in frames]


def _header(stacks: list[SliceStack], frames: list[Frame], layouts: list[PixelFormat], given: Spacing | None) -> Header:
    stack, first, notes = stacks[0], stacks[0].files[0], _warnings(stacks)
    shape = len(stack.frames), layouts[0].rows, layouts[0].columns
    check_size(first.path.parent, *shape[::-1])
    geometry = stack_geometry(stack, shape, given, notes)
    slopes, intercepts = np.array([_scaling(frame) for frame in frames]).T
    is_uniform = len({(layout.dtype, layout.stored) for layout in layouts}) == 1
    dtype = np.result_type(*{layout.dtype for layout in layouts})
    stated_bits = layouts[0].stored if is_uniform else None
    may_be_deeper = any(frame.file.syntax in JPEG_SYNTAXES for frame in frames)
    storage = Storage(dtype, slopes, intercepts, None if may_be_deeper else stated_bits)
    unit = attributes.other_unit(frames[0], storage.scaling(0), notes)
    is_template = (
        all(len(frame.groups) == 1 for frame in frames)
        and len(frames) == len({frame.file for frame in frames})
        and len({layout.dtype for layout in layouts}) == 1
        and bool(first.text("SOPClassUID"))
    )
    return Header(
        shape,
        geometry.spacing,
        geometry.affine,
        storage,
        times=len(stacks),
        format="dicom",
        time_axis=_time_axis(stacks),
        modality=first.text("Modality") or None,
        other_unit=unit,
        padding=_padding(frames, layouts, storage, len(stacks)),
        runs=geometry.runs,
        gap=geometry.gap,
        is_inverted=first.text("PhotometricInterpretation") == "MONOCHROME1",
        is_placed=stack.orientation is not None,
        warnings=tuple(notes),
        native=DicomOrigin(
            stacks, is_template, geometry.keeps_positions, given is not None, geometry.is_moved, stated_bits
        ),
        positions=stack.positions if geometry.runs else None,
        acquisition=_acquisition(stacks),
    )


def open_dicom(path: Path, series: str | None, given: Spacing | None) -> Source:
    with muted_warnings(), ExitStack() as on_fault:
        unpacker = on_fault.enter_context(Unpacker())
        stacks = pick_stacks(path, series, unpacker)
        frames = [frame for stack in stacks for frame in stack.frames]
        layouts = _layouts(frames, unpacker)
        source = DicomSource(_header(stacks, frames, layouts, given), path, frames, layouts, unpacker)
        on_fault.pop_all()
    return source
