"""Which stored type an output gets, and rounding values into it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header, Storage

INT16, UINT16, FLOAT32 = np.dtype("i2"), np.dtype("u2"), np.dtype("f4")


def stored_limits(storage: Storage) -> tuple[int, int]:
    bits = storage.used_bits
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if storage.dtype.kind == "i" else (0, 2**bits - 1)


def has_whole_values(storage: Storage) -> bool:
    """Whether every real value is a whole number."""
    return storage.dtype.kind in "iu" and not np.any(storage.slope % 1) and not np.any(storage.intercept % 1)


def possible_range(storage: Storage) -> tuple[float, float]:
    """Of the real values."""
    ends = np.multiply.outer(np.array(stored_limits(storage), float), storage.slope) + storage.intercept
    return float(ends.min()), float(ends.max())


def fits_in_type(source: Source, dtype: np.dtype[Any]) -> bool:
    (low, high), limits = possible_range(source.header.storage), np.iinfo(dtype)
    # Read the values only when the header cannot tell.
    return (limits.min <= low and high <= limits.max) or (
        limits.min <= source.value_range[0] and source.value_range[1] <= limits.max
    )


def checked_dtype(dtype: Any) -> np.dtype[Any] | None:
    if dtype is None:
        return None
    try:
        checked: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
    except TypeError:
        checked = np.dtype(object)
    if checked.kind not in "iu" and checked not in (FLOAT32, np.float64):
        raise ParameterError("The data type must be an integer type, float32 or float64.")
    return checked


def lossless_storage(source: Source, is_same_format: bool, holds_scaling: bool) -> Storage:
    """The input's own type where the format can express it; otherwise the smallest that loses nothing."""
    storage = source.header.storage
    slopes, intercepts = np.unique(storage.slope), np.unique(storage.intercept)
    is_uniform = len(slopes) == len(intercepts) == 1
    if is_uniform and (is_same_format or (slopes[0], intercepts[0]) == (1, 0)):
        return Storage(storage.dtype, slopes[0], intercepts[0])
    if has_whole_values(storage):
        return Storage(
            next((kind for kind in map(np.dtype, ("i2", "i4")) if fits_in_type(source, kind)), np.dtype("f8"))
        )
    if holds_scaling and is_uniform:
        return Storage(storage.dtype, float(np.float32(slopes[0])), float(np.float32(intercepts[0])))
    return Storage(source.value_type)


def stored_padding(header: Header, storage: Storage, z: int) -> tuple[int, int] | None:
    """The lowest and highest stored value of a plane's declared padding, where 16 bits can declare it again."""
    if header.padding is None or np.isnan(header.padding[z % header.shape[0]]).any():
        return None
    slope, intercept = storage.scaling(z)
    low, high = sorted(round((end - intercept) / slope) for end in header.padding[z % header.shape[0]])
    bottom, top = stored_limits(storage._replace(bits=min(storage.used_bits, 16)))
    return (low, high) if bottom <= low and high <= top else None


def step_off_padding(stored: NDArray[Any], values: NDArray[Any], header: Header, storage: Storage, z: int) -> None:
    """No voxel of the image may be rounded or clipped onto the padding (PS3.3 C.7.5.1.1.2)."""
    if header.padding is None or not (padding := stored_padding(header, storage, z)):
        return
    (low, high), (bottom, top) = padding, stored_limits(storage)
    if low == bottom and high == top:
        return
    landed = (stored >= low) & (stored <= high)
    real, (slope, intercept) = values[landed].astype(np.float64), header.storage.scaling(z)
    declared = header.padding[z % header.shape[0]]
    # True padding is untouched, so it is exactly one of the source's stored values.
    nearest = np.clip(np.rint((real - intercept) / slope) * slope + intercept, *declared)
    is_padding = nearest.astype(np.float32) == real.astype(np.float32)
    is_above = (real - declared.mean()) * storage.scaling(z)[0] > 0
    beside = np.where((low == bottom) | ((high < top) & is_above), high + 1, low - 1)
    stored[landed] = np.where(is_padding, stored[landed], beside)


def widened_slope(values: NDArray[Any], storage: Storage, slope: float, intercept: float) -> float:
    """The slope itself where it holds the finite values, and else the nearest of six digits that does."""
    (low, high), finite = stored_limits(storage), values[np.isfinite(values)]
    ends = (np.array([finite.min(initial=intercept), finite.max(initial=intercept)], float) - intercept) / slope
    gain = max(np.rint(ends.max()) / high, np.rint(ends.min()) / low if low else 0.0)
    return float(f"{slope * gain * 1.00003:.6g}") if gain > 1 else slope


class Clipping(NamedTuple):
    """What the stored range has cut off, in the planes so far."""

    voxels: int = 0
    most: float = 0.0  # that a voxel has lost, in real units
    lowest: float = np.inf  # of the real values
    highest: float = -np.inf

    def joined(self, other: "Clipping") -> "Clipping":
        ends = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Clipping(self.voxels + other.voxels, max(self.most, other.most), *ends)


def encode(values: NDArray[Any], storage: Storage, slope: float, intercept: float) -> tuple[NDArray[Any], Clipping]:
    """Round to nearest and clip."""
    if slope != 1 or intercept % 1 or (storage.dtype.itemsize > 2 and storage.dtype != values.dtype):
        values = values.astype(np.float64)
    if storage.dtype.kind == "f":
        scaled = values if (slope, intercept) == (1, 0) else (values - intercept) / slope
        with np.errstate(over="ignore"):
            return scaled.astype(storage.dtype, copy=False), Clipping()
    # Rounding before a whole intercept comes off gives the same HU whatever the intercept is.
    stored = np.rint(values) if slope == 1 and not intercept % 1 else np.rint((values - intercept) / slope)
    if slope == 1 and intercept and not intercept % 1:
        stored -= intercept
    lowest, highest = float(stored.min()), float(stored.max())
    if np.isnan(lowest):
        raise ParameterError(
            f"The image holds NaN, which {storage.dtype} cannot. Write NIfTI or MHA with ",
            MessageOption("dtype", "float32"),
            ".",
        )
    low, high = stored_limits(storage)
    top = float(high) if high < 2**53 else np.nextafter(float(high), 0)
    clipped = 0
    if lowest < low or highest > top:
        clipped = int(np.count_nonzero((stored < low) | (stored > top)))
        np.clip(stored, low, top, out=stored)
    most, ends = (
        max(low - lowest, highest - top, 0) * abs(slope),
        (lowest * slope + intercept, highest * slope + intercept),
    )
    return stored.astype(storage.dtype), Clipping(clipped, most, min(ends), max(ends))
