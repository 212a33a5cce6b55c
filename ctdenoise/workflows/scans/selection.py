"""Choose among scans, and keep the reason for each that is left out."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

from ctdenoise.errors import InputError
from ctdenoise.report.table import format_cell
from ctdenoise.report.types import MEASURED_COLUMNS, LeftOut
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.scans.conditions import SelectCondition, parse_condition
from ctdenoise.workflows.scans.scan import ArchiveScan

_EARLIER: Final = "earlier_result"
_MOST_LISTED = 30


def _value(scan: ArchiveScan, column: str) -> Any:
    return {"input": str(scan.found.path), **scan.columns}[column]


def _shown(value: Any) -> str:
    return (
        ("yes" if value else "no")
        if isinstance(value, bool)
        else "empty"
        if value in ("", None)
        else format_cell(value)
    )


def _unmet_condition(scan: ArchiveScan, conditions: Iterable[SelectCondition]) -> str:
    """Why the scan fails the first condition that it fails."""
    for condition in conditions:
        if not condition.holds(value := _value(scan, condition.column)):
            return f"{condition.column} is {_shown(value)}, which fails {condition.text}"
    return ""


def _kind(scan: ArchiveScan) -> str:
    facts = scan.facts
    pieces = (
        facts.series and f"series {facts.series}",
        facts.modality or facts.format,
        facts.description and f'"{facts.description}"',
        facts.kernel and f"kernel {facts.kernel}",
        f"slices {facts.slice_mm:.4g} mm apart" if facts.slice_mm else "",
    )
    return ", ".join(filter(None, pieces))


def _is_meant(scan: ArchiveScan, name: str) -> bool:
    return name == "all" or name.removesuffix(".all") in scan.facts.names


class ScanSelection:
    def __init__(
        self,
        conditions: str | Iterable[str] = (),
        series: int | str | None = None,
        workers: Workers | None = None,
        keeps_results: bool = False,
    ) -> None:
        """`workers` measure, where a condition needs it. Without `keeps_results`, a tree's earlier results go."""
        parsed = [parse_condition(text) for text in ([conditions] if isinstance(conditions, str) else conditions)]
        self._on_voxels = [condition for condition in parsed if condition.column in MEASURED_COLUMNS]
        self._on_headers = [condition for condition in parsed if condition.column not in MEASURED_COLUMNS]
        self._keeps_results = keeps_results or any(condition.column == _EARLIER for condition in parsed)
        self._series, self._workers = None if series is None else str(series), workers
        self._left_out: list[tuple[ArchiveScan, str]] = []

    @property
    def left_out(self) -> list[LeftOut]:
        ordered = sorted(self._left_out, key=lambda pair: pair[0].found.path)
        return [{"input": str(scan.found.path), **scan.columns, "reason": reason} for scan, reason in ordered]

    def _stays(self, scan: ArchiveScan, reason: str) -> bool:
        if reason:
            self._left_out.append((scan, reason))
        return not reason

    def _series_in(self, scans: list[ArchiveScan], series: str) -> list[ArchiveScan]:
        """What --series picks from the scans of one folder or file."""
        first, names = scans[0], series.split(",")
        if not first.facts.series and not first.found.path.is_dir():  # a file that has no series
            is_meant = first.is_named or any(_is_meant(first, name) for name in names)
            return [first] if self._stays(first, "" if is_meant else f"it is not series {series}") else []
        if not first.facts.format:  # unreadable, so it may be that series
            return [first.as_series(series, first.facts)]
        if not first.facts.names:  # runs of numbered slices, whose names only their reader knows
            picked = first.as_series(series, None)
            stay = [self._stays(scan, "" if picked.facts.format else f"it is not series {series}") for scan in scans]
            return [picked] if all(stay) else []
        candidates = [scan for scan in scans if scan.facts.is_scan or scan.facts.series in names]
        meant = [scan for scan in candidates if any(_is_meant(scan, name) for name in names)]
        if not all(any(_is_meant(scan, name) for scan in meant) for name in names):
            meant = []
        for scan in scans:
            self._stays(scan, "" if scan in meant else f"it is not series {series}")
        return [meant[0].as_series(series, meant[0].facts._replace(is_scan=True))] if meant else []

    def by_series(self, scans: list[ArchiveScan]) -> list[ArchiveScan]:
        """Series that --series takes together become one scan."""
        if self._series is None:
            return scans
        by_path: dict[Path, list[ArchiveScan]] = defaultdict(list)
        for scan in scans:
            by_path[scan.found.path].append(scan)
        return [chosen for own in by_path.values() for chosen in self._series_in(own, self._series)]

    def _reason(self, scan: ArchiveScan) -> str:
        if scan.found.facts and not scan.found.facts.is_scan:
            return "it is a localizer, a screenshot, a segmentation or a dose grid"
        if not (self._keeps_results or scan.is_named) and (kind := scan.columns[_EARLIER]):
            return f"it is an earlier result of ctdenoise ({kind})"
        # Nothing is known of an unreadable scan, so it stays, and its cause is reported.
        if (self._on_headers or self._on_voxels) and scan.facts.format:
            if reason := _unmet_condition(scan, self._on_headers):
                return reason
            if self._on_voxels and self._workers:
                scan.measure(self._workers)
                return "" if scan.fault else _unmet_condition(scan, self._on_voxels)
        return ""

    def keeps(self, scan: ArchiveScan) -> bool:
        return self._stays(scan, self._reason(scan))

    def check_any(self, kept: list[ArchiveScan], notes: list[str]) -> None:
        """Refuse inputs with no scan, and a choice that has left out every scan that can be read."""
        if not kept and not self._left_out:
            remedy = "Give image files, folders of slices, or a tree that holds them."
            raise InputError(" ".join(["No scan was found.", *notes, remedy]))
        is_choice = self._on_headers or self._on_voxels or self._series
        if not self._left_out or any(not is_choice or scan.facts.format for scan in kept):
            return
        kinds = Counter(f"{_kind(scan) or 'unreadable'}: {reason}" for scan, reason in self._left_out)
        lines = [f"\n  {count} × {kind}" for kind, count in kinds.most_common(_MOST_LISTED)]
        if len(kinds) > _MOST_LISTED:
            lines.append(f"\n  and {len(kinds) - _MOST_LISTED} more kinds")
        has_results = any("earlier result" in reason for _, reason in self._left_out)
        raise InputError(
            f"No scan is selected. These were left out:{''.join(lines)}\n"
            + "Choose by the values that `ctdenoise info` lists."
            + (f" The condition '{_EARLIER}=*' takes earlier results too." if has_results else "")
        )
