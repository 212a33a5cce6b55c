"""One scan of an archive, and its row in a table."""

from functools import cached_property
from typing import cast

from ctdenoise.errors import CtdenoiseError
from ctdenoise.formats.format import FoundScan
from ctdenoise.formats.reading import format_of_input, open_image
from ctdenoise.formats.scan_facts import OutputKind, ScanFacts
from ctdenoise.formats.sidecars import with_sidecar_facts
from ctdenoise.image.source import Source
from ctdenoise.report.types import MEASURED_COLUMNS, ScanColumns
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.inputs import ReadKeywords
from ctdenoise.workflows.scans.provenance import Provenance

_RESULTS = {OutputKind.DENOISED: "denoised", OutputKind.RESIDUAL: "residual", OutputKind.NOISE: "noise"}


def _rounded(value: object) -> object:
    """So that a step of 1.5000001 mm meets the condition slice_mm<=1.5."""
    return float(f"{value:.4g}") if isinstance(value, float) else value


class ArchiveScan:
    """Its headers are read when they are first needed, and its voxels only by `measure`."""

    def __init__(self, found: FoundScan, reading: ReadKeywords, provenance: Provenance, is_named: bool = False) -> None:
        """`is_named`: the user named this very scan, not a tree that holds it."""
        self.found, self.is_named, self._reading, self._provenance = found, is_named, reading, provenance
        self._measured: dict[str, float | None] = {}
        self.own_columns: dict[str, str] = {}  # of a manifest
        self._fault = ""

    def as_series(self, series: str, facts: ScanFacts | None) -> "ArchiveScan":
        """What --series picks from this scan's folder."""
        return ArchiveScan(
            FoundScan(self.found.path, series, facts=facts), self._reading, self._provenance, self.is_named
        )

    def _open(self) -> Source:
        path, reading = self.found.path, self._reading
        series = self.found.series or (reading.get("series") if format_of_input(path).has_series(path) else None)
        return open_image(path, series, reading.get("spacing"), reading.get("rescale"))

    def _read_facts(self) -> ScanFacts:
        try:
            with self._open() as source:
                return with_sidecar_facts(format_of_input(self.found.path).facts(source.header), self.found.path)
        except (CtdenoiseError, OSError) as fault:
            return ScanFacts(fault=str(fault))
        except Exception as fault:  # not even a bug may hide the other scans
            return ScanFacts(fault=f"Unexpected {type(fault).__name__}: {fault}")

    @cached_property
    def facts(self) -> ScanFacts:
        facts = self.found.facts or self._read_facts()
        if self.found.facts and (spacing := self._reading.get("spacing")):
            facts = facts._replace(slice_mm=float(spacing[0]), pixel_mm=float(max(spacing[-2:])))
        made_as = facts.made_as or self._provenance.made_as(self.found.path)
        return facts._replace(made_as=made_as, derived=facts.derived or made_as is not None)

    @property
    def fault(self) -> str:
        return self.facts.fault or self._fault

    def measure(self, workers: Workers) -> None:
        if self._measured or self.fault:
            return
        from ctdenoise.workflows.image_info import describe_source  # which loads Numba

        try:
            with self._open() as source:
                found = describe_source(self.found.path, source, workers)
            figures = float(found["noise"]["sd"]), found["noise"].get("streak_ratio"), found.get("sharpness_f50")
            self._measured = dict(zip(MEASURED_COLUMNS, figures, strict=True))
        except (CtdenoiseError, OSError) as fault:
            self._fault = str(fault)
        except Exception as fault:  # as in `_read_facts`
            self._fault = f"Unexpected {type(fault).__name__}: {fault}"

    @property
    def columns(self) -> ScanColumns:
        facts = self.facts
        values = facts._asdict() | {
            "series": facts.series or self.found.series,
            "earlier_result": _RESULTS.get(facts.made_as or OutputKind.OTHER, ""),
            **dict.fromkeys(MEASURED_COLUMNS),
            **self._measured,
        }
        return cast(ScanColumns, {key: _rounded(values[key]) for key in ScanColumns.__annotations__} | self.own_columns)
