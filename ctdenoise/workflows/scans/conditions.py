"""The conditions of --select."""

import difflib
import math
import operator
import re
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, get_args

from ctdenoise.errors import ParameterError
from ctdenoise.report.types import ScanColumns, ScanRow

COLUMN_TYPES: dict[str, Any] = {"input": str, **ScanColumns.__annotations__}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FORM = re.compile(r"\s*([\w-]+)\s*(<=|>=|!=|==?|<|>)\s*(.*?)\s*", re.DOTALL)
YES_OR_NO = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class SelectCondition(NamedTuple):
    text: str
    column: str
    relation: str
    wanted: str | float | bool

    def _equals(self, value: Any) -> bool:
        if not isinstance(self.wanted, str):
            return bool(value == self.wanted)
        # Brackets are common in descriptions, so they stand for themselves.
        return fnmatchcase(str(value or "").casefold(), self.wanted.casefold().replace("[", "[[]"))

    def holds(self, value: Any) -> bool:
        """A number that the header lacks is unequal to every number, and neither less nor more."""
        if self.relation in _ORDERS:
            return value is not None and bool(_ORDERS[self.relation](value, self.wanted))
        return self._equals(value) != (self.relation == "!=")


def _number(text: str, value: str) -> float:
    try:
        number = float(value)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ParameterError(f"The condition {text!r} needs a number, such as 1.5, in place of {value!r}.")
    return number


def parse_condition(text: str) -> SelectCondition:
    if not (found := _FORM.fullmatch(str(text))):
        raise ParameterError(
            f"{text!r} is not a condition. Write a column, one of = != < <= > >=, and a value, such as "
            "'slice_mm<=1.5'. In a shell it needs the quotes."
        )
    column, relation, value = found[1].lower().replace("-", "_"), found[2], found[3]
    if column in ScanRow.__annotations__.keys() - COLUMN_TYPES:
        remedy = "A scan that cannot be read always stays, with its error. " if column == "error" else ""
        raise ParameterError(
            f"The condition {text!r} cannot choose scans, since {column} is filled in only after they are chosen. "
            f"{remedy}The columns to choose by are {', '.join(COLUMN_TYPES)}."
        )
    if column not in COLUMN_TYPES:
        near = "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(column, COLUMN_TYPES, 1))
        raise ParameterError(f"The condition {text!r} names no column.{near} They are {', '.join(COLUMN_TYPES)}.")
    kinds = set(get_args(COLUMN_TYPES[column]))
    if kinds and str not in kinds:
        return SelectCondition(text, column, relation, _number(text, value))
    if relation in _ORDERS:
        raise ParameterError(f"The condition {text!r} takes {column} for a number, which it is not. Use = or !=.")
    if COLUMN_TYPES[column] is not bool:
        return SelectCondition(text, column, relation, value)
    if value.lower() not in YES_OR_NO:
        raise ParameterError(f"The condition {text!r} needs yes or no in place of {value!r}.")
    return SelectCondition(text, column, relation, YES_OR_NO[value.lower()])
