"""Read a CSV manifest as people and spreadsheets save it."""

import codecs
import csv
import difflib
import io
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from ctdenoise.engine.request import GENERAL_PARAMETERS
from ctdenoise.engine.target_noise_option import COMMON_TARGET
from ctdenoise.errors import InputError
from ctdenoise.methods.registry import PARAMETERS
from ctdenoise.methods.weights import ALL_SHIPPED
from ctdenoise.workflows.inputs import ReadKeywords
from ctdenoise.workflows.scans.conditions import YES_OR_NO

_DECLARED = {parameter.name: parameter for parameter in (*GENERAL_PARAMETERS, *PARAMETERS.values())}
PATH_COLUMNS = (
    *("input", "mask", "reference", "like", "labels"),
    *(name for name, parameter in _DECLARED.items() if getattr(parameter, "is_path", False)),
)
_NUMBER_COLUMNS = tuple(
    name for name, parameter in _DECLARED.items() if parameter.kind in (int, float) and not parameter.choices
)
_FLAG_COLUMNS = tuple(name for name, parameter in _DECLARED.items() if parameter.kind is bool)
_WORD_COLUMNS = ("method", "format", "dtype", *(name for name, parameter in _DECLARED.items() if parameter.choices))
_COLUMNS = tuple(
    dict.fromkeys((*PATH_COLUMNS, *_DECLARED, *_WORD_COLUMNS, *ReadKeywords.__annotations__, "output", "max_memory"))
)
_OTHER_NAMES = {"path": "input", "file": "input"}
_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)


class ManifestRow(NamedTuple):
    number: int  # as a spreadsheet shows it
    values: dict[str, Any]


def is_file(column: str, value: object) -> bool:
    return column in PATH_COLUMNS and not (column == "weights" and value in ALL_SHIPPED)


def _decode(data: bytes, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1] == 0 else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        notes.append(
            "The manifest is not UTF-8, so it was read as Windows-1252. If a path is not found, save it as UTF-8."
        )
        text = data.decode("cp1252", "replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _column(cell: str) -> str:
    name = re.sub(r"[\s_-]+", "_", cell.strip().strip("-").lower())
    return _OTHER_NAMES.get(name, name)


def _table(text: str, path: Path) -> tuple[list[list[str]], int, str]:
    """The rows, the header's index, and the delimiter that makes the widest header."""
    found = []
    for delimiter in "\t;,|":
        try:
            rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        headers = [
            (sum(_column(cell) in _COLUMNS for cell in row), -k)
            for k, row in enumerate(rows[:50])
            if "input" in map(_column, row)
        ]
        if headers:
            found.append((max(headers), rows, delimiter))
    if not found:
        raise InputError(f"{path} has no header row with a column named input. Add one, and save it as CSV.")
    (_, first), rows, delimiter = max(found, key=lambda each: each[0])
    return rows, -first, delimiter


def _number(cell: str, delimiter: str) -> float:
    mark = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", cell)
    # Semicolons go with decimal commas, and commas with decimal points; the other mark may group thousands.
    if mark and mark[1] != ("," if delimiter == ";" else "."):
        raise ValueError(
            f"{cell!r} could be a fraction or thousands. Write it without that mark, or add a fourth decimal"
        )
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise ValueError(f"{cell!r} is not a number") from None


def _parts(cell: str) -> list[str]:
    """Commas divide a cell only when nothing else does, since they may be decimal commas."""
    return re.split(r"\s*[x×;]\s*|,?\s+", cell) if re.search(r"[x×;\s]", cell) else cell.split(",")


def _value(column: str, cell: str, folder: Path, delimiter: str) -> Any:
    if "\n" in cell or "\r" in cell or "\0" in cell:
        raise ValueError("the cell runs over several lines. Look for a quotation mark that is not closed")
    if column == "target_noise" and cell.lower() == COMMON_TARGET:
        return COMMON_TARGET
    if is_file(column, cell) or (column == "target_noise" and not re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell)):
        path = folder / os.path.expanduser(cell)
        return str(path if os.path.exists(path) else folder / cell.replace("\\", "/"))
    if column == "spacing":
        if len(parts := _parts(cell)) not in (2, 3):
            raise ValueError(f"{cell!r} is not three sizes. Write them as 0.7 x 0.7 x 1")
        return [_number(part, delimiter) for part in parts][::-1]
    if column == "rescale":
        if len(parts := _parts(cell)) != 2:
            raise ValueError(f"{cell!r} is not a slope and an intercept. Write them as 1 -1024")
        return [_number(part, delimiter) for part in parts]
    if column in _FLAG_COLUMNS:
        if cell.lower() not in YES_OR_NO:
            raise ValueError(f"{cell!r} is not yes or no. Write one of {', '.join(YES_OR_NO)}")
        return YES_OR_NO[cell.lower()]
    return _number(cell, delimiter) if column in _NUMBER_COLUMNS else cell.lower() if column in _WORD_COLUMNS else cell


def _check_header(columns: list[str], where: str, notes: list[str]) -> None:
    for name in filter(None, columns):
        if name in _COLUMNS and columns.count(name) > 1:
            raise InputError(f"{where}: there are two columns for {name}. Remove one.")
        if name not in _COLUMNS:
            if meant := difflib.get_close_matches(name, _COLUMNS, 1, 0.8):
                raise InputError(f"{where}: the column {name!r} is not an option. Rename it {meant[0]}, or remove it.")
            notes.append(f"The manifest's column {name!r} is not an option, and is ignored.")


def read_manifest(path: Path, notes: list[str]) -> list[ManifestRow]:
    """Relative paths start at the manifest's folder. An empty cell leaves the command's own option in force."""
    try:
        rows, first, delimiter = _table(_decode(path.read_bytes(), notes), path)
    except OSError as fault:
        raise InputError(f"{path} cannot be read: {fault.strerror}.") from None
    columns, parsed = list(map(_column, rows[first])), []
    _check_header(columns, f"{path}, row {first + 1}", notes)
    for number, row in enumerate(rows[first + 1 :], first + 2):
        cells, where = [cell.strip() for cell in row], f"{path}, row {number}"
        if not any(cells) or list(map(_column, cells)) == columns or cells[0].startswith("# "):
            continue
        named = max(k for k, name in enumerate(columns) if name) + 1
        if any(cells[named:]):
            raise InputError(
                f"{where}: it has more cells than the header. Put quotes around a value that holds {delimiter!r}."
            )
        values: dict[str, Any] = {}
        for column, cell in zip(columns, cells, strict=False):
            try:
                values |= {column: _value(column, cell, path.parent, delimiter)} if cell and column in _COLUMNS else {}
            except ValueError as fault:
                raise InputError(f"{where}, column {column}: {fault}.") from None
        if "input" not in values:
            raise InputError(f"{where}: the input cell is empty. Fill it in, or remove the row.")
        parsed.append(ManifestRow(number, values))
    return parsed
