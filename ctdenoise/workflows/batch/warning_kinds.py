"""Sum up the warnings of many scans, by their first statements."""

import re
from collections import defaultdict
from collections.abc import Iterable

from ctdenoise.report.types.batch import ScanRow, WarningKind

_END = r"[.:;](?:\s|$)"
_NAME = r"\S*(?:/\S+|\.[a-zA-Z]\w*)"
_NUMBER = r"(?<![\w-])[-−]?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?!\w|-D)"
_VALUE = re.compile(f"({_NAME}|{_NUMBER})")


def first_statement(warning: str) -> str:
    return re.split(_END, re.sub(r"^\S+: ", "", warning))[0]  # without the name of a mask or a reference


def kind_of(warning: str) -> str:
    """Its first statement, without the file names and numbers that differ from scan to scan."""
    return _VALUE.sub("…", first_statement(warning))


def _statements(row: ScanRow) -> list[str]:
    """A record from an earlier release has only the warnings' joined text, or kinds with their values blanked."""
    kinds = row.get("warning_kinds") or [first_statement(row["warnings"])]
    whole = {kind_of(statement): statement for statement in re.split(_END, row["warnings"])}
    return [whole.get(kind, kind) for kind in kinds]


def _span(values: Iterable[str]) -> str:
    first, *others = distinct = list(dict.fromkeys(values))
    if not others:
        return first
    if not all(re.fullmatch(_NUMBER, value) for value in distinct):
        return f"{first} and others"
    low, *_, high = sorted(distinct, key=lambda value: float(value.replace("−", "-")))
    return f"{low} to {high}"


def _merged(statements: list[str]) -> str:
    """With the range of each number."""
    pieces = [_VALUE.split(statement) for statement in statements]
    alike = [each for each in pieces if len(each) == len(pieces[0])]
    return "".join(map(_span, zip(*alike, strict=True)))


def warning_kinds(rows: Iterable[ScanRow]) -> list[WarningKind]:
    """The commonest first."""
    groups = defaultdict(list)
    for row in rows:
        for kind, statement in {
            kind_of(each): each for each in (_statements(row) if row.get("warnings") else ())
        }.items():
            groups[kind].append(statement)
    return [{"kind": _merged(group), "scans": len(group)} for group in sorted(groups.values(), key=len, reverse=True)]
