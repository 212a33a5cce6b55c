"""The JSON Schema, made from the reports' types. `python -m ctdenoise.report.schema` writes it."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NotRequired, Union, get_args, get_origin, get_type_hints, is_typeddict

from ctdenoise.report.document import SCHEMA
from ctdenoise.report.types import (
    BatchReport,
    BenchReport,
    CompilingReport,
    EvaluationReport,
    FilterReport,
    InfoReport,
    MethodsReport,
    PhantomReport,
    SimulationReport,
    StudyKey,
    StudyScore,
    TrainingReport,
)

SCHEMA_FILE = Path(__file__).parents[1] / "report.schema.json"
_REPORTS = {
    "filter": FilterReport,
    "simulate-lowdose": SimulationReport,
    "evaluate": EvaluationReport,
    "info": InfoReport,
    "methods": MethodsReport,
    "phantom": PhantomReport,
    "bench": BenchReport,
    "train": TrainingReport,
    "compile": CompilingReport,
    "batch": BatchReport,
    "study key": StudyKey,
    "study score": StudyScore,
}
_SIMPLE: dict[Any, list[str]] = {
    str: ["string"],
    int: ["integer"],
    bool: ["boolean"],
    float: ["number", "null"],
    NoneType: ["null"],
}
Schema = dict[str, Any]


def _object(kind: Any, known: dict[str, Schema]) -> Schema:
    if kind.__name__ not in known:
        hints = get_type_hints(kind, include_extras=True)
        known[kind.__name__] = {
            "type": "object",
            "required": [name for name in hints if name in kind.__required_keys__],
            "properties": {name: _schema_of(hint, known) for name, hint in hints.items()},
        }
    return {"$ref": f"#/$defs/{kind.__name__}"}


def _schema_of(kind: Any, known: dict[str, Schema]) -> Schema:
    origin, inner = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return dict(inner[-1])
    if origin is NotRequired:
        return _schema_of(inner[0], known)
    if origin is Literal:
        return {"enum": list(inner)}
    if origin in (Union, UnionType):
        if all(each in _SIMPLE for each in inner):
            return {"type": sorted({name for each in inner for name in _SIMPLE[each]})}
        return {"anyOf": [_schema_of(each, known) for each in inner]}
    if origin in (list, tuple, Sequence):
        return {"type": "array", "items": _schema_of(inner[0], known)}
    if origin in (dict, Mapping):
        return {"type": "object", "additionalProperties": _schema_of(inner[1], known)}
    if is_typeddict(kind):
        return _object(kind, known)
    return {} if kind in (Any, object) else {"type": _SIMPLE[kind]}


def schema_text() -> str:
    known: dict[str, Schema] = {}
    by_command = [
        {"if": {"properties": {"command": {"const": command}}}, "then": _object(kind, known)}
        for command, kind in _REPORTS.items()
    ]
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "ctdenoise report",
        "description": "Later versions may add keys. Shapes and spacings are in x, y, z order.",
        "type": "object",
        "required": ["schema", "command", "version", "warnings"],
        "properties": {"schema": {"const": SCHEMA}, "command": {"enum": list(_REPORTS)}, "version": {"type": "string"}},
        "allOf": by_command,
        "$defs": dict(sorted(known.items())),
    }
    return json.dumps(schema, indent=1) + "\n"


if __name__ == "__main__":
    SCHEMA_FILE.write_text(schema_text(), encoding="ascii")
