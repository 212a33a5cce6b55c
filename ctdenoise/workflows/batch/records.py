"""What a batch has done, kept in one small file for each output.

The record is written before the work too, with the state of the old output. An output that has changed since is
then known to be this job's, even if the process was killed before it could say so.
"""

import os
from pathlib import Path
from typing import Any

from ctdenoise.errors import OutputError
from ctdenoise.formats.file_names import report_beside
from ctdenoise.formats.registry import DEFAULT_FORMAT
from ctdenoise.report.document import Report, new_report, to_json
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.manifest import is_file
from ctdenoise.workflows.batch.output_names import EXTRA_OUTPUTS
from ctdenoise.workflows.batch.stamps import FileStamp, digest, record_path, save_atomically, saved_record


class JobRecord:
    def __init__(self, job: Job) -> None:
        self._job, self._path = job, record_path(job.folder, job.output)
        self._saved, spacing = saved_record(job.folder, job.output), job.options.get("spacing")
        self._series = digest(str(job.options["series"])) if "series" in job.options else None
        stamps = {name: FileStamp(value, spacing) for name, value in job.options.items() if is_file(name, value)}
        stamps["input"] = FileStamp(job.input, spacing, but=job.folder)
        self._input_stamp = stamps["input"].value
        self.fingerprint = self._fingerprint_of({name: stamp.value for name, stamp in stamps.items()})
        if self._saved and not self._saved.get("stamps_every_file"):
            self._update_old(stamps)

    def _fingerprint_of(self, stamps: dict[str, str | None]) -> str:
        settings = {
            name: stamps[name] if is_file(name, value) else name in EXTRA_OUTPUTS or value
            for name, value in self._job.options.items()
            if name not in ("threads", "max_memory", "report") and (name, value) != ("format", DEFAULT_FORMAT.name)
        }
        return digest([stamps["input"], settings])

    def _update_old(self, stamps: dict[str, FileStamp]) -> None:
        """Read a record of 0.1.0 as if it had stamped every file, unless one has changed since."""
        since = self._path.stat().st_mtime_ns
        old = {name: stamp.as_first_released(since) for name, stamp in stamps.items()}
        if self._saved.get("fingerprint") == self._fingerprint_of(old):
            self._saved["fingerprint"] = self.fingerprint
        if self._saved.get("input_stamp") == old["input"]:
            self._saved["input_stamp"] = self._input_stamp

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
        saved, job, now = self._saved, self._job, FileStamp(self._job.output).value
        others = [job.options[name] for name in EXTRA_OUTPUTS if name in job.options]
        others += [report_beside(Path(job.output))] * job.options.get("report", True)
        if saved.get("fingerprint") != self.fingerprint or now is None or not all(map(os.path.exists, others)):
            return None
        if self._other_scan(now):  # whose files have the same names, sizes and times
            return None
        if "output_after" in saved:
            return dict(saved["row"]) if now == saved["output_after"] else None
        return {} if now != saved["output_before"] else None

    def _save(self, **content: Any) -> None:
        scan = {
            "input": self._job.input,
            "input_stamp": self._input_stamp,
            "series": self._series,
            "stamps_every_file": True,
        }
        self._saved = new_report(
            "batch record", dict(fingerprint=self.fingerprint, output=self._job.output, **scan, **content)
        )
        save_atomically(self._path, to_json(self._saved))

    def begin(self, force: bool) -> bool:
        """Whether the job may replace what is there."""
        now = FileStamp(self._job.output).value
        if not force and (other := self._other_scan(now)):
            raise OutputError(
                f"{self._job.output} is the result for {other}. Choose another --output-dir, or add --force."
            )
        is_owned = self._owns(now)
        self._save(owned=is_owned and now is not None, output_before=now)
        return force or is_owned

    def finish(self, row: Report) -> None:
        self._save(owned=True, output_before=None, output_after=FileStamp(self._job.output).value, row=row)
