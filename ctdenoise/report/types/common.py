"""The parts that several reports share. A number that is undefined becomes null."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NotRequired, TypedDict

from ctdenoise.image.volume import Array

Numbers = Annotated[Sequence[float] | Array, {"type": "array", "items": {"type": ["number", "null"]}}]
Figures = Mapping[str, float | None]
Settings = Mapping[str, Any]


class ReportContent(TypedDict):
    """Every report also gets `schema`, `command` and `version`."""

    warnings: list[str]
    threads: NotRequired[int]
    seconds: NotRequired[Figures]


class Image(TypedDict):
    path: str
    format: str
    shape: Annotated[list[int], {"type": "array", "items": {"type": "integer"}, "minItems": 3, "maxItems": 4}]
    spacing_mm: Annotated[Numbers, {"type": "array", "items": {"type": "number"}, "minItems": 3, "maxItems": 3}]
    # Where the header has them.
    manufacturer: NotRequired[str]
    kernel: NotRequired[str]
    kvp: NotRequired[float]
    mas: NotRequired[float]  # the mean over the slices
    unit: NotRequired[str]  # of values that are not HU
    rescale: NotRequired[Numbers]  # the slope and intercept that --rescale gave


class Output(TypedDict):
    path: str
    format: str
    dtype: str
