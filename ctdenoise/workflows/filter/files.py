"""The files that a run of `filter` names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.formats.file_names import output_format
from ctdenoise.pages.display import DisplayOptions
from ctdenoise.system.paths import STREAM, PathLike


@dataclass(frozen=True)
class FilterFiles:
    """Making one checks the names, before anything is read."""

    input: PathLike
    output: PathLike
    mask: PathLike | None
    reference: PathLike | None
    residual: PathLike | None
    noise_map: PathLike | None
    preview: PathLike | None
    html: PathLike | None
    thumbnail: PathLike | None
    display: DisplayOptions
    like: PathLike | None
    format: str | None
    dtype: Any

    def __post_init__(self) -> None:
        output_format(Path(self.output), self.format)
        if STREAM in map(str, (self.residual, self.noise_map, self.preview, self.html, self.thumbnail)):
            raise ParameterError("Only the image or the report can go to standard output. Name a file for the others.")
        if self.preview and Path(self.preview).suffix.lower() != ".png":
            raise ParameterError(
                MessageOption("preview"), f" writes PNG, but the name is {self.preview}. End it with .png."
            )
