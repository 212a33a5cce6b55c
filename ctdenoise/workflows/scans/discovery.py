"""Find the scans in trees."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from ctdenoise.formats.discovery import scans_below
from ctdenoise.formats.format import FoundScan
from ctdenoise.workflows.batch.stamps import inputs_taken_as_one_scan
from ctdenoise.workflows.inputs import ReadKeywords
from ctdenoise.workflows.scans.provenance import Provenance
from ctdenoise.workflows.scans.scan import ArchiveScan


def _without_files_added_to_series(scans: list[FoundScan], output: Path, notes: list[str]) -> list[FoundScan]:
    """A finished series keeps its result when image files turn up among its slices, or become readable.

    Their results would have to lie inside that result's folder.
    """
    series = Counter(folder for scan in scans if scan.part for folder in (scan.path, *scan.path.parents))
    lone = {scan.path for scan in scans if scan.part and series[scan.path] == 1}
    inside = {scan: host for scan in scans for host in lone.intersection(scan.path.parents)}
    done = inputs_taken_as_one_scan(output) if inside else set()
    late = [scan for scan, host in inside.items() if str(host) in done]
    if late:
        notes.append(
            f"Images in the folder of a series that is already done were left out: {len(late)}, such as "
            f"{late[0].path}. Name them as inputs of another batch."
        )
    return [scan for scan in scans if scan not in late]


def _found_below(root: Path, output: Path | None, notes: list[str]) -> list[FoundScan]:
    skipped = output and os.path.realpath(output)
    found = scans_below(root, lambda folder: folder.name[0] == "." or os.path.realpath(folder) == skipped, notes)
    others = [each for each in found if each.facts and not each.facts.is_scan]
    scans = [each for each in found if not each.facts or each.facts.is_scan]
    scans = _without_files_added_to_series(scans, output, notes) if output else scans
    counts = Counter(folder for scan in scans for folder in (scan.path, *scan.path.parents))
    # A scan that has its folder to itself needs no name of its own.
    scans = [scan._replace(series=None, part="") if counts[scan.path] == 1 else scan for scan in scans]
    return sorted(scans, key=lambda scan: (scan.path, scan.part)) + others


def _number_patients_and_studies(scans: list[ArchiveScan]) -> None:
    """From 1, in the order of the table, so that a number tells nothing of the identifier."""
    patients, studies = dict[str, int](), dict[str, int]()
    for scan in scans:
        patient, study = scan.facts.patient, scan.facts.study
        scan.facts = scan.facts._replace(
            patient_number=patients.setdefault(patient, len(patients) + 1) if patient else None,
            study_number=studies.setdefault(study, len(studies) + 1) if study else None,
        )


def find_scans(
    roots: Iterable[Path], output: Path | None, reading: ReadKeywords, notes: list[str]
) -> list[ArchiveScan]:
    """Localizers and the like are among them, and so is a path that does not exist. `output` is a folder to skip."""
    provenance, scans = Provenance(), dict[tuple[Path, str | None, str], ArchiveScan]()
    of_each: ReadKeywords = {"spacing": reading.get("spacing"), "rescale": reading.get("rescale")}
    for root in roots:
        for found in _found_below(root, output, notes):
            scan = scans.setdefault(found[:3], ArchiveScan(found, of_each, provenance))
            scan.is_named |= found.path == root and found.series is None
    _number_patients_and_studies(list(scans.values()))
    return list(scans.values())
