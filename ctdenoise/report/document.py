"""The JSON report: making, writing and reading it."""

import json
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from ctdenoise.errors import InputError, Message, MessageOption, OutputError, ParameterError, Placeholder
from ctdenoise.formats.file_names import image_suffix, report_beside, reported_image, unambiguous_report_path
from ctdenoise.formats.writing import ImageOutput
from ctdenoise.image.volume import Header
from ctdenoise.report.types import Image, Output
from ctdenoise.system.paths import STREAM, PathLike, check_standard_output
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.version import __version__

Report = dict[str, Any]

SCHEMA = 1


def to_builtin(value: Any) -> Any:
    """Built-in types only, with None for NaN and infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): to_builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_builtin(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path | Message) else value


def new_report(command: str, content: Mapping[str, object]) -> Report:
    """The plain dictionary that callers get, from the command's typed content."""
    return dict(to_builtin({"schema": SCHEMA, "command": command, "version": __version__, **content}))


def to_json(report: Report) -> str:
    return json.dumps(report, indent=2, allow_nan=False) + "\n"


def describe_image(name: PathLike, header: Header) -> Image:
    image: Image = {
        "path": str(name),
        "format": header.format,
        "shape": [*header.shape[::-1], *([header.times] if header.times > 1 else [])],
        "spacing_mm": header.spacing[::-1],
    }
    scan = header.acquisition
    known = {
        "manufacturer": scan.maker,
        "kernel": scan.kernel,
        "kvp": scan.kvp,
        "mas": None if scan.mas is None else float(scan.mas.mean()),
        "unit": header.other_unit,
        "rescale": header.rescale and header.rescale[:2],
    }
    return cast(Image, image | {key: value for key, value in known.items() if value})


def describe_output(image: ImageOutput) -> Output:
    return {"path": str(image.path), "format": image.format, "dtype": image.storage.dtype.name}


def _foreign_cause(report: object, command: str) -> str:
    if not isinstance(report, dict):
        return "it holds no JSON object"
    if "command" not in report:
        return 'it has no key "command"'
    if report["command"] != command:
        return f'its "command" is {report["command"]!r}'
    return "" if isinstance(report.get("schema"), int) else 'it has no whole number under the key "schema"'


def load_report(path: PathLike, command: str) -> Report:
    try:
        report: Any = json.loads(Path(path).read_bytes())
    except OSError as fault:
        raise InputError(f"{path} cannot be read: {fault.strerror}.") from None
    except (ValueError, RecursionError) as fault:
        if isinstance(fault, json.JSONDecodeError) and fault.doc.lstrip().startswith(("{", '"')):
            raise InputError(
                f"{path} is not valid JSON at line {fault.lineno}, column {fault.colno}: "
                f"{fault.msg.removesuffix(' at')}. Mend it there or just before, or give the file as it was written."
            ) from None
        report = None
    if cause := _foreign_cause(report, command):
        raise InputError(
            f"{path} is not a ctdenoise file of the kind {command!r}: {cause}. Give the JSON file as it was written."
        )
    if report["schema"] > SCHEMA:
        raise InputError(
            f"{path} has the format version {report['schema']}, from a later ctdenoise. Upgrade to read it."
        )
    return cast(Report, report)


def is_report(path: Path, command: str) -> bool:
    try:
        return bool(load_report(path, command))
    except InputError:
        return False


def _is_orphan(path: Path) -> bool:
    """A report whose image has been deleted, as `make clean` may leave it."""
    image = reported_image(path)
    return image is not None and not image.exists()


def _is_binary(path: Path) -> bool:
    with path.open("rb") as file:
        return b"\0" in file.read(4096)


def claim_text(outputs: StagedOutputs, name: Path, force: bool = False) -> Path:
    """For JSON, CSV or HTML, which never takes the place of a scan or a document."""
    with suppress(OSError):  # `claim` names the cause
        if name.is_file() and (image_suffix(name) or _is_binary(name)):
            raise OutputError(
                f"{name} is not a report, table or page, so not even ",
                MessageOption("force", True),
                " replaces it. Choose another name.",
            )
    return outputs.claim(name, force=force)


def _claim_beside(outputs: StagedOutputs, image: Path) -> Path:
    path = report_beside(image)
    try:
        return claim_text(outputs, path, force=_is_orphan(path))
    except OutputError:
        if path.exists() and report_beside(image) == path:
            raise
    # The image's own name was free, so it is a run for another image of the same stem that holds this one.
    return claim_text(outputs, unambiguous_report_path(image), force=_is_orphan(unambiguous_report_path(image)))


class ReportOutput:
    """`where` is a path, "-", False for nowhere, or True for beside the image."""

    def __init__(
        self, outputs: StagedOutputs, where: PathLike | bool, image: PathLike | None = None, force: bool = False
    ) -> None:
        is_streamed = str(image) == STREAM
        self._staged: Path | None = None
        self._is_printed = str(where) == STREAM
        if self._is_printed and is_streamed:
            raise ParameterError(
                "The image and the report cannot both go to standard output. Give ",
                MessageOption("report", Placeholder("FILE", "path")),
                ".",
            )
        if self._is_printed:
            check_standard_output("report")
        if where is True and image is not None and not is_streamed:
            self._staged = _claim_beside(outputs, Path(image))
        elif not isinstance(where, bool) and not self._is_printed:
            self._staged = claim_text(outputs, Path(where), force=force)

    def write(self, report: Report) -> Report:
        if self._staged:
            self._staged.write_text(to_json(report), encoding="ascii")
        elif self._is_printed:
            sys.stdout.write(to_json(report))
        return report
