"""The JSON report: making, writing and reading it."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

from ctdenoise.errors import InputError, ParameterError
from ctdenoise.io.names import STREAM, PathLike, report_beside
from ctdenoise.io.staging import Outputs
from ctdenoise.version import __version__
from ctdenoise.volume import Header

Report = dict[str, Any]

SCHEMA = 1


def plain(value: Any) -> Any:
    """Built-in types only, with None for NaN and infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def new_report(command: str, **content: Any) -> Report:
    return dict(plain({"schema": SCHEMA, "command": command, "version": __version__, **content}))


def to_json(report: Report) -> str:
    return json.dumps(report, indent=2, allow_nan=False) + "\n"


def describe_image(name: PathLike, header: Header) -> Report:
    return {
        "path": str(name),
        "format": header.format,
        "shape": [*header.shape[::-1], *([header.times] if header.times > 1 else [])],
        "spacing_mm": header.spacing[::-1],
    }


def load_report(path: PathLike, command: str) -> Report:
    try:
        report = json.loads(Path(path).read_bytes())
    except OSError as fault:
        raise InputError(f"{path} cannot be read: {fault.strerror}.") from None
    except ValueError:
        report = None
    if not isinstance(report, dict) or report.get("command") != command or not isinstance(report.get("schema"), int):
        raise InputError(
            f"{path} is not a ctdenoise file of the kind {command!r}. Give the JSON file as it was written."
        )
    if report["schema"] > SCHEMA:
        raise InputError(
            f"{path} has the format version {report['schema']}, from a later ctdenoise. Upgrade to read it."
        )
    return report


def is_report(path: Path, command: str) -> bool:
    try:
        return bool(load_report(path, command))
    except InputError:
        return False


def _is_orphan(path: Path) -> bool:
    """A report whose image has been deleted, as `make clean` may leave it."""
    try:
        return not (path.parent / Path(json.loads(path.read_bytes())["output"]["path"]).name).exists()
    except (OSError, ValueError, LookupError, TypeError):
        return False


class ReportOutput:
    """`where` is a path, "-", False for nowhere, or True for beside the image."""

    def __init__(
        self, outputs: Outputs, where: PathLike | bool, image: PathLike | None = None, force: bool = False
    ) -> None:
        is_streamed = str(image) == STREAM
        self._staged: Path | None = None
        self._is_printed = str(where) == STREAM
        if self._is_printed and is_streamed:
            raise ParameterError("The image and the report cannot both go to standard output. Give --report FILE.")
        if where is True and image is not None and not is_streamed:
            path = report_beside(Path(image))
            self._staged = outputs.claim_text(path, force=_is_orphan(path))
        elif not isinstance(where, bool) and not self._is_printed:
            self._staged = outputs.claim_text(Path(where), force=force)

    def write(self, report: Report) -> Report:
        if self._staged:
            self._staged.write_text(to_json(report), encoding="ascii")
        elif self._is_printed:
            sys.stdout.write(to_json(report))
        return report


class Stopwatch:
    def __init__(self, *phases: str) -> None:
        self._started, self._seconds = perf_counter(), dict.fromkeys(phases, 0.0)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time in a phase opened within this one does not count here."""
        started, before = perf_counter(), sum(self._seconds.values())
        yield
        self._seconds[name] += perf_counter() - started - (sum(self._seconds.values()) - before)

    def report(self) -> dict[str, float]:
        seconds = self._seconds | {"total": perf_counter() - self._started}
        return {name: round(value, 4) for name, value in seconds.items()}
