"""Read the manifest of a batch: a scan and its options in each row."""

import logging
import re
from pathlib import Path
from typing import Any, NamedTuple

from ctdenoise.engine.request import GENERAL_PARAMETERS
from ctdenoise.engine.targets import COMMON_TARGET, TARGETS
from ctdenoise.errors import InputError
from ctdenoise.formats.csv_table import Columns, CsvTable, path_in, read_text
from ctdenoise.methods.registry import PARAMETERS
from ctdenoise.methods.weights import weights_file
from ctdenoise.report.types import LabelRow, ScanRow
from ctdenoise.sharpness.curve import is_curve_text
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

_log = logging.getLogger("ctdenoise")


class ManifestRow(NamedTuple):
    number: int  # as a spreadsheet shows it
    values: dict[str, Any]
    own: dict[str, str]  # the user's own columns


def is_file(column: str, value: object) -> bool:
    return column in PATH_COLUMNS and (column != "weights" or weights_file(str(value)) == Path(str(value)))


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


def _value(column: str, cell: str, manifest: Path, delimiter: str) -> Any:
    if column in ("match", "target_noise") and cell.lower() == COMMON_TARGET:
        return COMMON_TARGET
    if column.endswith("sharpness") and is_curve_text(cell):
        return cell
    is_number = re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell)
    if is_file(column, cell) or column == "match" or (column in TARGETS and not is_number):
        return path_in(cell, manifest)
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


def _summary_columns(has_labels: bool) -> set[str]:
    from ctdenoise.metrics.catalogue import METRICS  # which loads Numba

    return {*ScanRow.__annotations__, *METRICS, "reason", *(["stage", *LabelRow.__annotations__] if has_labels else [])}


def read_manifest(path: Path, notes: list[str]) -> list[ManifestRow]:
    """Relative paths start at the manifest's folder. An empty cell leaves the command's own option in force."""
    table, parsed = CsvTable(path, read_text(path, notes), Columns(("input",), _COLUMNS, _OTHER_NAMES)), []
    headings = table.own_headings(_summary_columns("labels" in table), notes) if table.own_columns else {}
    if headings:
        _log.info("These columns of the manifest are no options, and only go into the tables: %s.", ", ".join(headings))
    for number, cells, own in table:
        values = {}
        for column, cell in cells.items():
            try:
                values[column] = _value(column, cell, path, table.delimiter)
            except ValueError as fault:
                raise InputError(f"{path}, row {number}, column {column}: {fault}.") from None
        parsed.append(ManifestRow(number, values, {headings[column]: cell for column, cell in own.items()}))
    return parsed
