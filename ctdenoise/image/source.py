"""An image that gives its planes on demand, so that it need not fit in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ctdenoise.errors import InputError, ParameterError
from ctdenoise.image.padding import has_air, hounsfield_offset, undeclared_padding
from ctdenoise.image.volume import Header, Matrix, Rescale, Storage, Volume

MOST_VOXELS = 4096**3


def check_size(name: object, *sizes: int) -> None:
    if min(sizes) < 1 or np.prod(sizes, dtype=float) > MOST_VOXELS:
        raise InputError(
            f"{name} claims {' × '.join(map(str, sizes))} voxels. The size must be from 1 to 4096³ voxels. "
            "The header is probably damaged: export the file again."
        )


def checked_rescale(rescale: Any) -> tuple[float, float]:
    try:
        slope, intercept = map(float, rescale)
    except (TypeError, ValueError):
        slope = intercept = np.nan
    if not (1e-12 < abs(slope) < 1e12 and abs(intercept) < 1e12):
        raise ParameterError(
            f"The rescale is {rescale!r}. Give a slope other than 0 and an intercept: HU = value × slope + intercept."
        )
    return slope, intercept


class Source(ABC):
    """Subclasses give the stored values. Planes are numbered through all time points."""

    is_sequential = False  # going back means starting again
    is_slow = False  # worth holding in memory, to decode only once

    def __init__(self, header: Header, files: tuple[Path, ...] = ()) -> None:
        self.header, self.files = header, files
        self._held: NDArray[Any] | None = None

    @abstractmethod
    def _stored(self, first: int, end: int) -> NDArray[Any]: ...

    def close(self) -> None:
        self._held = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _encoding(self) -> Storage:
        return self.header.storage

    @property
    def planes(self) -> int:
        return self.header.times * self.header.shape[0]

    @property
    def stored_bytes(self) -> int:
        return self.planes * self.header.shape[1] * self.header.shape[2] * self._encoding.dtype.itemsize

    @property
    def value_type(self) -> np.dtype[Any]:
        """float32, unless that would lose stored digits."""
        return np.result_type(self._encoding.dtype, np.float32)

    def tube_mas(self, time: int = 0) -> Matrix | None:
        """The mAs of each plane of one time point, where the file gives it."""
        mas, depth = self.header.acquisition.mas, self.header.shape[0]
        return None if mas is None else mas[time * depth : (time + 1) * depth]

    def keep_in_memory(self) -> None:
        """Keep the stored values in memory from now on."""
        if self._held is None:
            self._held = self._stored(0, self.planes)

    def read(self, z0: int, z1: int, time: int = 0) -> NDArray[Any]:
        """Real values. The array may be shared: do not write to it."""
        first, end = (z + time * self.header.shape[0] for z in (z0, z1))
        stored = self._stored(first, end) if self._held is None else self._held[first:end]
        encoding = self._encoding
        if np.all(encoding.slope == 1) and np.all(encoding.intercept == 0):
            return stored.astype(self.value_type, copy=False)
        values = np.empty(stored.shape, self.value_type)
        with np.errstate(over="ignore", invalid="ignore"):
            for z, (out, plane) in enumerate(zip(values, stored, strict=True), first):
                m, b = encoding.scaling(z)
                if m == 1 and b == int(b):
                    np.add(plane, b, out=out, dtype=out.dtype)
                else:
                    out[:] = plane.astype(np.float64) * m + b
        return values

    def slabs(self) -> Iterator[NDArray[Any]]:
        depth, rows, width = self.header.shape
        count = max(1, 2**21 // (rows * width))
        for time in range(self.header.times):
            for z in range(0, depth, count):
                yield self.read(z, min(z + count, depth), time)

    def padding(self, values: NDArray[Any], z0: int) -> NDArray[np.bool_] | None:
        """Which of the planes' voxels are padding, declared or not; None when none is."""
        found = None
        if self.header.padding is not None:
            low, high = self.header.padding[z0 : z0 + len(values)].T.astype(values.dtype)[..., None, None]
            found = (values >= low) & (values <= high)
        for z, plane in enumerate(values):
            if (flags := undeclared_padding(plane, self.header.modality)) is not None:
                found = np.zeros(values.shape, bool) if found is None else found
                found[z] |= flags
        return found if found is not None and found.any() else None

    @cached_property
    def value_range(self) -> tuple[float, float]:
        """Of the finite values."""
        low, high = np.inf, -np.inf
        for slab in self.slabs():
            finite = slab if np.isfinite([slab.min(), slab.max()]).all() else slab[np.isfinite(slab)]
            low, high = (min(low, float(finite.min(initial=np.inf))), max(high, float(finite.max(initial=-np.inf))))
        return (low, high) if low <= high else (0.0, 0.0)

    @cached_property
    def _middle_plane(self) -> NDArray[Any]:
        middle = self.header.shape[0] // 2
        plane = self.read(middle, middle + 1)
        padding = self.padding(plane, middle)
        return np.where(np.isfinite(plane) if padding is None else np.isfinite(plane) & ~padding, plane, np.nan)[0]

    @property
    def _names_modality(self) -> bool:
        return self.header.modality not in (None, "OT")

    @cached_property
    def hu_offset(self) -> float | None:
        """What was added to HU; None for anything but CT. The header says so, or else the values show it."""
        if self._names_modality:
            return 0.0 if self.header.modality == "CT" and not self.header.other_unit else None
        return hounsfield_offset(self._middle_plane)

    @property
    def is_ct(self) -> bool:
        """CT whose values are HU."""
        return self.hu_offset == 0

    @property
    def is_plainly_ct(self) -> bool:
        """By its header or its air, and not only by its tissues."""
        return self.is_ct and (self._names_modality or self.shows_air)

    @property
    def shows_air(self) -> bool:
        """Near −1000."""
        return has_air(self._middle_plane)

    def volume(self) -> Volume:
        times, shape = self.header.times, self.header.shape
        data = np.empty((self.planes, *shape[1:]), self.value_type)
        done = 0
        for slab in self.slabs():
            data[done : done + len(slab)] = slab
            done += len(slab)
        return Volume(data.reshape(shape if times == 1 else (times, *shape)), self.header)


