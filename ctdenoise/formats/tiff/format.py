"""TIFF's entry in the list of formats. tifffile is imported only once a TIFF is at hand."""

from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.errors import Message, MessageOption, ParameterError
from ctdenoise.formats.format import FileTree, Format, FoundScan, ReadOptions, Writer, WriteTarget, suffix_among
from ctdenoise.formats.tiff.signature import FORMAT_NAME, MAGICS, OME_SUFFIXES, is_ctdenoise_output
from ctdenoise.formats.tree import FileStart, walk
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header
from ctdenoise.system.staging import StagedOutputs

_NOT_FOR_IMAGEJ = ("int8", "int64", "uint64", "float64")


class Tiff(Format):
    name, title, suffixes = FORMAT_NAME, "TIFF", (".tif", ".tiff", *OME_SUFFIXES)
    has_folders = True

    def _among(self, paths: list[Path]) -> list[Path]:
        return [path for path in paths if suffix_among(path, self.suffixes) and not path.name.startswith(".")]

    def _directly_in(self, folder: Path) -> list[Path]:
        return self._among(next(walk(folder))[1])

    def recognises(self, file_start: FileStart) -> bool:
        return not file_start.is_gzipped and file_start.start.startswith(MAGICS)

    def recognises_folder(self, folder: Path) -> bool:
        """One TIFF among other files may be a mere preview."""
        paths = next(walk(folder))[1]
        return len(self._among(paths)) >= min(2, len(paths)) > 0

    def has_series(self, path: Path) -> bool:
        return path.is_dir()

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        from ctdenoise.formats.tiff.slices import open_slices
        from ctdenoise.formats.tiff.stack import open_stack

        return (
            open_slices(path, self._directly_in(path), read_options)
            if path.is_dir()
            else open_stack(path, read_options.spacing)
        )

    def find(self, tree: FileTree, notes: list[str]) -> list[FoundScan]:
        folders = {folder: own for folder, paths in tree.items() if (own := self._among(paths))}
        if not folders:
            return []
        from ctdenoise.formats.tiff.slices import scans_in

        return [found for folder, paths in folders.items() for found in scans_in(folder, paths)]

    def check(self, path: Path, header: Header, dtype: np.dtype[Any] | None) -> list[str]:
        if header.times > 1 and not suffix_among(path, self.suffixes):
            raise ParameterError("A folder of TIFF slices cannot hold time points. End the name with .tif for a stack.")
        kind, is_ome = (dtype or header.storage.dtype).name, suffix_among(path, OME_SUFFIXES)
        if is_ome and kind in ("int64", "uint64"):
            raise ParameterError(
                "OME-TIFF cannot hold 64-bit integers. Give ",
                MessageOption("dtype"),
                ", or end the name with plain .tif.",
            )
        notes = []
        if header.is_placed and header.format != self.name:
            notes.append("Other programs will read the TIFF's voxel size, but not its position, orientation or tilt.")
        if kind in _NOT_FOR_IMAGEJ and not is_ome:
            notes.append(
                Message(
                    f"ImageJ does not read a TIFF of {kind} correctly. For ImageJ, give ",
                    MessageOption("dtype", "float32"),
                    ".",
                )
            )
        return notes

    def claim(self, outputs: StagedOutputs, path: Path) -> list[Path]:
        return [outputs.claim(path) if suffix_among(path, self.suffixes) else outputs.claim(path, is_ctdenoise_output)]

    def writer(self, target: WriteTarget) -> Writer:
        from ctdenoise.formats.tiff.writer import SliceWriter, StackWriter

        return StackWriter(target) if suffix_among(target.name, self.suffixes) else SliceWriter(target)
