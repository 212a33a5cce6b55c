"""The labels of a file, as its format hands them over."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Storage


class Label(NamedTuple):
    number: int
    name: str


class LabelLayer(NamedTuple):
    """An image in which labels do not overlap. A file whose labels do has several."""

    source: Source
    labels: Mapping[int, Label] | None = None  # by their value in the image; None where every value is a label


Layers = Iterator[LabelLayer]


class SingleLayerSource(Source):
    """Of an image that has the layers of each voxel side by side in its rows."""

    def __init__(self, whole: Source, layer: int, layers: int) -> None:
        depth, rows, width = whole.header.shape
        shape = (depth, rows, width // layers)
        super().__init__(replace(whole.header, shape=shape, storage=Storage(whole.value_type)), whole.files)
        self._whole, self._columns = whole, slice(layer, None, layers)

    def _stored(self, first: int, end: int) -> Array:
        return self._whole.read(first, end)[..., self._columns]
