"""Turn a key and the readers' answers into Mendrik's Tables IV to VI."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Unpack

from ctdenoise.errors import InputError
from ctdenoise.report.document import Report, load_report
from ctdenoise.report.types.studying import ChoiceShare, ScoreShare, Share, StudyScore
from ctdenoise.system.paths import PathLike
from ctdenoise.workflows.workflow import Shared, Workflow

_Z = 1.959964  # for 95%
_SCORES = range(1, 6)
UNFILTERED = "unfiltered"


class _Reading(NamedTuple):
    setting: str
    filters: list[str]
    choice: str
    structure: list[int]
    artefacts: list[int]


def share(count: int, total: int) -> Share:
    """In percent, with Wilson's 95% interval."""
    if total == 0:
        return {"count": 0, "of": 0, "percent": None, "low": None, "high": None}
    middle = (count + _Z**2 / 2) / (total + _Z**2)
    half = _Z * math.sqrt(count * (total - count) / total + _Z**2 / 4) / (total + _Z**2)
    low, high = max(0.0, middle - half), min(1.0, middle + half)
    return {"count": count, "of": total, "percent": 100 * count / total, "low": 100 * low, "high": 100 * high}


def _reading(trial: Report, answer: Any) -> _Reading:
    scores = answer["structure"], answer["artefacts"]
    if answer["choice"] not in (0, 1, 2) or not all(len(pair) == 2 and set(pair) <= set(_SCORES) for pair in scores):
        raise ValueError(answer)
    return _Reading(trial["setting"], trial["filters"], [UNFILTERED, *trial["filters"]][answer["choice"]], *scores)


def _readings(key: Report, paths: list[PathLike], notes: list[str]) -> list[_Reading]:
    readings, sittings = [], set()
    for path in paths:
        given = load_report(path, "study answers")
        if given.get("study") != key.get("study"):
            raise InputError(f"{path} answers another study than this key's. Give the key that was made with its page.")
        if str(given.get("sitting")) in sittings:
            raise InputError(f"{path} repeats the sitting of an earlier file. Give each reader's last file only.")
        sittings.add(str(given.get("sitting")))
        try:
            done = [
                _reading(*pair) for pair in zip(key["trials"], given["answers"], strict=True) if pair[1] is not None
            ]
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{path} has a malformed answer, or the key was edited. Save the answers again.") from None
        if len(done) < len(key["trials"]):
            notes.append(f"{path} answers {len(done)} of {len(key['trials'])} trials.")
        readings += done
    return readings


def _choices(readings: list[_Reading], names: list[str]) -> list[ChoiceShare]:
    rows: list[ChoiceShare] = []
    for setting in [*sorted({reading.setting for reading in readings}), "overall"]:
        for name in [*names, UNFILTERED]:
            shown = [r for r in readings if setting in (r.setting, "overall") and name in (*r.filters, UNFILTERED)]
            rows.append({"setting": setting, "filter": name, **share(sum(r.choice == name for r in shown), len(shown))})
    return rows


def _scores(readings: list[_Reading], names: list[str], question: str) -> list[ScoreShare]:
    given = {
        name: [getattr(r, question)[r.filters.index(name)] for r in readings if name in r.filters] for name in names
    }
    return [
        {"score": score, "filter": name, **share(given[name].count(score), len(given[name]))}
        for score in _SCORES
        for name in names
    ]


def score_study(key: PathLike, answers: Iterable[PathLike], **shared: Unpack[Shared]) -> Report:
    """Do what `ctdenoise study score` does, and return the report."""
    known, paths, notes = load_report(key, "study key"), list(answers), list[str]()
    readings, names = _readings(known, paths, notes), known.get("filters", [])
    if not readings:
        raise InputError("The answer files hold no finished trial. Save them again after answering.")
    with Workflow("study score", shared) as work:
        work.outputs.protect(map(Path, [key, *paths]))
        work.claim_report()
        report: StudyScore = {
            "study": known["study"],
            "readers": len(paths),
            "answers": len(readings),
            "forced_choice": _choices(readings, names),
            "artefacts": _scores(readings, names, "artefacts"),
            "structure": _scores(readings, names, "structure"),
            "warnings": notes,
        }
        return work.finish(report)
