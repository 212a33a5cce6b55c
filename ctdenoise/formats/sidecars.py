"""The files that converters such as dcm2niix put beside a NIfTI image, and that BIDS expects there."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

from ctdenoise.errors import InputError
from ctdenoise.formats.file_names import report_beside, stem_of
from ctdenoise.formats.format import suffix_among
from ctdenoise.formats.nifti import Nifti
from ctdenoise.formats.scan_facts import ScanFacts, contrast_given, safe_description

SIDECAR_SUFFIXES = (".json", ".bval", ".bvec")
_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+){0,11}_[A-Za-z0-9]+")


def sidecar_path(image: Path, suffix: str) -> Path:
    return image.with_name(stem_of(image) + suffix)


def _inherited(image: Path) -> Iterator[Path]:
    """Where BIDS lets a sidecar of this image lie, without its extension, and the most general first.

    That is any folder from the data set's top down to the image's, under the image's suffix with some of its entities.
    """
    image = Path(os.path.abspath(image))
    if not _BIDS_NAME.fullmatch(stem_of(image)):
        return
    *entities, suffix = stem_of(image).split("_")
    names = [folder.name for folder in image.parents[:3]]  # the subject's may hold a session's, and that the type's
    depth = names.index(entities[0]) + 2 if entities[0] in names else 1
    for folder in image.parents[:depth][::-1]:
        for count in range(len(entities) + 1):
            yield from (folder / "_".join([*some, suffix]) for some in combinations(entities, count))


def _json_object(path: Path) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(fields := json.loads(path.read_bytes()), dict):
            return fields
    raise InputError(f"The sidecar {path} is not a valid JSON object, so it cannot be joined with the others. Mend it.")


def sidecar_content(image: Path, suffix: str) -> bytes | None:
    """The most specific file that applies to the image. In JSON, it also gets the fields of the more general ones."""
    if not suffix_among(image, Nifti.suffixes):
        return None
    places = [Path(f"{stem}{suffix}") for stem in _inherited(image)] or [sidecar_path(image, suffix)]
    if not (found := [path for path in places if path.is_file()]):
        return None
    if suffix != ".json" or len(found) == 1:
        return found[-1].read_bytes()
    fields = {key: value for path in found for key, value in _json_object(path).items()}
    return json.dumps(fields, indent=2).encode() + b"\n"


def _fields(image: Path) -> dict[str, Any]:
    try:
        fields = json.loads(sidecar_content(image, ".json") or b"")
    except (InputError, OSError, ValueError, RecursionError):
        return {}
    return fields if isinstance(fields, dict) else {}


def _positive(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < 1e12 else None


def stated_thickness(image: Path) -> float | None:
    """By the report of the conversion that made the image, or else by its sidecar."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        report = json.loads(report_beside(image).read_bytes())
        change = report["conversion"]["thickness"]
        is_converted = change["outcome"] == "converted"
        if Path(report["output"]["path"]).name == image.name and (
            is_converted or change["origin"] in ("given", "stated")
        ):
            return _positive(change["target_mm" if is_converted else "mm"])
    return _positive(_fields(image).get("SliceThickness"))


def restated_sidecar(content: bytes, thickness: float | None, kernel: str | None) -> bytes:
    """For a scan that was converted."""
    new = {key: value for key, value in (("SliceThickness", thickness), ("ConvolutionKernel", kernel)) if value}
    with suppress(ValueError, TypeError, RecursionError):
        return json.dumps(json.loads(content) | new, indent=2).encode() + b"\n" if new else content
    return content


def with_sidecar_facts(facts: ScanFacts, image: Path) -> ScanFacts:
    """NIfTI's own header says nothing of how a scan was made."""
    if not (fields := _fields(image)):
        return facts

    def text(key: str) -> str:
        value = fields.get(key, "")
        return "\\".join(map(str, value)) if isinstance(value, list) else str(value or "")

    return facts._replace(
        modality=text("Modality"),
        description=safe_description(text),
        maker=text("Manufacturer"),
        model=text("ManufacturersModelName"),
        contrast=contrast_given(text("ContrastBolusAgent")),
        kernel=text("ConvolutionKernel"),
        kvp=_positive(fields.get("KVP")),
        mas=_positive(fields.get("XRayExposure")),
        derived=text("ImageType").upper().startswith("DERIVED"),
        names=frozenset({text("SeriesNumber")} - {""}),
    )
