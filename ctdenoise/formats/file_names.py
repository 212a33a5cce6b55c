"""What a path's name says."""

import json
import os
import re
from pathlib import Path

from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.formats.format import Format, suffix_among
from ctdenoise.formats.registry import ALL_FORMATS, DEFAULT_FORMAT, STREAM_FORMAT, WRITABLE_FORMATS
from ctdenoise.formats.unsupported import unsupported_by_name
from ctdenoise.system.paths import STREAM

FORMATS = tuple(WRITABLE_FORMATS)
DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
REPORT_SUFFIX = ".ctdenoise.json"
_BY_SUFFIX = {suffix: format for format in ALL_FORMATS for suffix in format.suffixes}
_ONLY_READ = {suffix: format for format in ALL_FORMATS for suffix in format.read_suffixes}


def image_suffix(path: Path) -> str:
    """Of a format that is written, in lower case; empty for a folder of slices."""
    return suffix_among(path, _BY_SUFFIX)


def format_of_suffix(path: Path) -> Format | None:
    return _BY_SUFFIX.get(image_suffix(path)) or _ONLY_READ.get(suffix_among(path, _ONLY_READ))


def stem_of(path: Path) -> str:
    name = Path(os.path.abspath(path)).name
    return name[: len(name) - len(image_suffix(path))]


def input_stem(path: Path) -> str:
    """Also without a suffix that is only read."""
    suffix = "" if path.is_dir() else suffix_among(path, _ONLY_READ)
    return path.name[: -len(suffix)] if suffix else stem_of(path)


def _misspellings(word: str) -> set[str]:
    """The word with a letter lost, doubled or swapped with the next."""
    places = range(len(word))
    lost = {word[:k] + word[k + 1 :] for k in places if len(word) > 3}
    doubled = {word[: k + 1] + word[k:] for k in places}
    return lost | doubled | {word[:k] + word[k : k + 2][::-1] + word[k + 2 :] for k in places}


def is_misleading(path: Path) -> bool:
    """Whether a name that is no suffix of ours still looks like that of an image file."""
    name = path.name.lower()
    words = {suffix.split(".")[1] for suffix in _BY_SUFFIX if suffix.count(".") == 1}
    near = {"gz", "ni", *FORMATS, *(slip for word in words for slip in _misspellings(word))} - {DEFAULT_FORMAT.name}
    has_tail = re.search(rf"\.({'|'.join(words)})([._,-]?[a-z]{{0,3}}|\.gz.{{1,2}})\s*$", name)
    # A folder may well be named for the slices in it.
    is_only_read = suffix_among(path, _ONLY_READ) not in ("", *DEFAULT_FORMAT.slice_suffixes)
    return bool(has_tail or is_only_read or unsupported_by_name(path) or path.suffix[1:].lower() in near)


def output_format(path: Path, requested: str | None) -> str:
    implied = STREAM_FORMAT if str(path) == STREAM else _BY_SUFFIX.get(image_suffix(path))
    if requested not in (None, *FORMATS):
        raise ParameterError(f"The format is {requested!r}. Choose from {', '.join(FORMATS)}.")
    if requested == DEFAULT_FORMAT.name and implied and implied.is_picture:
        return requested  # a folder of that name
    if requested and implied and requested != implied.name:
        raise ParameterError(
            MessageOption("format"), f" is {requested}, but the name {path} means {implied.name}. Change one of them."
        )
    if not implied and requested != DEFAULT_FORMAT.name and is_misleading(path):
        raise ParameterError(
            f"{path} ends in {path.suffix}, which is not a format that is written. End it with one of "
            f"{' '.join(_BY_SUFFIX)}, or give ",
            MessageOption("format", DEFAULT_FORMAT.name),
            f" for a {DEFAULT_FORMAT.title} folder of that name.",
        )
    return requested or (implied or DEFAULT_FORMAT).name


def data_files(output: Path) -> list[Path]:
    format = _BY_SUFFIX.get(image_suffix(output))
    return format.data_files(output) if format else []


def folder_title(path: Path, format: str) -> str:
    """What an output is, if it is a folder; otherwise empty."""
    return (
        f"{WRITABLE_FORMATS[format].title} folder"
        if WRITABLE_FORMATS[format].has_folders and not image_suffix(path)
        else ""
    )


def reported_image(report: Path) -> Path | None:
    """The image that a report describes, if it were beside it."""
    try:
        path = Path(json.loads(report.read_bytes())["output"]["path"])
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return report.parent / path.name if path.name else None


def _whole_name(image: Path) -> Path:
    return image if image.name not in ("", "..") else Path(os.path.abspath(image))


def unambiguous_report_path(image: Path) -> Path:
    """The report's name when another image has the same stem."""
    image = _whole_name(image)
    return image.with_name(image.name + ("" if image_suffix(image) else ".folder") + REPORT_SUFFIX)


def report_beside(image: Path) -> Path:
    """Of images that differ only in suffix, the first one's report is named for the stem."""
    image = _whole_name(image)
    shared, own = image.with_name(stem_of(image) + REPORT_SUFFIX), unambiguous_report_path(image)
    other = reported_image(shared)
    if other == image:
        return shared
    is_taken = other is not None and stem_of(other) == stem_of(image) and other.exists()
    return own if is_taken or reported_image(own) == image else shared
