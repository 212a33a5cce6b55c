"""What the headers say about a scan, apart from its place and its pixels."""

import re
from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset

from ctdenoise.formats.dicom.files import Frame, optional_value, values_of
from ctdenoise.image.volume import Matrix

# Defined terms of RescaleType. "US" is left out, since scanners give it to values in HU too.
_OTHER_UNITS = ("MGML", "Z_EFF", "ED", "EDW", "PCT", "OD")
# The code is [hnsf'U]. Scanners drop its brackets and curl its apostrophe, which a wrong character set then garbles.
_HOUNSFIELD = re.compile(r".*hnsf.{0,4}u\]?|\[?hu\]?|hounsfield( units?)?", re.IGNORECASE)
VALUE_MAPPING = "RealWorldValueMappingSequence"


def first_positive(frame: Frame, *keywords: str) -> float:
    """The first of these elements that is set; 0 for none."""
    try:
        value = float(next(filter(None, map(frame.get, keywords)), 0))
    except (TypeError, ValueError):
        return 0.0
    return value if 0 < value < 1e12 else 0.0


def element_text(frame: Frame, keyword: str) -> str:
    return "\\".join(map(str, values_of(frame.get(keyword))))


def tube_mas(frames: Sequence[Frame]) -> Matrix | None:
    exposure = np.array([first_positive(frame, "Exposure", "ExposureInmAs") for frame in frames])
    current = np.array([first_positive(frame, "XRayTubeCurrent", "XRayTubeCurrentInmA") for frame in frames])
    if exposure.all():
        # Some scanners log one exposure for the series and modulate only the current.
        return exposure * current / current.mean() if current.all() and not np.ptp(exposure) else exposure
    product = current * [first_positive(frame, "ExposureTime", "ExposureTimeInms") / 1000 for frame in frames]
    return product if product.all() else None


def value_mappings(frame: Frame) -> list[Dataset]:
    """Each says how stored values become a quantity with a unit."""
    found: list[object] = next(
        (items for holder in frame.datasets if (items := optional_value(holder, VALUE_MAPPING))), []
    )
    return [item for item in found if isinstance(item, Dataset)]


def mapping_slope_intercept(mapping: Dataset) -> tuple[float, float] | None:
    """The slope and intercept of a mapping that is not a table."""
    slope, intercept = (optional_value(mapping, f"RealWorldValue{key}") for key in ("Slope", "Intercept"))
    return (slope, intercept) if isinstance(slope, float) and isinstance(intercept, float) else None


def _unit(mapping: Dataset) -> str:
    codes = optional_value(mapping, "MeasurementUnitsCodeSequence")
    return str(
        (codes and (optional_value(codes[0], "CodeValue") or optional_value(codes[0], "LongCodeValue")))
        or "unnamed units"
    )


def _is_hounsfield(mapping: Dataset) -> bool:
    """By the unit's code or by its name."""
    codes = optional_value(mapping, "MeasurementUnitsCodeSequence")
    names = _unit(mapping), str(codes and optional_value(codes[0], "CodeMeaning"))
    return any(_HOUNSFIELD.fullmatch(name.strip()) for name in names)


def other_unit(frame: Frame, scaling: tuple[float, float], notes: list[str]) -> str:
    """The unit of values that are not HU, where the header names one."""
    if tables := optional_value(frame.file.dataset, "ModalityLUTSequence"):
        unit = optional_value(tables[0], "ModalityLUTType") or "unnamed units"
        notes.append(
            "The modality lookup table is not applied: the stored values are filtered, and not taken for HU. "
            f"Only DICOM output keeps the table, which gives {unit}."
        )
        return "stored values"
    mappings = value_mappings(frame)
    if not mappings or any(map(_is_hounsfield, mappings)):
        return unit if (unit := element_text(frame, "RescaleType").strip()) in _OTHER_UNITS else ""
    unit, line = _unit(mappings[0]), mapping_slope_intercept(mappings[0])
    if line and np.allclose(line, scaling, 1e-5):
        if frame.file.text("Modality") == "CT":
            notes.append(f"The values are in {unit}, not HU. Only DICOM output records that unit.")
        return unit
    slope = line[0] / scaling[0] if line else 0.0
    rule = f" ({unit} = value × {slope:g} + {line[1] - slope * scaling[1]:g})" if line else ""
    notes.append(
        f"The real-world value mapping to {unit} is not applied{rule}, and the values are not taken for HU. "
        "Only DICOM output keeps the mapping."
    )
    return "stored values" if scaling == (1, 0) else "rescaled values"


def embedded_overlays(dataset: Dataset) -> list[int]:
    """The groups of overlays that have no data of their own, since it lies in the pixels' unused bits."""
    tags = dataset.keys()
    return [
        group for group in range(0x6000, 0x6020, 2) if group << 16 | 0x0100 in tags and group << 16 | 0x3000 not in tags
    ]
