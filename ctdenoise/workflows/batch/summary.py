"""The files that sum a batch up: JSON, CSV and one page."""

import os
from contextlib import suppress
from pathlib import Path

from ctdenoise.errors import OutputError
from ctdenoise.report.document import Report, ReportOutput, claim_text, is_report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types.info import ScanColumns
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.batch.labels import write_label_table
from ctdenoise.workflows.batch.stamps import record_path

_COLUMNS = ("input", "series", "output", "status", "error", "method", "iterations", "noise_before", "noise_after")


def thumbnail_path(folder: str | Path, output: str) -> Path:
    """Beside the scan's record, so that a later run that skips the scan still finds it."""
    return record_path(str(folder), output, ".jpg")


class SummaryFiles:
    """Making one claims the files, in the output folder. A rerun replaces them."""

    def __init__(self, outputs: StagedOutputs, folder: Path, shard: tuple[int, int] | None, has_labels: bool) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as fault:
            raise OutputError(f"{folder} cannot be created: {fault.strerror}. Choose another --output-dir.") from None
        self._folder = Path(os.path.abspath(folder))
        stem = folder / ("summary" if shard is None else f"summary-{shard[0]}-of-{shard[1]}")
        is_rerun = is_report(stem.with_suffix(".json"), "batch")
        self._csv, self._page = (claim_text(outputs, stem.with_suffix(kind), is_rerun) for kind in (".csv", ".html"))
        # The table of an earlier run is replaced too, or it would pass for this one's.
        table = stem.with_name(f"{stem.name}-labels.csv")
        self._labels = claim_text(outputs, table, is_rerun) if has_labels or (is_rerun and table.exists()) else None
        self._json = ReportOutput(outputs, stem.with_suffix(".json"), force=is_rerun)

    def _thumbnail(self, row: Report) -> bytes | None:
        with suppress(OSError):
            return None if row["error"] else thumbnail_path(self._folder, row["output"]).read_bytes()
        return None

    def write(self, summary: Report, label_names: dict[int, str]) -> Report:
        from ctdenoise.pages.cohort import write_cohort_page

        rows = summary["scans"]
        columns = dict.fromkeys(
            [*_COLUMNS, *ScanColumns.__annotations__, *(key for row in rows for key in row if key != "warning_kinds")]
        )
        write_csv(self._csv, rows, columns)
        if self._labels:
            write_label_table(self._labels, str(self._folder), summary, label_names)
        write_cohort_page(self._page, summary, self._folder, list(map(self._thumbnail, rows)))
        return self._json.write(summary)
