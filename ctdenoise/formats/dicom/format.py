"""DICOM's entry in the list of formats. pydicom is imported only once a DICOM file is at hand."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.errors import ParameterError
from ctdenoise.formats.dicom import storage
from ctdenoise.formats.dicom.signature import is_ctdenoise_output, is_directory, is_zip, may_be_dicom
from ctdenoise.formats.format import FileTree, Format, FoundScan, ReadOptions, Writer, WriteTarget
from ctdenoise.formats.labels import Layers
from ctdenoise.formats.scan_facts import ScanFacts
from ctdenoise.formats.tree import FileStart, files_below
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header, Storage
from ctdenoise.system.staging import StagedOutputs


class Dicom(Format):
    name, title = "dicom", "DICOM"
    slice_suffixes = (".dcm", ".ima")
    read_suffixes = (*slice_suffixes, ".dcm.gz", ".ima.gz", ".zip")
    has_folders = holds_scaling = holds_gaps = holds_meaning = True

    def recognises(self, file_start: FileStart) -> bool:
        return file_start.start[128:132] == b"DICM" or (is_zip(file_start) and file_start.path.suffix.lower() != ".npz")

    def may_be(self, file_start: FileStart) -> bool:
        """Old files have no preamble, and so no sure sign."""
        return may_be_dicom(file_start.path, file_start.start)

    def recognises_folder(self, folder: Path) -> bool:
        return any(self.may_be(FileStart.read(path)) for path in files_below(folder))

    def has_series(self, path: Path) -> bool:
        return True

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        from ctdenoise.formats.dicom.source import open_dicom

        return open_dicom(path, read_options.series, read_options.spacing)

    def facts(self, header: Header) -> ScanFacts:
        from ctdenoise.formats.dicom.source import origin_of
        from ctdenoise.formats.dicom.stack_facts import stack_facts

        origin = origin_of(header)
        return stack_facts(origin.stacks[0]) if origin else super().facts(header)

    def open_segment(self, path: Path, read_options: ReadOptions, grid: Header) -> Source | None:
        from ctdenoise.formats.dicom.segmentation import open_segmentation

        return open_segmentation(path, read_options, grid)

    def open_labels(self, path: Path, read_options: ReadOptions, grid: Header, notes: list[str]) -> Layers | None:
        from ctdenoise.formats.dicom.labels import open_segments

        return open_segments(path, read_options, grid, notes)

    def files(self, path: Path, read_options: ReadOptions) -> Iterable[Path]:
        return files_below(path.parent) if is_directory(FileStart.read(path)) else [path]

    def find(self, tree: FileTree, notes: list[str]) -> Iterable[FoundScan]:
        from ctdenoise.formats.dicom.discovery import find_series

        return find_series(tree)

    def check(self, path: Path, header: Header, dtype: np.dtype[Any] | None) -> list[str]:
        x, y = header.affine[:3, :2].T
        if max(header.shape[1:]) >= 2**16 or abs(x @ y) > 1e-3 * np.linalg.norm(x) * np.linalg.norm(y):
            raise ParameterError("DICOM cannot hold planes that are sheared or so large. Write NIfTI or MHA.")
        if header.modality != "MR":
            return []
        from ctdenoise.formats.dicom.diffusion import diffusion_warnings
        from ctdenoise.formats.dicom.source import origin_of

        origin = origin_of(header)
        with muted_warnings():
            return diffusion_warnings([frame for stack in origin.stacks for frame in stack.frames]) if origin else []

    def storage(self, source: Source, dtype: np.dtype[Any] | None, notes: list[str]) -> Storage:
        from ctdenoise.formats.dicom.source import origin_of

        origin = origin_of(source.header)
        if dtype is not None:
            return storage.requested_storage(source.header, dtype, origin is not None)
        if origin and origin.is_template:
            return storage.template_storage(source, origin.stated_bits, notes)
        chosen = storage.nearest_storage(source)
        if source.header.storage.dtype.itemsize > 2 >= chosen.dtype.itemsize:
            notes.append(f"DICOM holds 16-bit integers: values are in steps of {chosen.slope:g}.")
        return chosen

    def may_widen(self, header: Header) -> bool:
        """PET fills the stored range slice by slice. In other scans, programs may count on one slope for the series."""
        return header.modality == "PT" or bool(np.ptp(header.storage.slope))

    def difference_storage(self, source: Source) -> Storage:
        low, high = source.value_range
        return storage.scaled_int16(high - low)

    def claim(self, outputs: StagedOutputs, path: Path) -> list[Path]:
        return [outputs.claim(path, is_ctdenoise_output)]

    def writer(self, target: WriteTarget) -> Writer:
        from ctdenoise.formats.dicom.writer import SeriesWriter

        return SeriesWriter(target)
