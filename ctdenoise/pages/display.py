"""From values to grey levels: windows, and what the user chose to see."""

import math
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ctdenoise.errors import MessageOption, ParameterError, Placeholder
from ctdenoise.image.orientation import views_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.pages.presets import CT_WINDOWS

# A name, "LEVEL,WIDTH", or the two numbers.
Window = str | tuple[float, float]

_POOL = 4
_LEAST_LUNG = 0.08  # of the body's area


def checked_window(window: Window) -> tuple[float, float]:
    """(level, width)."""
    if isinstance(window, str) and window.lower() in CT_WINDOWS:
        return CT_WINDOWS[window.lower()]
    try:
        level, width = map(float, window.split(",") if isinstance(window, str) else window)
    except (TypeError, ValueError):
        level = width = math.nan
    if not (math.isfinite(level) and 0 < width < math.inf):
        raise ParameterError(
            f"The window is {window!r}. Give LEVEL,WIDTH with a width above 0, or one of {', '.join(CT_WINDOWS)}."
        )
    return level, width


class DisplayOptions(NamedTuple):
    """What the user chose for a preview or a page."""

    window: tuple[float, float] | None = None
    is_in_hu: bool = False  # the window was given by name
    slice: int | None = None  # of the first view, counted from 1
    all_slices: bool = False

    @staticmethod
    def of(
        window: Window | None, slice: int | None, all_slices: bool, has_page: bool, has_picture: bool = False
    ) -> "DisplayOptions":
        if all_slices and not has_page:
            raise ParameterError(
                MessageOption("all_slices"),
                " is for the page. Add ",
                MessageOption("html", Placeholder("FILE", "path")),
                ", or leave it out.",
            )
        if (window is not None or slice is not None) and not (has_page or has_picture):
            raise ParameterError(
                MessageOption("window"),
                " and ",
                MessageOption("slice"),
                " are for pictures. Ask for one, as with ",
                MessageOption("html"),
                ", or leave them out.",
            )
        if slice is not None and not isinstance(slice, Integral):
            raise ParameterError(MessageOption("slice"), f" is {slice!r}. Give a whole number from 1 up.")
        is_named = isinstance(window, str) and window.lower() in CT_WINDOWS
        return DisplayOptions(None if window is None else checked_window(window), is_named, slice, all_slices)

    def initial_planes(self, source: Source) -> dict[str, int]:
        """For each view, the plane to show first. This checks that the choices suit the image."""
        if self.is_in_hu and source.hu_offset is None:
            raise ParameterError(
                "A named ",
                MessageOption("window"),
                " is in HU, but this image is not known to be CT. Give LEVEL,WIDTH, or ",
                MessageOption("rescale"),
                ".",
            )
        counts = {name: source.header.shape[view.order[0]] for name, view in views_of(source.header).items()}
        first, middles = next(iter(counts)), {name: count // 2 for name, count in counts.items()}
        if self.slice is None:
            return middles
        if not 1 <= self.slice <= counts[first]:
            raise ParameterError(
                MessageOption("slice"), f" is {self.slice}, but the {first} slices go from 1 to {counts[first]}."
            )
        return middles | {first: self.slice - 1}


def has_lungs(plane: Array) -> bool:
    """Whether an axial plane in HU goes through the lungs: much lung lies between the body's walls."""
    rows, width = (size // _POOL * _POOL for size in plane.shape)
    means = plane[:rows, :width].reshape(rows // _POOL, _POOL, width // _POOL, _POOL).mean(axis=(1, 3))
    # Only what is thick, which leaves out the shells of the table.
    is_tissue = np.all([np.roll(means, k, 0) > -300 for k in range(max(1, len(means) // 40))], axis=0)
    is_inside = np.ones_like(is_tissue)
    for axis in (0, 1):
        is_inside &= (np.cumsum(is_tissue, axis) > 0) & np.flip(np.cumsum(np.flip(is_tissue, axis), axis) > 0, axis)
    return bool(np.count_nonzero(is_inside & (means > -950) & (means < -500)) > _LEAST_LUNG * is_inside.sum())


def window_for(values: Array, is_ct: bool) -> tuple[float, float]:
    """(level, width)."""
    known = values[np.isfinite(values)]
    if is_ct or not known.size:
        return CT_WINDOWS["mediastinum"]
    low, high = np.percentile(known, [0.5, 99.5])
    return float(low + high) / 2, float(high - low) or 1.0


def to_grey(values: Array, level: float, width: float, is_inverted: bool = False) -> Array:
    grey = np.rint(np.clip(np.nan_to_num((values - level) / width + 0.5), 0, 1) * 255).astype(np.uint8)
    return 255 - grey if is_inverted else grey
