"""A TIFF's voxel size and scaling, from OME's or ImageJ's description or else from the resolution tags."""

from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile

from ctdenoise.formats.tiff.identity import FORMAT_NAME
from ctdenoise.formats.units import known_unit
from ctdenoise.image.volume import Header, Matrix, Spacing, Storage, is_usable_affine, settle_spacing, spacing_of

# TIFF has no field for a place in space, so ours is kept under this key of the description.
PLACE_KEY = "ctdenoise_lps_affine"
_MM_PER_RESOLUTION_UNIT = {2: 25.4, 3: 10.0}
_SCREEN_DPI = (1, 72, 96)  # what programs write when they know no size
_SECONDS_PER_UNIT = {"ms": 1e-3, "msec": 1e-3, "min": 60.0, "h": 3600.0}


class TiffOrigin(NamedTuple):
    unit: str  # of ImageJ's description, where that is what gave the size


class Calibration(NamedTuple):
    spacing: tuple[float, ...]  # (z, y, x) in mm; 0 where unknown
    time_step: float = 1.0
    scaling: tuple[float, float] = (1.0, 0.0)
    unit: str = ""
    place: str = ""


def _number(value: Any) -> float:
    with suppress(TypeError, ValueError):
        return float(value) if np.isfinite(float(value)) else 0.0
    return 0.0


def _pixel_sizes(page: Any) -> list[float]:
    """(y, x), in the unit of the resolution tags."""
    pairs = [page.tags.valueof(name, (0, 1)) for name in ("YResolution", "XResolution")]
    return [pair[1] / pair[0] if np.shape(pair) == (2,) and pair[0] else 0.0 for pair in pairs]


def _from_tags(page: Any) -> Calibration:
    unit, sizes = page.tags.valueof("ResolutionUnit", 2), _pixel_sizes(page)
    is_default = unit == 2 and any(abs(sizes[1] * dpi - 1) < 1e-3 for dpi in _SCREEN_DPI)
    return Calibration((0.0, *(0.0 if is_default else size * _MM_PER_RESOLUTION_UNIT.get(unit, 0) for size in sizes)))


def _from_imagej(page: Any, about: dict[str, Any]) -> Calibration:
    unit = str(about.get("unit", ""))
    sizes = _number(about.get("spacing")), *_pixel_sizes(page)
    units = [known_unit(about.get(key, unit)) or 0.0 for key in ("zunit", "yunit", "unit")]
    is_linear = about.get("cf") == 0 and _number(about.get("c1")) != 0
    return Calibration(
        tuple(np.multiply(sizes, units)) if known_unit(unit) else _from_tags(page).spacing,
        _number(about.get("finterval")) * _SECONDS_PER_UNIT.get(about.get("tunit", ""), 1.0) or 1.0,
        (_number(about["c1"]), _number(about.get("c0"))) if is_linear else (1.0, 0.0),
        unit if known_unit(unit) and unit.isascii() else "",
        str(about.get(PLACE_KEY, "")),
    )


def _from_ome(page: Any, text: str) -> Calibration:
    root = ElementTree.fromstring(text)
    pixels = next((found.attrib for found in root.iterfind(".//{*}Pixels")), {})
    sizes = [
        _number(pixels.get(f"PhysicalSize{axis}")) * (known_unit(pixels.get(f"PhysicalSize{axis}Unit", "um")) or 0.0)
        for axis in "ZYX"
    ]
    step = _number(pixels.get("TimeIncrement")) * _SECONDS_PER_UNIT.get(pixels.get("TimeIncrementUnit", ""), 1.0)
    key, _, place = root.findtext(".//{*}Description", "").partition("=")
    spacing = tuple(size or other for size, other in zip(sizes, _from_tags(page).spacing, strict=True))
    return Calibration(spacing, step or 1.0, place=place if key == PLACE_KEY else "")


def _calibration(file: TiffFile) -> Calibration:
    page = file.pages.first
    if page.is_ome:
        return _from_ome(page, page.description)
    return _from_imagej(page, file.imagej_metadata or {}) if file.is_imagej else _from_tags(page)


def place_text(affine: Matrix) -> str:
    return " ".join(f"{value + 0:.17g}" for value in affine[:3].ravel())


def _place(text: str, stated: tuple[float, ...]) -> Matrix | None:
    """None too when another program has changed the voxel size since."""
    with suppress(ValueError):
        affine = np.vstack([np.array(text.split(), float).reshape(3, 4), [0, 0, 0, 1]])
        if is_usable_affine(affine) and np.allclose(spacing_of(affine), stated, 1e-5, 0):
            return affine
    return None


def tiff_header(
    file: TiffFile, name: object, shape: tuple[int, int, int], times: int, given: Spacing | None, notes: list[str]
) -> Header:
    page, found = file.pages.first, _calibration(file)
    affine = _place(found.place, found.spacing)
    # The resolution tags are fractions of whole numbers, which only come near a size such as 0.7.
    stated = [float(f"{size:.7g}") for size in found.spacing] if affine is None else spacing_of(affine)
    spacing = settle_spacing(stated, given, shape, name, notes)
    if page.photometric == PHOTOMETRIC.PALETTE and not file.is_imagej:
        notes.append("The TIFF has a colour table, which is not applied: the stored values are used.")
    dtype = np.dtype({"?": "u1", "e": "f4"}.get(np.dtype(page.dtype).char, page.dtype)).newbyteorder("=")
    steps = np.array(spacing) if affine is None else np.divide(spacing, spacing_of(affine))
    return Header(
        shape,
        spacing,
        (np.eye(4) if affine is None else affine) @ np.diag([*steps[::-1], 1.0]),
        Storage(dtype, *found.scaling),
        times,
        FORMAT_NAME,
        time_axis=(found.time_step, 0.0),
        is_inverted=page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample > 1,
        is_placed=affine is not None,
        warnings=tuple(notes),
        native=TiffOrigin(found.unit),
    )
