"""Every segment of a DICOM segmentation (SEG), or every region of an RT structure set (RTSTRUCT)."""

from contextlib import ExitStack
from pathlib import Path

from pydicom.dataset import Dataset

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.archives import Unpacker
from ctdenoise.formats.dicom.files import optional_value
from ctdenoise.formats.dicom.segmentation import SegmentFile, segment_file
from ctdenoise.formats.format import ReadOptions
from ctdenoise.formats.labels import Label, LabelLayer, Layers
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.volume import Header

_LISTS = {
    "SEG": ("SegmentSequence", "SegmentNumber", "SegmentLabel"),
    "RTSTRUCT": ("StructureSetROISequence", "ROINumber", "ROIName"),
}


def _labels(dataset: Dataset) -> list[Label]:
    sequence, number, name = _LISTS[dataset.Modality]
    items = [item for item in optional_value(dataset, sequence) or () if isinstance(optional_value(item, number), int)]
    labels = [Label(int(optional_value(item, number)), str(optional_value(item, name) or "")) for item in items]
    # In a SEG, 0 is the background.
    return [label for label in labels if label.number or dataset.Modality != "SEG"] or [Label(1, "")]


def _layers(file: SegmentFile, closing: ExitStack, notes: list[str]) -> Layers:
    """A structure set often has points and empty regions among its organs, so only a file of nothing else fails."""
    with closing:
        with muted_warnings():
            labels, faults = _labels(file.dataset), []
        names = {label.name for label in labels}
        for label in labels:
            try:
                with muted_warnings():  # a number that is also a name would pick the segment of that name
                    mask = file.mask(label.name if str(label.number) in names else str(label.number))
            except InputError as fault:
                faults.append(fault)
                cause = str(fault).split("\n")[0]
                notes.append(f"The segment {label.name or label.number!r} is left out. {cause}")
            else:
                yield LabelLayer(mask, {1: label})
        if len(faults) == len(labels):
            raise faults[0]


def open_segments(path: Path, read_options: ReadOptions, grid: Header, notes: list[str]) -> Layers | None:
    with muted_warnings(), ExitStack() as closing:
        file = segment_file(path, read_options, grid, closing.enter_context(Unpacker()))
        return _layers(file, closing.pop_all(), notes) if file else None
