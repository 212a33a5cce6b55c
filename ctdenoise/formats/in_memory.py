"""The images that Python callers hold: arrays, Volumes, SimpleITK images and nibabel images."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.errors import SPACING, ParameterError
from ctdenoise.formats.align import in_axis_order_of, is_same_order
from ctdenoise.formats.masks import mask_on_grid
from ctdenoise.formats.units import known_unit
from ctdenoise.image.source import ArraySource, Source, checked_rescale, rescaled
from ctdenoise.image.volume import Array, Header, Matrix, Volume, as_real, checked_spacing, is_usable_affine, spacing_of

Sizes = tuple[float, ...]

_RAS_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SECONDS_PER_UNIT = {"msec": 1e-3, "usec": 1e-6}
_KINDS = "Give a NumPy array, a Volume, a SimpleITK image or a nibabel image."


class InMemoryImage(NamedTuple):
    volume: Volume
    to_caller_type: Callable[[Array], Any]  # an image like the caller's, from other values in the order of `volume`


class _SpacedImage(NamedTuple):
    """A SimpleITK image that came with a spacing. It is filtered as its array, but a mask still finds its place."""

    image: Any


def _is_instance_of(image: object, module: str, name: str) -> bool:
    """Whoever holds such an image has imported its library, so we need not."""
    return isinstance(image, getattr(sys.modules.get(module), name, ()))


def _is_simpleitk(image: object) -> bool:
    return _is_instance_of(image, "SimpleITK", "Image")


def _is_nibabel(image: object) -> bool:
    return _is_instance_of(image, "nibabel.spatialimages", "SpatialImage")


def is_path(image: object) -> bool:
    return isinstance(image, str | os.PathLike)


def has_geometry(image: object) -> bool:
    return isinstance(image, Volume | _SpacedImage) or _is_simpleitk(image) or _is_nibabel(image)


def is_in_memory(image: object) -> bool:
    """One image, and not a path or a list."""
    return has_geometry(image) or hasattr(image, "__array__")


def _array_of(image: Any, name: str) -> Array:
    """The values in the order in which the image's own library gives them."""
    if isinstance(image, Volume):
        return image.data
    if _is_simpleitk(image):
        if image.GetPixelIDTypeAsString().startswith("label"):  # a list of objects, with no array of its own
            image = sys.modules["SimpleITK"].LabelMapToLabel(image)
        if image.GetNumberOfComponentsPerPixel() > 1:
            raise ParameterError(f"The {name} has pixels of the type {image.GetPixelIDTypeAsString()}. Give grey ones.")
        return as_real(sys.modules["SimpleITK"].GetArrayFromImage(image))
    if is_path(image):
        raise ParameterError(f"The {name} is the path {str(image)!r}. Open it with ctdenoise.read first.")
    try:
        array = np.asarray(image.dataobj if _is_nibabel(image) else image)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype == object or array.ndim == 0:
        raise ParameterError(f"The {name} is of the type {type(image).__name__}. {_KINDS}")
    return as_real(array)


def _volume_with_affine(values: Array, affine: Matrix, name: str, **facts: Any) -> Volume:
    if not is_usable_affine(affine):
        raise ParameterError(f"The {name} has no usable voxel size or orientation. Mend it, or give an array.")
    volume = Volume.from_array(values, spacing_of(affine))
    return Volume(volume.data, replace(volume._header, affine=affine, **facts))


def _from_simpleitk(image: Any, name: str) -> InMemoryImage:
    values, count = _array_of(image, name), image.GetDimension()
    axes, affine = min(count, 3), np.eye(4)
    affine[:axes, :axes] = (np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing())[:axes, :axes]
    affine[:axes, 3] = image.GetOrigin()[:axes]
    time_axis = (image.GetSpacing()[3], image.GetOrigin()[3]) if count == 4 else (1.0, 0.0)

    def same_kind(other: Array) -> Any:
        made = sys.modules["SimpleITK"].GetImageFromArray(np.asarray(other, "f4").reshape(values.shape), isVector=False)
        made.CopyInformation(image)
        return made

    return InMemoryImage(_volume_with_affine(values, affine, name, time_axis=time_axis), same_kind)


def _from_nibabel(image: Any, name: str) -> InMemoryImage:
    values, header = _array_of(image, name).T, image.header
    is_nifti = hasattr(header, "get_xyzt_units")
    length, time = header.get_xyzt_units() if is_nifti else ("mm", "sec")
    form = np.array(header.get_best_affine() if image.affine is None else image.affine, float)
    form[:3] *= known_unit(length) or 1.0
    # As in a file, no orientation is implied where neither form is set.
    is_placed = not is_nifti or bool(header["sform_code"] or header["qform_code"])
    affine = _RAS_LPS @ form if is_placed else np.diag([*np.linalg.norm(form[:3, :3], axis=0), 1.0])
    step = float(header.get_zooms()[3]) * _SECONDS_PER_UNIT.get(time, 1.0) if values.ndim == 4 else 1.0

    def same_kind(other: Array) -> Any:
        made = type(image)(np.asarray(other, "f4").reshape(values.shape).T, image.affine, header)
        made.set_data_dtype(np.float32)
        return made

    volume = _volume_with_affine(
        np.ascontiguousarray(values), affine, name, is_placed=is_placed, time_axis=(step or 1.0, 0.0)
    )
    return InMemoryImage(volume, same_kind)


