"""Fit an image's values into DICOM's 16-bit integers."""

from typing import Any

import numpy as np

from ctdenoise.errors import ParameterError
from ctdenoise.formats.storage import INT16, UINT16, fits_in_type, has_whole_values, possible_range
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header, Storage


def scaled_int16(largest: float) -> Storage:
    """The finest power-of-two step that leaves room for filtering's overshoot. Whole numbers stay exact."""
    return Storage(INT16, 2.0 ** np.ceil(np.log2(largest / 24_000)) if largest else 1.0)


def requested_storage(header: Header, dtype: np.dtype[Any], is_from_dicom: bool) -> Storage:
    if dtype not in (INT16, UINT16):
        raise ParameterError(f"DICOM images cannot hold {dtype}. Use int16 or uint16, or write NIfTI or MHA.")
    if is_from_dicom:
        return Storage(dtype, header.storage.slope, header.storage.intercept if dtype == UINT16 else 0.0)
    if header.rescale and dtype == UINT16:  # values that were unsigned before they became HU
        return header.storage if header.storage.dtype == UINT16 else Storage(dtype, 1.0, -1024.0)
    return Storage(dtype)


def template_storage(source: Source, stated_bits: int | None, notes: list[str]) -> Storage:
    """The source's own. Compressed values may be deeper than its header states, and then get all the type's bits."""
    own = source.header.storage
    stated = own._replace(bits=stated_bits)
    if stated.used_bits == own.used_bits:
        return own
    (lowest, highest), (low, high) = source.value_range, possible_range(stated)
    if low - np.abs(own.slope).max() / 2 <= lowest and highest <= high + np.abs(own.slope).max() / 2:
        return stated
    notes.append(
        f"The values need more than the {stated_bits} bits that the header states, so they get {own.used_bits}."
    )
    return own


def nearest_storage(source: Source) -> Storage:
    storage = source.header.storage
    if storage.dtype.kind in "iu" and storage.dtype.itemsize <= 2 and np.all(storage.slope > 0):
        return Storage(UINT16 if storage.dtype.kind == "u" else INT16, storage.slope, storage.intercept)
    if has_whole_values(storage) and fits_in_type(source, INT16):
        return Storage(INT16)
    low, high = source.value_range
    if source.is_ct and max(-low, high) < 2**15:
        return Storage(INT16)
    return scaled_int16(max(-low, high))
