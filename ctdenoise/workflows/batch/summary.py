"""What sums a batch up: the kinds of its warnings, and the files in JSON, CSV and HTML."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ctdenoise.errors import OutputError
from ctdenoise.report.document import Report, ReportOutput, claim_text, is_report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types import ScanColumns, ScanRow, WarningKind
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.batch.labels import write_label_table
from ctdenoise.workflows.batch.stamps import record_path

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
