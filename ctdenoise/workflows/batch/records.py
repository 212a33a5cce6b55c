"""What a batch has done, kept in one small file for each output.

The record is written before the work too, with the state of the old output. An output that has changed since is
then known to be this job's, even if the process was killed before it could say so.
"""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

from ctdenoise.errors import InputError, OutputError
from ctdenoise.formats.names import raw_beside, report_beside
from ctdenoise.report.document import Report, load_report, new_report, to_json
from ctdenoise.workflows.batch.jobs import EXTRA_OUTPUTS, Job
from ctdenoise.workflows.batch.manifest import PATH_COLUMNS

RECORDS = ".ctdenoise-batch"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _stamp(name: str, but: str | None = None) -> str | None:
    """Names, sizes and times of a file, its data file, or a folder's files. None when there is nothing."""
    path, files = Path(name), []
    if path.is_dir():
        for parent, folders, names in os.walk(path):
            folders[:] = sorted(folder for folder in folders if os.path.join(parent, folder) != but)
            files += [Path(parent, each) for each in sorted(names) if not each.startswith(".")]
    else:
        is_header = path.suffix.lower() == ".mhd"
        data = [path.with_suffix(".raw"), path.with_suffix(".zraw"), raw_beside(path)] if is_header else []
        files = list(dict.fromkeys([path, *data]))
    states = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
    return _digest(states) if states else None


class Record:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._path = Path(job.folder, RECORDS, _digest(os.path.relpath(job.output, job.folder)) + ".json")
        settings = {
            name: _stamp(value) if name in PATH_COLUMNS else name in EXTRA_OUTPUTS or value
            for name, value in job.options.items()
            if name not in ("threads", "max_memory", "report")
        }
        self._input_stamp = _stamp(job.input, but=job.folder)
        self._series = _digest(str(job.options["series"])) if "series" in job.options else None
        self._fingerprint = _digest([self._input_stamp, settings])
        try:
            self._saved: Report = load_report(self._path, "batch record")
        except InputError:
            self._saved = {}

    def _owns(self, now: str | None) -> bool:
        """A batch wrote the output whose stamp is `now`, so a batch may replace it."""
        return bool(self._saved) and (now is None or self._saved["owned"] or now != self._saved["output_before"])

    def _other_scan(self, now: str | None) -> str | None:
        """The input that the output was made from, if that is not this job's."""
        saved, job = self._saved, self._job
        if "input" not in saved or now is None or not self._owns(now):
            return None
        if os.path.exists(saved["input"]):
            is_same = os.path.realpath(saved["input"]) == os.path.realpath(job.input)
        else:  # moved
            is_same = saved["input_stamp"] == self._input_stamp
        # Without --series, the folder held only one.
        if is_same and len({saved["series"], self._series} - {None}) < 2:
            return None
        return f"another series of {saved['input']}" if is_same else str(saved["input"])

    def finished_row(self) -> Report | None:
        """The summary's row if the output is up to date; empty if the run was killed just after writing it."""
        saved, job, now = self._saved, self._job, _stamp(self._job.output)
        others = [job.options[name] for name in EXTRA_OUTPUTS if name in job.options]
        others += [report_beside(Path(job.output))] * job.options.get("report", True)
        if saved.get("fingerprint") != self._fingerprint or now is None or not all(map(os.path.exists, others)):
            return None
        if self._other_scan(now):  # whose files have the same names, sizes and times
            return None
        if "output_after" in saved:
            return dict(saved["row"]) if now == saved["output_after"] else None
        return {} if now != saved["output_before"] else None

    def _save(self, **content: Any) -> None:
        scan = {"input": self._job.input, "input_stamp": self._input_stamp, "series": self._series}
        self._saved = new_report(
            "batch record", dict(fingerprint=self._fingerprint, output=self._job.output, **scan, **content)
        )
        self._path.parent.mkdir(exist_ok=True)
        temporary = self._path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            temporary.write_text(to_json(self._saved), encoding="ascii")
            temporary.replace(self._path)
        finally:
            temporary.unlink(missing_ok=True)

    def begin(self, force: bool) -> bool:
        """Whether the job may replace what is there."""
        now = _stamp(self._job.output)
        if not force and (other := self._other_scan(now)):
            raise OutputError(
                f"{self._job.output} is the result for {other}. Choose another --output-dir, or add --force."
            )
        is_owned = self._owns(now)
        self._save(owned=is_owned and now is not None, output_before=now)
        return force or is_owned

    def finish(self, row: Report) -> None:
        self._save(owned=True, output_before=None, output_after=_stamp(self._job.output), row=row)