def _from_array(image: Any, spacing: Sizes | None, name: str) -> InMemoryImage:
    values = _array_of(image, name)
    if spacing is None:
        raise ParameterError(f"The {name} is an array, which has no voxel size. Give it in mm with ", SPACING, ".")
    checked_spacing(spacing)
    if values.shape[-1] == 1 and values.ndim == len(spacing) + 1:  # a channel, as learning frameworks add
        return InMemoryImage(Volume.from_array(values[..., 0], spacing), lambda other: other.reshape(values.shape))
    if len(spacing) == 2 and values.ndim > 2 and values.shape[-3] > 1:
        raise ParameterError(f"The {name} has the shape {values.shape}, so the spacing needs three values: z, y, x.")
    return InMemoryImage(Volume.from_array(values, spacing), lambda other: other.reshape(values.shape))


def _from_spaced(spaced: _SpacedImage, spacing: Sizes | None, name: str) -> InMemoryImage:
    own = _from_simpleitk(spaced.image, name).volume
    volume, same_kind = _from_array(own.data[0] if spaced.image.GetDimension() == 2 else own.data, spacing, name)
    return InMemoryImage(Volume(volume.data, replace(volume._header, affine=own.affine, native=spaced)), same_kind)


def _are_alike(given: Any, own: Sizes) -> bool:
    """But for rounding."""
    try:
        return len(given) == len(own) and np.allclose(given, own, rtol=0.02, atol=0)
    except (TypeError, ValueError):
        return False


def as_array_if_spaced(image: Any, spacing: Any) -> tuple[Any, Any]:
    """`denoise` has always taken a SimpleITK image that comes with a spacing for its array, which is z, y, x.

    GetSpacing gives x, y, z, and is turned round. Any other spacing is in the array's order already.
    """
    if spacing is None or isinstance(spacing, str) or not _is_simpleitk(image):
        return image, spacing
    return _SpacedImage(image), tuple(spacing)[:3][::-1] if _are_alike(spacing, image.GetSpacing()) else spacing


def as_in_memory_image(image: Any, spacing: Sizes | None = None, name: str = "image") -> InMemoryImage:
    """`spacing` is for an array. An image that has its own may only have it repeated."""
    if isinstance(image, _SpacedImage):
        return _from_spaced(image, spacing, name)
    if not has_geometry(image):
        return _from_array(image, spacing, name)
    if isinstance(image, Volume):
        in_memory = InMemoryImage(image, image.with_data)
    else:
        in_memory = _from_simpleitk(image, name) if _is_simpleitk(image) else _from_nibabel(image, name)
    own = in_memory.volume.spacing
    if spacing is not None and not any(_are_alike(spacing, each) for each in (own, own[::-1], own[1:], own[:0:-1])):
        raise ParameterError(
            f"The {name} has a voxel size of its own, but the spacing {spacing!r} was given too. Leave it out, and "
            "give the other arguments by their keywords."
        )
    return in_memory


def on_grid_of(values: Any, image: Any, grid: Header, name: str) -> Volume:
    """An array that goes with `image`, whose grid is `grid`. It has the axis order of that image's own array."""
    array, order = _array_of(values, name), -1 if _is_nibabel(image) else 1
    if array.shape[-1] == 1 < grid.shape[2] and order > 0:
        array = array[..., 0]
    turned, whole = array.T if order < 0 else array, (grid.times, *grid.shape)
    if (1, 1, *turned.shape)[-4:] not in (whole, (1, *grid.shape)):
        shape = (whole[1:] if grid.times == 1 else whole)[::order]
        raise ParameterError(f"The {name} has the shape {array.shape}, but the image has {shape}.")
    volume = Volume.from_array(turned, grid.spacing)
    return Volume(volume.data, replace(grid, times=volume._header.times, storage=volume._header.storage))


def mask_source(mask: Volume, grid: Header, name: str) -> Source:
    """Placed by its position in the patient, as a file's mask is. Its header's warnings say how."""
    header = replace(mask._header, warnings=())
    is_bare = header.shape == grid.shape and np.array_equal(header.affine, np.eye(4))  # as GetImageFromArray leaves it
    if is_bare and isinstance(grid.native, _SpacedImage):
        header = replace(header, affine=grid.affine)
    source = ArraySource(Volume(mask.data, header))
    if is_same_order(source.header, grid):
        return in_axis_order_of(source, grid, name, "the image")
    return mask_on_grid(source, grid, name, is_spacing_given=False)


def memory_source(image: Any, spacing: Sizes | None, rescale: tuple[float, float] | None) -> Source:
    """A command's only scan, in the units that the user has declared. A Volume may have been read in them already."""
    source = ArraySource(as_in_memory_image(image, spacing).volume)
    return source if rescale is None or source.header.rescale else rescaled(source, *checked_rescale(rescale))
