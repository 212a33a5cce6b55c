"""A DICOM segmentation (SEG) or RT structure set (RTSTRUCT) as a mask."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from ctdenoise.errors import InputError, MessageOption, ParameterError
from ctdenoise.formats.dicom.archives import FileEntry, Unpacker
from ctdenoise.formats.dicom.contours import (
    SAME_PLANE,
    area_vector,
    contour_planes,
    distinct_heights,
    drawn_thickness,
    stated_thickness,
)
from ctdenoise.formats.dicom.files import Frame, ImageFile, frames_of, header_of, optional_value, read_image_file
from ctdenoise.formats.dicom.pixels import decode, decode_bits, stored_format
from ctdenoise.formats.dicom.source import origin_of
from ctdenoise.formats.format import ReadOptions
from ctdenoise.formats.resampling import MaskPlanes, pack_bits, resample_mask, unit_normal
from ctdenoise.formats.segments import pick_segment
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header, Matrix


def _items(dataset: Dataset, keyword: str) -> list[Dataset]:
    return list(optional_value(dataset, keyword) or ())


def _is_drawn_on(dataset: Dataset, grid: Header) -> bool:
    """Whether it names the grid's own series."""
    origin = origin_of(grid)
    series = _items(dataset, "ReferencedSeriesSequence") + [
        item
        for frame in _items(dataset, "ReferencedFrameOfReferenceSequence")
        for study in _items(frame, "RTReferencedStudySequence")
        for item in _items(study, "RTReferencedSeriesSequence")
    ]
    return bool(origin and any(optional_value(item, "SeriesInstanceUID") in origin.stacks[0].names for item in series))


def _flags(frames: list[Frame], unpacker: Unpacker, number: int) -> Iterator[Array]:
    file = frames[0].file
    if file.integer("BitsAllocated") == 1:
        yield from (decode_bits(frame, unpacker) for frame in frames)
        return
    kind, full = file.text("SegmentationType"), file.integer("MaximumFractionalValue", 255)
    layout = stored_format(file, unpacker)
    for plane in (decode(frame, layout, unpacker) for frame in frames):
        yield plane == number if kind == "LABELMAP" else plane >= full / 2 if kind == "FRACTIONAL" else plane > 0


def _segmentation(file: ImageFile, unpacker: Unpacker, wanted: str | None, grid: Header) -> MaskPlanes:
    if file.fault:
        raise file.error(file.fault)
    is_map, frames = file.text("SegmentationType") == "LABELMAP", frames_of(file)
    segments = _items(file.dataset, "SegmentSequence")
    names = {int(item.SegmentNumber): str(optional_value(item, "SegmentLabel") or "") for item in segments}
    names.pop(0, None)  # a label map's background
    number = pick_segment(file.path, names or {1: ""}, wanted)
    own = [frame for frame in frames if is_map or (frame.get("ReferencedSegmentNumber") or 1) == number]
    if not own:
        raise file.error(f"has no voxel in segment {number}", "Draw the region, and export it again.")
    orientation, sizes = own[0].numbers("ImageOrientationPatient", 6), own[0].numbers("PixelSpacing", 2)
    places = np.array([place for frame in frames if (place := frame.numbers("ImagePositionPatient", 3)) is not None])
    if orientation is None or sizes is None or len(places) < len(frames):
        raise file.error("does not say where its frames lie", "Export it again, or as a NIfTI or NRRD label map.")
    axes, indices = orientation.reshape(2, 3) * sizes[::-1, None], [frame.index for frame in own]
    normal, is_on_grid = unit_normal(axes), _is_drawn_on(file.dataset, grid)
    heights = places @ normal
    if len(distinct_heights(heights[indices])) < len(indices):
        raise file.error("has several frames of one segment in one plane", "Export one time point by itself.")
    step = stated_thickness(own[0], heights[indices], normal, grid, is_on_grid)
    step = step or drawn_thickness(heights[indices], [heights], normal, grid, is_on_grid)
    return MaskPlanes(pack_bits(_flags(own, unpacker, number)), file.integer("Columns"), places[indices], axes, step)


def _points(contour: Dataset) -> Matrix:
    """Beyond 64 kB the element has the VR UN (PS3.5 6.2.2), and pydicom leaves it as bytes."""
    values = contour.ContourData
    return np.array(values.rstrip(b"\0 ").split(b"\\") if isinstance(values, bytes) else values, float).reshape(-1, 3)


