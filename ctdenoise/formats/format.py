"""What the rest of the package knows about a format. A format's module imports its library only when it is used."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np

from ctdenoise.formats.labels import Layers
from ctdenoise.formats.scan_facts import OutputKind, ScanFacts, grid_facts
from ctdenoise.formats.storage import FLOAT32, lossless_storage
from ctdenoise.formats.tree import FileStart
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Acquisition, Array, Header, Spacing, Storage
from ctdenoise.system.paths import STREAM
from ctdenoise.system.staging import StagedOutputs

FileTree = Mapping[Path, list[Path]]  # the files of each folder


class ReadOptions(NamedTuple):
    """What the user has said about an input."""

    series: str | None = None
    spacing: Spacing | None = None
    segment: str | None = None


class FoundScan(NamedTuple):
    """A scan in a tree."""

    path: Path
    series: str | None = None
    part: str = ""  # its own name, when the folder holds more than this scan
    facts: ScanFacts | None = None  # where finding it has read the headers anyway


class WriteTarget(NamedTuple):
    """An output that is about to be written."""

    name: Path  # as the user gave it
    staged: list[Path]  # where to write, from `Format.claim`
    source: Source
    storage: Storage
    is_difference: bool
    label: str
    description: str
    kind: OutputKind
    closing: ExitStack
    restated: Acquisition | None = None  # the kernel and the thickness, where a conversion changed them

    def create(self, index: int = 0) -> IO[bytes]:
        return self.closing.enter_context(self.staged[index].open("wb"))


class Writer(Protocol):
    def add(self, planes: Array) -> None:
        """The next planes, as stored values."""

    def finish(self) -> None: ...


def suffix_among(path: Path, suffixes: Iterable[str]) -> str:
    """The longest that ends the name, in lower case; empty for none."""
    return max((suffix for suffix in suffixes if path.name.lower().endswith(suffix)), key=len, default="")


class Format(ABC):
    """A subclass needs its names, `recognises`, `open` and `writer`. The defaults suit one file for each image."""

    name: str  # for --format and reports
    title: str  # for messages
    suffixes: tuple[str, ...] = ()  # that are read and written, the usual one first
    read_suffixes: tuple[str, ...] = ()  # that are only read
    is_written = True
    is_picture = False  # such a file is as often a preview as a scan
    has_folders = False  # an output with no suffix is a folder of slices
    holds_scaling = False  # a slope and an intercept
    holds_gaps = False  # each plane has a position of its own
    holds_meaning = False  # the modality, the padding and whether values are HU

    @abstractmethod
    def recognises(self, file_start: FileStart) -> bool:
        """By the file's content."""

    def recognises_folder(self, folder: Path) -> bool:
        return False

    def has_series(self, path: Path) -> bool:
        """Whether --series can mean anything here."""
        return False

    @abstractmethod
    def open(self, path: Path, read_options: ReadOptions) -> Source: ...

    def facts(self, header: Header) -> ScanFacts:
        """Of an image that this format has opened."""
        return grid_facts(header)

    def open_segment(self, path: Path, read_options: ReadOptions, grid: Header) -> Source | None:
        """For a file of named segments: the chosen one, as a mask for `grid`. None for any other file."""
        return None

    def open_labels(self, path: Path, read_options: ReadOptions, grid: Header, notes: list[str]) -> Layers | None:
        """As `open_segment`, for all segments. A layer can be read until the next is asked for."""
        return None

    def files(self, path: Path, read_options: ReadOptions) -> Iterable[Path]:
        """The files that the image in this file is read from."""
        with self.open(path, read_options) as source:
            return source.files

    def find(self, tree: FileTree, notes: list[str]) -> Iterable[FoundScan]:
        """The scans of this format. `tree` lacks the files that have another format's suffix."""
        return [FoundScan(path) for paths in tree.values() for path in paths if suffix_among(path, self.suffixes)]

    def check(self, path: Path, header: Header, dtype: np.dtype[Any] | None) -> list[str]:
        """Refuse an image that the format cannot hold, and give warnings about what it loses."""
        notes = []
        if header.is_inverted:
            notes.append("The source is MONOCHROME1. The values are kept, so a viewer shows them as a negative.")
        if header.is_tilted and header.format != self.name:
            notes.append(
                f"The slices are tilted by {header.tilt:.1f}°. That is kept as a shear, which some programs ignore."
            )
        return notes

    def storage(self, source: Source, dtype: np.dtype[Any] | None, notes: list[str]) -> Storage:
        if dtype is not None:
            return Storage(dtype)
        return lossless_storage(source, source.header.format == self.name, self.holds_scaling)

    def may_widen(self, header: Header) -> bool:
        """Whether a plane whose values do not fit gets a larger slope of its own."""
        return False

    def difference_storage(self, source: Source) -> Storage:
        return Storage(FLOAT32)

    def data_files(self, path: Path) -> list[Path]:
        """What is written beside an output of this name, for formats whose header may be a file of its own."""
        return []

    def claim(self, outputs: StagedOutputs, path: Path) -> list[Path]:
        """The temporary path of each file or folder that the output consists of."""
        return [] if str(path) == STREAM else [outputs.claim(name) for name in (path, *self.data_files(path))]

    def writer(self, target: WriteTarget) -> Writer:
        raise NotImplementedError(f"{self.title} is only read.")
