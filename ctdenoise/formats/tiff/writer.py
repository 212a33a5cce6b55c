"""Write TIFF a plane at a time, uncompressed, with the voxel size as ImageJ or OME expects it."""

from typing import Any

import tifffile

from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.formats.format import WriteTarget, suffix_among
from ctdenoise.formats.numbering import PLACE_KEY, place_text
from ctdenoise.formats.tiff.calibration import TOP_LEFT, Calibration
from ctdenoise.formats.tiff.signature import OME_SUFFIXES, SOFTWARE
from ctdenoise.formats.tiff.value_calibration import calibration_keys
from ctdenoise.formats.units import known_unit
from ctdenoise.image.volume import Array, Header, Matrix

_MOST_CLASSIC_BYTES = 2**32 - 2**25
_PAGE_BYTES = 512
_ORIENTATION_TAG = 274


def _source_calibration(header: Header) -> Calibration:
    return header.native if isinstance(header.native, Calibration) else Calibration(header.spacing)


def _unit(header: Header) -> tuple[str, float]:
    """The source's own; else cm, the one unit that ImageJ's description and the resolution tags have in common."""
    name = _source_calibration(header).unit or "cm"
    return name, known_unit(name) or 1.0


def _tags(header: Header, is_ome: bool = False) -> dict[str, Any]:
    name, unit = ("cm", 10.0) if is_ome else _unit(header)
    orientation = _source_calibration(header).orientation
    return {
        "resolution": (unit / header.spacing[2], unit / header.spacing[1]),
        "resolutionunit": {"cm": "CENTIMETER", "inch": "INCH"}.get(name, "NONE"),
        "photometric": "miniswhite" if header.is_inverted else "minisblack",
        "software": SOFTWARE,
        "metadata": None,
        "extratags": [] if orientation == TOP_LEFT else [(_ORIENTATION_TAG, "H", 1, orientation, False)],
    }


def _imagej(target: WriteTarget, times: int, depth: int, affine: Matrix) -> str:
    header = target.source.header
    is_stored_alike = target.storage.dtype == header.storage.dtype and not target.is_difference
    name, unit = _unit(header)
    about: dict[str, Any] = {"unit": name, "spacing": header.spacing[0] / unit}
    about |= {"finterval": header.time_axis[0]} if times > 1 else {}
    about |= calibration_keys(_source_calibration(header).values, target.storage, is_stored_alike)
    about |= {PLACE_KEY: place_text(affine)} if header.is_placed else {}
    return tifffile.imagej_description((times, depth, *header.shape[1:]), "TZYX", **about)


def _ome(target: WriteTarget) -> bytes:
    header, xml = target.source.header, tifffile.OmeXml()
    if target.storage.scaling(0) != (1, 0):
        raise ParameterError(
            "OME-TIFF cannot hold this image's scaling. Give ",
            MessageOption("dtype"),
            ", or end the name with plain .tif.",
        )
    about: dict[str, Any] = {
        f"PhysicalSize{axis}": 1000 * size for axis, size in zip("ZYX", header.spacing, strict=True)
    }
    about |= {"TimeIncrement": header.time_axis[0]} if header.times > 1 else {}
    about |= {"Description": f"{PLACE_KEY}={place_text(header.affine)}"} if header.is_placed else {}
    stored = (target.source.planes, 1, 1, *header.shape[1:], 1)
    xml.addimage(target.storage.dtype, (header.times, *header.shape), stored, axes="TZYX", **about)
    return xml.tostring(declaration=True).encode()


class StackWriter:
    def __init__(self, target: WriteTarget) -> None:
        header, is_ome = target.source.header, bool(suffix_among(target.name, OME_SUFFIXES))
        size = target.source.planes * (header.shape[1] * header.shape[2] * target.storage.dtype.itemsize + _PAGE_BYTES)
        self._tags = _tags(header, is_ome)
        self._description = _ome(target) if is_ome else _imagej(target, header.times, header.shape[0], header.affine)
        self._file = tifffile.TiffWriter(target.create(), bigtiff=size > _MOST_CLASSIC_BYTES, ome=False)

    def add(self, planes: Array) -> None:
        for plane in planes:
            self._file.write(plane, contiguous=True, description=self._description, **self._tags)

    def finish(self) -> None:
        self._file.close()


class SliceWriter:
    def __init__(self, target: WriteTarget) -> None:
        self._target, self._done = target, 0
        self._digits = max(5, len(str(target.source.planes)))
        target.staged[0].mkdir(exist_ok=True)

    def add(self, planes: Array) -> None:
        header = self._target.source.header
        for plane in planes:
            affine = header.affine.copy()
            affine[:3, 3] += self._done * affine[:3, 2]
            self._done += 1
            path = self._target.staged[0] / f"{self._done:0{self._digits}d}.tif"
            tifffile.imwrite(path, plane, description=_imagej(self._target, 1, 1, affine), **_tags(header))

    def finish(self) -> None:
        """Each file is complete when `add` returns."""
