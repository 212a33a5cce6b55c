"""Filter an array."""

import warnings
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctdenoise.engine.filtering import Filtering, Images
from ctdenoise.engine.memory import UNLIMITED, Budget
from ctdenoise.engine.request import FilterOptions, Request
from ctdenoise.errors import CtdenoiseWarning, ParameterError
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Volume, as_real, checked_spacing
from ctdenoise.system.resources import Workers


def _mask_source(mask: ArrayLike | None, data: NDArray[Any], spacing: Any) -> Source | None:
    if mask is None:
        return None
    flags = as_real(mask)
    if flags.shape not in (data.shape, data.shape[-3:]):
        raise ParameterError(f"The mask has the shape {flags.shape}, but the image has {data.shape}.")
    return ArraySource(Volume.from_array(flags, spacing))


def denoise(
    data: ArrayLike,
    spacing: tuple[float, ...],
    method: str = "hdcs",
    *,
    mask: ArrayLike | None = None,
    threads: int | None = None,
    **options: Unpack[FilterOptions],
) -> NDArray[np.float32]:
    """Denoise an image and return a new float32 array.

    Parameters
    ----------
    data : (y, x), (z, y, x) or (t, z, y, x) array
        In real units, HU for CT. Not modified. NaN, infinity and padding stay as they are.
    spacing : tuple
        Voxel size in mm, in the order of the axes, without time.
    method : str
        A name from `ctdenoise methods`.
    mask : array, optional
        Filter only where it is not 0. Nothing flows through its border.
    threads : int, optional
        The result does not depend on it.
    **options
        `preset`, `strength`, `noise`, `stop`, `dims` and the method's parameters, as for `ctdenoise filter`.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(40, 20, (8, 64, 64))
    >>> bool(denoise(noisy, (1.0, 0.7, 0.7)).std() < 10)
    True
    """
    request, array = Request.of(method, **options), as_real(data)
    checked_spacing(spacing)
    if len(spacing) == 2 and array.ndim > 2 and array.shape[-3] > 1:
        raise ParameterError(f"The image has the shape {array.shape}, so the spacing needs three values: z, y, x.")
    images = Images(ArraySource(Volume.from_array(array, spacing)), _mask_source(mask, array, spacing))
    result = np.empty((images.source.header.times, *images.source.header.shape), np.float32)
    with Workers(threads) as workers:
        filtering = Filtering([request], images, Budget(UNLIMITED), workers)
        for _ in filtering.slabs(out=result):
            pass
    for note in filtering.tally.warnings():
        warnings.warn(note, CtdenoiseWarning, stacklevel=2)
    return result.reshape(array.shape)