def _structure(dataset: Dataset, path: Path, wanted: str | None, grid: Header) -> MaskPlanes:
    regions = _items(dataset, "StructureSetROISequence")
    names = {int(item.ROINumber): str(optional_value(item, "ROIName") or "") for item in regions}
    number = pick_segment(path, names, wanted)
    contours = defaultdict(list)
    for region in _items(dataset, "ROIContourSequence"):
        for contour in _items(region, "ContourSequence"):
            if str(optional_value(contour, "ContourGeometricType")).startswith("CLOSED"):
                contours[int(region.ReferencedROINumber)].append(_points(contour))
    own = contours.get(number, [])
    normal = max(map(area_vector, own), key=lambda vector: float(vector @ vector), default=np.zeros(3))
    if not normal.any():
        raise InputError(f"{path} has no closed contour for {names[number] or number!r}. Draw it, and export it again.")
    normal = normal / np.linalg.norm(normal)
    # Points are rounded, so where they lie in the grid's own planes, those give the better normal.
    axes = grid.affine[:3, :3].T
    normal = next((n for k in range(3) if abs((n := unit_normal(axes[[k - 1, k]])) @ normal) > 1 - 1e-5), normal)
    if max(np.ptp(points @ normal) for points in own) > 25 * SAME_PLANE:
        raise InputError(f"{path} has contours in planes that are not parallel. Export the region as a label map.")
    heights = {owner: np.array([points.mean(0) @ normal for points in each]) for owner, each in contours.items()}
    step = drawn_thickness(heights.pop(number), heights.values(), normal, grid, _is_drawn_on(dataset, grid))
    return contour_planes(own, normal, grid, step)


def _frame_warnings(dataset: Dataset, grid: Header) -> list[str]:
    holders = [dataset, *_items(dataset, "ReferencedFrameOfReferenceSequence")]
    frames = {optional_value(holder, "FrameOfReferenceUID") for holder in holders} - {None}
    own = origin.stacks[0].files[0].text("FrameOfReferenceUID") if (origin := origin_of(grid)) else ""
    is_foreign = bool(own and frames and own not in frames)
    return ["It was drawn in another frame of reference than the image's. Check that it fits."] if is_foreign else []


class SegmentFile:
    """Parsed once, for any number of its segments."""

    def __init__(self, path: Path, entry: FileEntry, dataset: Dataset, unpacker: Unpacker, grid: Header) -> None:
        self.dataset, self._path, self._entry, self._unpacker, self._grid = dataset, path, entry, unpacker, grid
        self._image: ImageFile | None = None

    def _mask_planes(self, wanted: str | None) -> MaskPlanes:
        entry, dataset, unpacker, grid = self._entry, self.dataset, self._unpacker, self._grid
        try:
            file = self._image = self._image or (
                read_image_file(entry, unpacker) if dataset.Modality == "SEG" else None
            )
            return (
                _segmentation(file, unpacker, wanted, grid) if file else _structure(dataset, entry.path, wanted, grid)
            )
        except (InputError, MemoryError):
            raise
        except Exception as fault:  # pydicom raises many kinds for a malformed element
            raise InputError(f"{entry.path} is truncated or damaged ({str(fault)[:160]}). Export it again.") from None

    def mask(self, wanted: str | None) -> Source:
        mask_planes = self._mask_planes(wanted)
        low, high = (" ".join(f"{value:.1f}" for value in mask_planes.origins[k]) for k in (0, -1))
        where = f"{len(mask_planes.bits)} planes, from ({low}) to ({high})"
        mask = resample_mask([mask_planes], self._grid, self._path, where, _frame_warnings(self.dataset, self._grid))
        mask.files = (self._entry.file,)
        return mask


def segment_file(path: Path, read_options: ReadOptions, grid: Header, unpacker: Unpacker) -> SegmentFile | None:
    """Archives give each such file a folder of its own, which may be named in its place."""
    headers = ((entry, found) for entry in unpacker.entries(path) if (found := header_of(entry, unpacker)))
    first_two = list(islice(headers, 2))
    if len(first_two) != 1 or optional_value(first_two[0][1], "Modality") not in ("SEG", "RTSTRUCT"):
        return None
    if read_options.spacing or not grid.is_placed:
        raise ParameterError(
            f"{path} is placed by its position in the patient, which the image lacks or ",
            MessageOption("spacing"),
            " overrides. Use the scan as it was exported, or give a mask on the image's own grid.",
        )
    return SegmentFile(path, *first_two[0], unpacker, grid)


def open_segmentation(path: Path, read_options: ReadOptions, grid: Header) -> Source | None:
    with muted_warnings(), Unpacker() as unpacker:
        file = segment_file(path, read_options, grid, unpacker)
        return file.mask(read_options.segment) if file else None
