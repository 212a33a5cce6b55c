"""A TIFF's voxel size, place and scaling, from OME's or ImageJ's description or else from its tags."""

from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile

from ctdenoise.errors import SPACING, Message
from ctdenoise.formats.numbering import PLACE_KEY, parse_place
from ctdenoise.formats.tiff.signature import FORMAT_NAME
from ctdenoise.formats.tiff.value_calibration import ValueCalibration, value_calibration
from ctdenoise.formats.units import known_unit
from ctdenoise.image.volume import Header, Matrix, Spacing, Storage, spacing_of, spacing_to_use

_MM_PER_RESOLUTION_UNIT = {2: 25.4, 3: 10.0}
_SCREEN_DPI = (1, 72, 96)  # what programs write when they know no size
_SECONDS_PER_UNIT = {"ms": 1e-3, "msec": 1e-3, "min": 60.0, "h": 3600.0}
_CENTIMETRE = 3
_MOST_ANISOTROPY = 20

TOP_LEFT = 1  # the usual value of the Orientation tag


class Calibration(NamedTuple):
    """Also the header's `native`, from which a TIFF output takes its units and orientation."""

    spacing: tuple[float, ...]  # (z, y, x) in mm; 0 where unknown
    time_step: float = 1.0
    values: ValueCalibration = ValueCalibration()
    unit: str = ""  # of ImageJ's description, where that is what gave the size
    affine: Matrix | None = None
    is_step_implied: bool = False
    orientation: int = TOP_LEFT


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


def _stored_type(page: Any) -> np.dtype[Any]:
    return np.dtype({"?": "u1", "e": "f4"}.get(np.dtype(page.dtype).char, page.dtype)).newbyteorder("=")


def _place(text: str, stated: tuple[float, ...]) -> Matrix | None:
    """None too when another program has changed the voxel size since."""
    affine = parse_place(text)
    return affine if affine is not None and np.allclose(spacing_of(affine), stated, 1e-5, 0) else None


def _from_imagej(page: Any, about: dict[str, Any]) -> Calibration:
    unit = str(about.get("unit", ""))
    units = [known_unit(about.get(key, unit)) or 0.0 for key in ("zunit", "yunit", "unit")]
    if unit == "um" and page.tags.valueof("ResolutionUnit") == _CENTIMETRE:  # ImageJ then goes by the tag
        units[1:] = [_MM_PER_RESOLUTION_UNIT[_CENTIMETRE]] * 2
    # ImageJ leaves out a step of 1. With a single image it never writes one.
    is_step_implied = "spacing" not in about and _number(about.get("images")) > 1
    step = 1.0 if is_step_implied else abs(_number(about.get("spacing")))
    spacing = tuple(np.multiply([step, *_pixel_sizes(page)], units)) if known_unit(unit) else _from_tags(page).spacing
    return Calibration(
        spacing,
        _number(about.get("finterval")) * _SECONDS_PER_UNIT.get(about.get("tunit", ""), 1.0) or 1.0,
        value_calibration(about, _stored_type(page)),
        unit if known_unit(unit) and unit.isascii() else "",
        _place(str(about.get(PLACE_KEY, "")), spacing),
        is_step_implied,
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
    return Calibration(spacing, step or 1.0, affine=_place(place, spacing) if key == PLACE_KEY else None)


def orientation_of(page: Any) -> int:
    value = page.tags.valueof("Orientation", TOP_LEFT)
    return int(value) if value in range(1, 9) else TOP_LEFT


def calibration_of(file: TiffFile) -> Calibration:
    page = file.pages.first
    if page.is_ome:
        found = _from_ome(page, page.description)
    else:
        found = _from_imagej(page, file.imagej_metadata or {}) if file.is_imagej else _from_tags(page)
    return found._replace(orientation=orientation_of(page))


def _warnings(file: TiffFile, found: Calibration) -> list[str]:
    notes = [found.values.warning] if found.values.warning else []
    if file.pages.first.photometric == PHOTOMETRIC.PALETTE and not file.is_imagej:
        notes.append("The TIFF has a colour table, which is not applied: the stored values are used.")
    if found.orientation != TOP_LEFT:
        notes.append(
            f"The TIFF's Orientation tag is {found.orientation}, so some programs show it mirrored or turned. "
            "The voxels are taken as stored, and only TIFF output keeps the tag."
        )
    return notes


def tiff_header(
    file: TiffFile,
    found: Calibration,
    name: object,
    shape: tuple[int, int, int],
    times: int,
    given: Spacing | None,
    notes: list[str],
) -> Header:
    page, affine = file.pages.first, found.affine
    # The resolution tags are fractions of whole numbers, which only come near a size such as 0.7.
    stated = [float(f"{size:.7g}") for size in found.spacing] if affine is None else spacing_of(affine)
    spacing = spacing_to_use(stated, given, shape, name, notes)
    is_step_odd = not 1 / _MOST_ANISOTROPY <= spacing[0] / spacing[2] <= _MOST_ANISOTROPY
    if found.is_step_implied and is_step_odd and shape[0] > 1 and not given:
        notes.append(
            Message(
                f"ImageJ's description has no slice step, which means {spacing[0]:g} mm, but the pixels are "
                f"{spacing[2]:g} mm wide. If the step was never set, give ",
                SPACING,
                ".",
            )
        )
    steps = np.array(spacing) if affine is None else np.divide(spacing, spacing_of(affine))
    return Header(
        shape,
        spacing,
        (np.eye(4) if affine is None else affine) @ np.diag([*steps[::-1], 1.0]),
        Storage(_stored_type(page), found.values.slope, found.values.intercept),
        times,
        FORMAT_NAME,
        time_axis=(found.time_step, 0.0),
        is_inverted=page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample > 1,
        is_placed=affine is not None,
        warnings=(*notes, *_warnings(file, found)),
        native=found,
    )
