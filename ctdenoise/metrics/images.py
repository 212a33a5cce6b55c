"""The form in which the metrics take an image."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ctdenoise.image.source import PartSource, Source, in_hounsfield
from ctdenoise.image.volume import Array, Volume
from ctdenoise.noise.probes import open_planes
from ctdenoise.system.resources import Workers

Result = TypeVar("Result")

_SLAB_VOXELS = 2**22


def _time_points(source: Source) -> list[Source]:
    header = source.header
    return [PartSource(source, 0, header.shape[0], time, header.spacing[0]) for time in range(header.times)]


class MetricSource(Source):
    """float32 less `offset`, with NaN for padding and outside the mask. Time points follow each other."""

    def __init__(self, source: Source, mask: Source | None = None, offset: float = 0.0) -> None:
        shape = (source.planes, *source.header.shape[1:])
        super().__init__(Volume.from_array(np.broadcast_to(np.float32(0), shape), source.header.spacing)._header)
        self.is_slow, self.is_sequential = source.is_slow, source.is_sequential
        self._depth, self._shift = source.header.shape[0], np.float32(-offset)
        if offset and source.hu_offset == offset:  # so that its padding is found too
            source, self._shift = in_hounsfield(source), np.float32(0)
        self._times, self._masks = _time_points(source), _time_points(mask) if mask else [None]

    def _stored(self, first: int, end: int) -> Array:
        pieces = []
        while first < end:
            time, z = divmod(first, self._depth)
            count = min(end - first, self._depth - z)
            pieces.append(open_planes(self._times[time], self._masks[time % len(self._masks)], z, z + count))
            first += count
        planes = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return planes + self._shift if self._shift else planes


class LazyPlanes:
    """Gives the planes of a measured image as an array would, and reads each only when it is asked for."""

    def __init__(self, source: Source) -> None:
        self.source, self.shape = source, source.header.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, z: int) -> Array:
        return np.asarray(self.source.read(z, z + 1)[0])

    def __iter__(self) -> Iterator[Array]:
        return (self[z] for z in range(len(self)))


Image = Array | LazyPlanes


def measured_image(source: Source, mask: Source | None = None) -> Array:
    """All of `MetricSource`, as (planes, y, x)."""
    return MetricSource(source, mask).volume().data


def slab_planes(shape: tuple[int, ...], workers: Workers) -> int:
    """How many planes are measured at a time."""
    return max(workers.count, _SLAB_VOXELS // (shape[1] * shape[2]))


def map_planes(function: Callable[..., Result], workers: Workers, *images: Image) -> list[Result]:
    """The function of each plane of the images. Only the calling thread reads."""
    results, depth, count = [], len(images[0]), slab_planes(images[0].shape, workers)
    for first in range(0, depth, count):
        slab = [
            [np.require(image[z], np.float32, ["C", "W"]) for image in images]
            for z in range(first, min(first + count, depth))
        ]
        results += workers.map(lambda planes: function(*planes), slab)
        del slab  # before the next is read
    return results


def value_span(image: Image) -> tuple[float, float]:
    lows, highs = zip(*((np.fmin.reduce(plane, None), np.fmax.reduce(plane, None)) for plane in image), strict=True)
    return float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs))