class ArraySource(Source):
    def __init__(self, volume: Volume) -> None:
        super().__init__(volume._header)
        self._planes = volume.data.reshape(-1, *self.header.shape[1:])

    @property
    def _encoding(self) -> Storage:
        return Storage(self._planes.dtype)

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        return self._planes[first:end]


class PartSource(Source):
    """Planes z0 to z1 of one time point, as an image of their own."""

    def __init__(self, whole: Source, z0: int, z1: int, time: int, step: float) -> None:
        header = whole.header
        shape, spacing = (z1 - z0, *header.shape[1:]), (step, *header.spacing[1:])
        padding = None if header.padding is None else header.padding[z0:z1]
        mas = whole.tube_mas(time)
        acquisition = header.acquisition._replace(mas=None if mas is None else mas[z0:z1])
        own = replace(header, shape=shape, spacing=spacing, times=1, runs=(), padding=padding, acquisition=acquisition)
        super().__init__(own)
        self.z0, self.time, self._whole = z0, time, whole

    @property
    def _encoding(self) -> Storage:
        return Storage(self._whole.value_type)

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        return self._whole.read(self.z0 + first, self.z0 + end, self.time)


class UprightPart(PartSource):
    """One image that is stored with a single row or column in each plane, as the one plane that it is."""

    def __init__(self, whole: Source, time: int) -> None:
        depth, rows, width = whole.header.shape
        dz, dy, dx = whole.header.spacing
        super().__init__(whole, 0, depth, time, dz)
        spacing = (dy, dz, dx) if rows == 1 else (dx, dz, dy)
        declared = self.header.padding
        padding = declared[:1] if declared is not None and np.all(declared == declared[0]) else None
        self.header = replace(self.header, shape=(1, depth, rows * width), spacing=spacing, padding=padding)

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        return self._whole.read(0, self.header.shape[1], self.time).reshape(self.header.shape)


class _OffsetSource(Source):
    def __init__(self, whole: Source, offset: float) -> None:
        padding = None if whole.header.padding is None else whole.header.padding - offset
        super().__init__(replace(whole.header, modality="CT", padding=padding))
        self._whole, self._offset = whole, offset

    @property
    def _encoding(self) -> Storage:
        return Storage(self._whole.value_type)

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        return self._whole.read(first, end) - self._offset


class _RescaledSource(Source):
    """The stored values of another source, under a header that scales them differently."""

    def __init__(self, whole: Source, header: Header, slope: float, intercept: float) -> None:
        """The new values are the old × slope + intercept."""
        super().__init__(header, whole.files)
        self._whole, self._scaled = whole, whole._encoding.followed_by(slope, intercept)
        self.is_sequential, self.is_slow = whole.is_sequential, whole.is_slow

    @property
    def _encoding(self) -> Storage:
        return self._scaled

    def _stored(self, first: int, end: int) -> NDArray[Any]:
        return self._whole._stored(first, end) if self._whole._held is None else self._whole._held[first:end]

    def close(self) -> None:
        super().close()
        self._whole.close()


def rescaled(source: Source, slope: float, intercept: float) -> Source:
    """CT whose HU are the values of `source` × slope + intercept."""
    own = source.header
    header = replace(
        own,
        storage=own.storage.followed_by(slope, intercept),
        padding=None if own.padding is None else np.sort(own.padding * slope + intercept),
        modality="CT",
        other_unit="",
        is_inverted=False,
        rescale=Rescale(slope, intercept, own),
    )
    return _RescaledSource(source, header, slope, intercept)


def in_own_units(source: Source) -> Source:
    """Undo `rescaled`."""
    if not source.header.rescale:
        return source
    slope, intercept, own = source.header.rescale
    return _RescaledSource(source, own, 1 / slope, -intercept / slope)


def in_hounsfield(source: Source) -> Source:
    """CT that is stored with an offset, without it. Any other image as it is."""
    return _OffsetSource(source, source.hu_offset) if source.hu_offset else source


def independent_parts(source: Source, as_stored: bool = False) -> list[PartSource]:
    """What is filtered by itself: each time point, and each evenly spaced run."""
    header = source.header
    if header.shape[0] > 1 and min(header.shape[1:]) == 1 and not header.runs and not as_stored:
        return [UprightPart(source, time) for time in range(header.times)]
    runs = header.runs or ((0, header.shape[0], header.spacing[0]),)
    return [PartSource(source, z0, z1, time, step) for time in range(header.times) for z0, z1, step in runs]
