"""The files that converters such as dcm2niix put beside a NIfTI image, and that BIDS expects there."""

import json
from pathlib import Path
from typing import Any

from ctdenoise.formats.file_names import stem_of
from ctdenoise.formats.format import suffix_among
from ctdenoise.formats.nifti import Nifti
from ctdenoise.formats.scan_facts import ScanFacts, safe_description

SIDECAR_SUFFIXES = (".json", ".bval", ".bvec")


def sidecar_path(image: Path, suffix: str) -> Path:
    return image.with_name(stem_of(image) + suffix)


def sidecars_of(image: Path) -> dict[str, Path]:
    """Those that exist, by suffix."""
    suffixes = SIDECAR_SUFFIXES if suffix_among(image, Nifti.suffixes) else ()
    return {suffix: path for suffix in suffixes if (path := sidecar_path(image, suffix)).is_file()}


def _fields(image: Path) -> dict[str, Any]:
    try:
        fields = json.loads(sidecars_of(image)[".json"].read_bytes())
    except (KeyError, OSError, ValueError, RecursionError):
        return {}
    return fields if isinstance(fields, dict) else {}


def with_sidecar_facts(facts: ScanFacts, image: Path) -> ScanFacts:
    """NIfTI's own header says nothing of how a scan was made."""
    if not (fields := _fields(image)):
        return facts

    def text(key: str) -> str:
        value = fields.get(key, "")
        return "\\".join(map(str, value)) if isinstance(value, list) else str(value or "")

    def number(key: str) -> float | None:
        value = fields.get(key)
        return float(value) if isinstance(value, int | float) and 0 < value < 1e12 else None

    return facts._replace(
        modality=text("Modality"),
        description=safe_description(text),
        maker=text("Manufacturer"),
        kernel=text("ConvolutionKernel"),
        kvp=number("KVP"),
        mas=number("XRayExposure"),
        thickness_mm=number("SliceThickness"),
        derived=text("ImageType").upper().startswith("DERIVED"),
        names=frozenset({text("SeriesNumber")} - {""}),
    )
