"""The names of a label image's values: from a table in its NIfTI header, as TotalSegmentator writes, or from a file."""

import html
import re
from pathlib import Path

from ctdenoise.errors import InputError
from ctdenoise.formats.csv_table import Columns, CsvTable, read_text
from ctdenoise.formats.nifti import NiftiOrigin
from ctdenoise.image.volume import Header
from ctdenoise.system.paths import PathLike

_ENTRY = re.compile(rb'<Label\s[^<>]*?Key="(\d{1,9})"[^<>]*(?<!/)>((?:<!\[CDATA\[.*?\]\]>|[^<])*)', re.DOTALL)
_VERBATIM = re.compile(r"<!\[CDATA\[(.*?)\]\]>", re.DOTALL)
# A number, a name, and red, green, blue and opacity.
_COLOUR_LINE = re.compile(r"(\d+)\s+(\S.*?)(?:\s+[\d.]+){4}")
_COLUMNS = Columns(
    ("label",),
    ("name",),
    dict.fromkeys(("labelvalue", "label_value", "label_id", "value", "id", "index", "number"), "label")
    | dict.fromkeys(("label_name", "labelname"), "name"),
)


def _text_of(content: bytes) -> str:
    pieces = _VERBATIM.split(content.decode(errors="replace"))
    return "".join(piece if k % 2 else html.unescape(piece) for k, piece in enumerate(pieces)).strip()


def label_names(header: Header) -> dict[int, str]:
    entries = _ENTRY.findall(header.native.extensions) if isinstance(header.native, NiftiOrigin) else []
    return {int(key): _text_of(content) for key, content in entries}


def _entries(path: Path, text: str) -> list[tuple[int, str, str]]:
    """The row, the label and the name of each."""
    lines = {k: line for k, line in enumerate(map(str.strip, text.splitlines()), 1) if line and line[0] != "#"}
    first = next(iter(lines.values()), "")
    if _COLOUR_LINE.fullmatch(first):
        found = {k: _COLOUR_LINE.fullmatch(line) for k, line in lines.items()}
        if wrong := [k for k, entry in found.items() if not entry]:
            raise InputError(f"{path}, row {wrong[0]}: a colour table needs a number, a name and four colour values.")
        return [(k, entry[1], entry[2].strip("'\"")) for k, entry in found.items() if entry]
    bare = re.match(r'"?\d+"?\s*([\t;,|])', first)  # a table with no header
    rows = CsvTable(path, f"label{bare[1]}name\n{text}" if bare else text, _COLUMNS)
    return [(number - bool(bare), cells["label"], cells.get("name", "")) for number, cells, _ in rows]


def read_label_names(file: PathLike, notes: list[str]) -> dict[int, str]:
    """From a CSV file, or a colour table of 3D Slicer."""
    path, names = Path(file), dict[int, str]()
    for number, label, name in _entries(path, read_text(path, notes)):
        if not re.fullmatch(r"\d{1,10}([.,]0)?", label):
            raise InputError(f"{path}, row {number}: the label is {label!r}. Give its whole number.")
        if names.setdefault(value := int(re.split("[.,]", label)[0]), name) != name:
            raise InputError(f"{path}, row {number}: the label {value} is named {names[value]!r} already. Remove one.")
    if not any(names.values()):
        raise InputError(f"{path} names no label. Give a CSV file with the columns label and name, or a colour table.")
    return {value: name for value, name in names.items() if name}
