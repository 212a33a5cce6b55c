"""Filter an image that is in memory."""

from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import NDArray

from ctdenoise.engine.filtering import Filtering, Images
from ctdenoise.engine.memory import UNLIMITED, Budget
from ctdenoise.engine.request import FilterOptions, Request
from ctdenoise.errors import Option, ParameterError, warn_caller
from ctdenoise.formats.in_memory import Held, Sizes, as_array_if_spaced, has_geometry, hold, mask_source, on_grid_of
from ctdenoise.image.source import ArraySource, Source, checked_rescale, rescaled
from ctdenoise.image.volume import Array, Volume
from ctdenoise.system.resources import Workers


class DenoiseKeywords(FilterOptions, total=False):
    mask: Any
    rescale: tuple[float, float] | None
    threads: int | None


def open_held(data: Any, spacing: Sizes | None, mask: Any, rescale: tuple[float, float] | None) -> tuple[Held, Images]:
    """The caller's image, and the sources that the engine works on."""
    data, spacing = as_array_if_spaced(data, spacing)
    held = hold(data, spacing)
    source: Source = ArraySource(held.volume)
    if rescale is not None:
        if source.header.rescale:
            raise ParameterError(
                "The Volume was read with ", Option("rescale"), ", so it is in HU already. Leave it out here."
            )
        source = rescaled(source, *checked_rescale(rescale))
    if mask is None:
        return held, Images(source)
    have_places = has_geometry(mask) and has_geometry(data)
    drawn = hold(mask, name="mask").volume if have_places else on_grid_of(mask, data, source.header, "mask")
    return held, Images(source, mask_source(drawn, source.header, "The mask"))


def mask_warnings(images: Images) -> list[str]:
    return [f"The mask: {note}" for note in images.mask.header.warnings] if images.mask else []


def _to_own_units(result: Array, source: Source, values: Array, slope: float) -> None:
    """Only the change is scaled back, so that a voxel that the filter left alone keeps its exact value."""
    for time, z in np.ndindex(result.shape[:2]):
        with np.errstate(invalid="ignore", over="ignore"):
            change = result[time, z] - source.read(z, z + 1, time)[0].astype(np.float32)
            result[time, z] = values[time, z] + np.nan_to_num(change) / slope


@overload
def denoise(data: Volume, spacing: None = None, method: str = "hdcs", **options: Unpack[DenoiseKeywords]) -> Volume: ...
@overload
def denoise(
    data: Any, spacing: Sizes, method: str = "hdcs", **options: Unpack[DenoiseKeywords]
) -> NDArray[np.float32]: ...
@overload
def denoise(data: Any, spacing: None = None, method: str = "hdcs", **options: Unpack[DenoiseKeywords]) -> Any: ...
def denoise(
    data: Any,
    spacing: Sizes | None = None,
    method: str = "hdcs",
    *,
    mask: Any = None,
    rescale: tuple[float, float] | None = None,
    threads: int | None = None,
    **options: Unpack[FilterOptions],
) -> Any:
    """Denoise an image. The result is a new image of the same kind and geometry, with float32 values.

    Parameters
    ----------
    data : array, Volume, SimpleITK image or nibabel image
        In real units, HU for CT. Not modified. NaN, infinity and padding stay as they are.
        An array is (y, x), (z, y, x) or (t, z, y, x).
    spacing : tuple, for an array
        Voxel size in mm, in the order of the axes, without time. A SimpleITK image with a spacing gives an array.
    method : str
        A name from `ctdenoise methods`.
    mask : any of those kinds, optional
        Filter only where it is not 0. Nothing flows through its border.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept. Options are then in HU, and the result in the input's units.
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
    request = Request.of(method, **options)
    held, images = open_held(data, spacing, mask, rescale)
    header = images.source.header
    result = np.empty((header.times, *header.shape), np.float32)
    with Workers(threads) as workers:
        filtering = Filtering([request], images, Budget(UNLIMITED), workers)
        for _ in filtering.slabs(out=result):
            pass
    if rescale is not None and header.rescale:
        _to_own_units(result, images.source, held.volume.data.reshape(result.shape), header.rescale.slope)
    warn_caller([*mask_warnings(images), *filtering.tally.warnings()])
    return held.same_kind(result.reshape(held.volume.data.shape))
