"""Filter an array."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctdenoise.errors import ParameterError
from ctdenoise.filters.plan import Plan
from ctdenoise.filters.settings import Request
from ctdenoise.resources import Workers
from ctdenoise.source import ArraySource, Source, parts
from ctdenoise.volume import Volume, as_real, checked_spacing


def _mask_sources(mask: ArrayLike | None, data: NDArray[Any], spacing: Any, times: int) -> list[Source | None]:
    if mask is None:
        return [None] * times
    flags = as_real(mask)
    if flags.shape not in (data.shape, data.shape[-3:]):
        raise ParameterError(f"The mask has the shape {flags.shape}, but the image has {data.shape}.")
    return list(parts(ArraySource(Volume.from_array(np.broadcast_to(flags, data.shape), spacing))))


def denoise(
    data: ArrayLike,
    spacing: tuple[float, ...],
    method: str = "hdcs",
    *,
    mask: ArrayLike | None = None,
    threads: int | None = None,
    **options: Any,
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
    source = ArraySource(Volume.from_array(array, spacing))
    masks = _mask_sources(mask, array, spacing, source.header.times)
    result = np.empty((source.header.times, *source.header.shape), np.float32)
    with Workers(threads) as workers:
        times = parts(source)
        plan = Plan.make(request, times[0], masks[0], workers)
        if request.stop and plan.iterations:
            plan = plan.stopped(plan.moments(workers))
        for part, part_mask, out in zip(times, masks, result, strict=True):
            for _ in plan.run(part, part_mask, workers, out=out.reshape(part.header.shape)):
                pass
    return result.reshape(array.shape)
