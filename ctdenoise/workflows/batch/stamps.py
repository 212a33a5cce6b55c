"""Tell whether a file, or an image of many files, has changed."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctdenoise.errors import InputError
from ctdenoise.formats.raw import raw_beside
from ctdenoise.formats.reading import files_of
from ctdenoise.report.document import Report, load_report
from ctdenoise.system.syncing import sync_contents, sync_names
from ctdenoise.version import __version__

RECORDS = ".ctdenoise-batch"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _stamp(files: Iterable[Path]) -> str | None:
    states = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
    return digest(states) if states else None


class FileStamp:
    """The names, sizes and times of an image's files. `value` is None when there are none."""

    def __init__(self, name: str, spacing: tuple[float, ...] | None = None, but: str | None = None) -> None:
        self._path = path = Path(name)
        files = files_of(path, spacing, lambda folder: str(folder) == but)
        self._files = [file for file in files if file == path or not file.name.startswith(".")]
        self.value = _stamp(self._files)

    def as_first_released(self, since: int) -> str | None:
        """The stamp that 0.1.0 took, which missed linked folders and data files of other names.

        If one of those has changed after the time `since`, this is `value`, which matches no old record.
        """
        path = self._path
        if path.is_dir():
            real = path.resolve()
            seen = [file for file in self._files if file.parent.resolve() == real / file.parent.relative_to(path)]
        else:
            data = [path.with_suffix(".raw"), path.with_suffix(".zraw"), raw_beside(path)]
            seen = list(dict.fromkeys([path, *data])) if len(self._files) > 1 else [path]
        missed = set(self._files) - set(seen)
        missed |= {file.parent for file in missed if path.is_dir()}  # whose time shows a file that was added
        return self.value if any(each.stat().st_mtime_ns > since for each in missed) else _stamp(seen)


def record_path(folder: str, output: str, suffix: str = ".json") -> Path:
    return Path(folder, RECORDS, digest(os.path.relpath(output, folder)) + suffix)


def _add_unless_there(new: Path, record: Path) -> None:
    try:
        os.link(new, record)  # in one step, so that of several runs only the first succeeds
    except OSError:
        if not record.exists():  # the disk has no hard links
            new.replace(record)


def save_atomically(record: Path, text: str, keeps_old: bool = False) -> None:
    record.parent.mkdir(exist_ok=True)
    temporary = record.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_text(text, encoding="ascii")
        sync_contents(temporary)
        if keeps_old:
            _add_unless_there(temporary, record)
        else:
            temporary.replace(record)
        sync_names(record.parent)
    finally:
        temporary.unlink(missing_ok=True)


def saved_record(folder: str, output: str) -> Report:
    """Empty when there is none."""
    try:
        return load_report(record_path(folder, output), "batch record")
    except InputError:
        return {}


def inputs_taken_as_one_scan(folder: Path) -> set[str]:
    """The inputs that an earlier batch into `folder` took as one scan each."""
    records = []
    for path in (folder / RECORDS).glob("*.json"):
        with suppress(InputError):
            records.append(load_report(path, "batch record"))
    return {record["input"] for record in records if "output_after" in record and record.get("series", "") is None}


def release_warnings(folder: str, outputs: Iterable[str]) -> list[str]:
    versions = [saved_record(folder, output).get("version") for output in outputs if os.path.exists(output)]
    if not (others := [str(version) for version in versions if version not in (None, __version__)]):
        return []
    return [
        f"{len(others)} of the results were made by ctdenoise {' and '.join(sorted(set(others)))}, and this is "
        f"{__version__}. Unless --force redoes them, the results come from two releases, whose filters may differ."
    ]
