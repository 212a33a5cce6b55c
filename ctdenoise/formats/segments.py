"""Pick one segment of a mask that has several."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctdenoise.errors import InputError, Message, MessageOption
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Storage

FLAGS = Storage(np.dtype("u1"))
_MOST_LISTED = 200


def pick_segment(path: Path, names: Mapping[int, str], wanted: str | None) -> int:
    """`names` is by number. An exact name goes before a number, and that before a name in other letter case."""
    chosen = list(names)
    if wanted is not None:
        chosen = [number for number, name in names.items() if name == wanted]
        chosen = chosen or [number for number in names if str(number) == wanted]
        chosen = chosen or [number for number, name in names.items() if name.casefold() == wanted.casefold()]
    if len(chosen) == 1:
        return chosen[0]
    if not names:
        raise InputError(f"{path} holds no segment. Export it again, with the region drawn.")
    cause = f"holds {len(chosen)} segments" if chosen else f"has no segment {wanted!r}"
    listing = "".join(
        f"\n  {number}: {names[number]}".rstrip(": ") for number in (chosen or list(names))[:_MOST_LISTED]
    )
    raise InputError(f"{path} {cause}. Pick one by its number or name with ", MessageOption("segment"), f":{listing}")


class LabelMask(Source):
    """1 where a label map has one label. Each voxel of the map may have several layers, side by side in its row."""

    def __init__(self, labels: Source, label: int, layer: int = 0, layers: int = 1) -> None:
        depth, rows, width = labels.header.shape
        header = replace(labels.header, shape=(depth, rows, width // layers), storage=FLAGS, padding=None, native=None)
        super().__init__(header, labels.files)
        self._labels, self._label, self._columns = labels, label, slice(layer, None, layers)
        self.is_sequential, self.is_slow = labels.is_sequential, labels.is_slow

    def _stored(self, first: int, end: int) -> Array:
        flags = np.empty((end - first, *self.header.shape[1:]), np.uint8)
        for z in range(first, end):
            flags[z - first] = self._labels.read(z, z + 1)[0, :, self._columns] == self._label
        return flags

    def close(self) -> None:
        super().close()
        self._labels.close()


def one_label(labels: Source, path: Path, wanted: str) -> Source:
    """`--segment` for a map whose labels have no names. A mask of one label has nothing to pick."""
    found = {float(value) for slab in labels.slabs() for value in np.unique(slab)[: _MOST_LISTED * 10]} - {0.0}
    if len(found) < 2 or not all(value.is_integer() for value in found):
        if [wanted] != [f"{value:g}" for value in found]:
            note = Message(
                "It has no segments to pick from, so ", MessageOption("segment", wanted), " does not apply to it."
            )
            labels.header = replace(labels.header, warnings=(*labels.header.warnings, note))
        return labels
    return LabelMask(labels, pick_segment(path, dict.fromkeys(sorted(map(int, found)), ""), wanted))
