"""Read a CSV file as people and spreadsheets save it. Both manifests and the names of labels come through here."""

import codecs
import csv
import difflib
import io
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from ctdenoise.errors import InputError

_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)
_NO_MISSPELLINGS = ("weight", "mas", "noise")  # of weights, mask and noisy. Researchers often have such columns
_UNCLOSED = "the cell runs over several lines. Look for a quotation mark that is not closed."


class Columns(NamedTuple):
    """Those that a kind of table knows."""

    required: tuple[str, ...]
    optional: Collection[str] = ()
    other_names: Mapping[str, str] = {}


class CsvRow(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: dict[str, str]  # of the known columns, without the empty ones
    own: dict[str, str]  # of the user's own columns, by their names as typed


def read_text(path: Path, notes: list[str]) -> str:
    try:
        data = path.read_bytes()
    except OSError as fault:
        raise InputError(f"{path} cannot be read: {fault.strerror}.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:2] == b"\0" else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        notes.append(
            f"{path.name} is not UTF-8, so it was read as Windows-1252. If a path is not found, or a name is wrong, "
            "save it as UTF-8."
        )
        text = data.decode("cp1252", "replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def plain_name(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", heading.strip().strip("-").lower())


def path_in(cell: str, table: Path) -> str:
    """A relative path starts at the table's folder, and may have Windows' backslashes."""
    path = table.parent / os.path.expanduser(cell)
    return str(path if os.path.exists(path) else table.parent / cell.replace("\\", "/"))


class CsvTable:
    def __init__(self, path: Path, text: str, columns: Columns) -> None:
        self._path, self._columns, self._known = path, columns, {*columns.required, *columns.optional}
        self._rows, self._first, self.delimiter = self._split(text)
        self._headings = [cell.strip() for cell in self._rows[self._first]]
        self._names = list(map(self._name, self._headings))
        self._check_header(f"{path}, row {self._first + 1}")
        self.own_columns = [cell for cell in self._headings if cell and self._name(cell) not in self._known]

    def __contains__(self, column: str) -> bool:
        return column in self._names

    def _name(self, heading: str) -> str:
        return self._columns.other_names.get(plain_name(heading), plain_name(heading))

    def _split(self, text: str) -> tuple[list[list[str]], int, str]:
        """The rows, the header's index, and the delimiter that makes the widest header."""
        found, key = [], self._columns.required[0]
        for delimiter in "\t;,|":
            try:
                # The empty line at the end stays a row of its own, unless a quotation mark is left open.
                lines = io.StringIO(f"{text}\n\n", newline="")
                rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            headers = [
                (sum(self._name(cell) in self._known for cell in row), len(row), -k)
                for k, row in enumerate(rows[:50])
                if key in map(self._name, row)
            ]
            if headers:
                found.append((max(headers), rows, delimiter))
        if not found:
            raise InputError(f"{self._path} has no header row with a column named {key}. Add one, and save it as CSV.")
        (*_, first), rows, delimiter = max(found, key=lambda each: each[0])
        if rows[-1]:
            raise InputError(f"{self._path}, row {len(rows)}: {_UNCLOSED}")
        return rows, -first, delimiter

    def _check_header(self, where: str) -> None:
        absent = sorted(self._known - set(self._names))
        for name in filter(None, self._names):
            if self._names.count(name) > 1:
                raise InputError(f"{where}: there are two columns for {name}. Remove one.")
            is_own = name not in self._known and name not in _NO_MISSPELLINGS
            if is_own and (meant := difflib.get_close_matches(name, absent, 1, 0.8)):
                raise InputError(
                    f"{where}: the column {name!r} looks misspelt. Rename it {meant[0]}, or if it is your own, give it "
                    "a name that differs more."
                )
        if lacking := [name for name in self._columns.required if name in absent]:
            raise InputError(
                f"{where}: there is no column {lacking[0]}. The table needs {', '.join(self._columns.required)}."
            )

    def __iter__(self) -> Iterator[CsvRow]:
        named = max(k for k, name in enumerate(self._names) if name) + 1
        for number, row in enumerate(self._rows[self._first + 1 :], self._first + 2):
            cells, where = [cell.strip() for cell in row], f"{self._path}, row {number}"
            if not any(cells) or list(map(self._name, cells)) == self._names or cells[0].startswith("# "):
                continue
            if any(cells[named:]):
                raise InputError(
                    f"{where}: it has more cells than the header. Put quotes around a value that holds "
                    f"{self.delimiter!r}."
                )
            known = {name: cell for name, cell in zip(self._names, cells, strict=False) if cell and name in self._known}
            for name, cell in known.items():
                if re.search(r"[\n\r\0]", cell):
                    raise InputError(f"{where}, column {name}: {_UNCLOSED}")
            if empty := [name for name in self._columns.required if name not in known]:
                raise InputError(f"{where}: the {empty[0]} cell is empty. Fill it in, or remove the row.")
            typed = dict(zip(self._headings, cells, strict=False))
            yield CsvRow(number, known, {heading: typed.get(heading, "") for heading in self.own_columns})

    def own_headings(self, taken: Collection[str], notes: list[str]) -> dict[str, str]:
        """What each own column is called in a table that has the columns `taken` already."""
        headings = {}
        for column in self.own_columns:
            heading = column
            while heading in taken or (heading != column and heading in self.own_columns):
                heading = f"own_{heading}"
            if heading != column:
                notes.append(f"The tables have a column {column} already, so the manifest's is called {heading}.")
            headings[column] = heading
        return headings
