"""The labels of a scan, laid on its grid."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.formats.align import check_grid, is_same_order
from ctdenoise.formats.label_names import label_names
from ctdenoise.formats.labels import Label, LabelLayer
from ctdenoise.formats.masks import mask_on_grid
from ctdenoise.formats.segments import FLAGS
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header

MOST_LABELS = 5000


class _RunLengths(NamedTuple):
    """Stretches of one value along the flattened rows of a plane, in the order of their values."""

    values: Array
    starts: Array
    lengths: Array

    @staticmethod
    def of(plane: Array) -> "_RunLengths":
        flat = plane.ravel()
        starts = np.r_[0, np.flatnonzero(flat[1:] != flat[:-1]) + 1]
        values, lengths = flat[starts], np.diff(starts, append=flat.size)
        kept = np.flatnonzero(values)
        kept = kept[np.argsort(values[kept], kind="stable")]
        return _RunLengths(values[kept], starts[kept].astype(np.int32), lengths[kept].astype(np.int32))

    def voxels(self) -> Iterator[tuple[int, Array]]:
        before = np.cumsum(self.lengths) - self.lengths
        places = np.repeat(self.starts - before, self.lengths) + np.arange(self.lengths.sum())
        values, firsts = np.unique(self.values, return_index=True)
        return zip(map(int, values), np.split(places, before[firsts[1:]]), strict=True)


class _LabelBitMask(Source):
    """A mask of the voxels whose label has one bit set."""

    def __init__(self, labels: Source, bit: int) -> None:
        super().__init__(replace(labels.header, storage=FLAGS, padding=None, native=None, warnings=()))
        self._labels, self._bit = labels, bit

    def _stored(self, first: int, end: int) -> Array:
        return np.asarray(self._labels.read(first, end).astype(np.int64) >> self._bit & 1, np.uint8)


def _checked_planes(source: Source, name: object) -> Iterator[Array]:
    seen = set[float]()
    for z in range(source.planes):
        plane = source.read(z, z + 1)[0]
        seen |= (own := set(np.unique(plane[plane != 0]).tolist()))
        wrong = next((value for value in own if not (0 < value < 2**31 and float(value).is_integer())), None)
        if wrong is not None or len(seen) > MOST_LABELS:
            cause = f"more than {MOST_LABELS} values" if wrong is None else f"the value {plane.dtype.type(wrong)!s}"
            raise InputError(
                f"{name} is not a label map: it holds {cause}. Give an image with 0 for the background and a whole "
                "number for each region. If it was resampled, do that again with the nearest neighbour."
            )
        yield plane.astype(np.int32)


class LabelMap:
    """Held as runs, so that it is small, is read only once for any number of images, and lets labels overlap."""

    def __init__(self, layers: Iterable[LabelLayer], grid: Header, name: object, is_spacing_given: bool) -> None:
        self._grid, self._name, self._is_spacing_given = grid, name, is_spacing_given
        self._planes: dict[int, list[tuple[_RunLengths, dict[int, Label]]]] = defaultdict(list)
        self._count = grid.shape[0]  # of planes; a map with one time point serves every time point
        self.warnings: list[str] = []
        self.files: list[Path] = []
        self.labels: list[Label] = sorted(label for layer in layers for label in self._add(layer))
        if not self.labels:
            raise InputError(
                f"{name} has no label on the image: every voxel there is 0. Check that it is of this scan."
            )

    def _placed_planes(self, source: Source) -> Iterator[Array]:
        """Each bit of the labels is placed as a mask is. All bits of a voxel come from the same nearest voxel."""
        used = np.bitwise_or.reduce(
            [np.bitwise_or.reduce(plane, None) for plane in _checked_planes(source, self._name)]
        )
        bits, masks, faults = [bit for bit in range(31) if used >> bit & 1], {}, []
        for bit in bits:
            try:
                masks[bit] = mask_on_grid(_LabelBitMask(source, bit), self._grid, self._name, self._is_spacing_given)
            except InputError as fault:  # the labels with this bit may all lie outside the image
                faults.append(fault)
        if faults and not masks:
            raise faults[0]
        self.warnings += [note for mask in masks.values() for note in mask.header.warnings]
        for z in range(source.header.times * self._grid.shape[0]) if masks else ():
            yield np.asarray(sum(mask.read(z, z + 1)[0].astype(np.int32) << bit for bit, mask in masks.items()))

    def _add(self, layer: LabelLayer) -> list[Label]:
        source, header = layer.source, layer.source.header
        if is_same_order(header, self._grid):
            check_grid(header, self._grid, self._name, "the image")  # for the time points
            planes = _checked_planes(source, self._name)
        else:
            planes = self._placed_planes(source)
        self.warnings += header.warnings
        self.files += source.files
        self._count = header.times * self._grid.shape[0]
        runs = {z: own for z, plane in enumerate(planes) if len((own := _RunLengths.of(plane)).values)}
        found, names = {int(value) for own in runs.values() for value in np.unique(own.values)}, label_names(header)
        named = layer.labels or {value: Label(value, names.get(value, "")) for value in found}
        labels = {value: label for value, label in named.items() if value in found}
        self.warnings += [
            f"The segment {label.name or label.number!r} is left out. It has no voxel on the image."
            for value, label in named.items()
            if value not in found
        ]
        for z, own in runs.items():
            self._planes[z].append((own, labels))
        return list(labels.values())

    def rename(self, names: Mapping[int, str]) -> list[str]:
        """These names win over the file's own. Gives a warning if a label is still without one."""

        def renamed(label: Label) -> Label:
            return label._replace(name=names.get(label.number, label.name))

        self.labels = list(map(renamed, self.labels))
        for layers in self._planes.values():
            for _, labels in layers:
                labels.update({value: renamed(label) for value, label in labels.items()})
        unnamed = [str(label.number) for label in self.labels if not label.name]
        return [f"These labels have no name: {', '.join(unnamed)}."] if unnamed else []

    def in_plane(self, plane: int) -> list[tuple[Label, Array]]:
        """Each label that it has, with the flat indices of its voxels. Planes count through all time points."""
        return [
            (labels[value], places)
            for runs, labels in self._planes.get(plane % self._count, ())
            for value, places in runs.voxels()
            if value in labels
        ]
