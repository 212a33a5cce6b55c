"""Turn a key and the readers' answers into Mendrik's Tables IV to VI, and compare the readers."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, product
from pathlib import Path
from statistics import fmean
from typing import Any, Unpack

from ctdenoise.errors import InputError, MessageOption, ParameterError
from ctdenoise.report.document import Report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types import Agreement, ChoiceShare, ReaderShare, ScoreShare, Share, StudyScore
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.study.answers import QUESTIONS, SCORES, UNFILTERED, ReaderAnswer, load_key, read_answers
from ctdenoise.workflows.workflow import SharedKeywords, Workflow

_Z = 1.959964  # for 95%
_TABLES = ("forced_choice", *QUESTIONS, "by_reader", "agreement")


def percent_with_interval(count: int, total: int) -> Share:
    """In percent, with Wilson's 95% interval."""
    if total == 0:
        return {"count": 0, "of": 0, "percent": None, "low": None, "high": None}
    middle = (count + _Z**2 / 2) / (total + _Z**2)
    half = _Z * math.sqrt(count * (total - count) / total + _Z**2 / 4) / (total + _Z**2)
    low, high = max(0.0, middle - half), min(1.0, middle + half)
    return {"count": count, "of": total, "percent": 100 * count / total, "low": 100 * low, "high": 100 * high}


def _preferred(readings: list[ReaderAnswer], name: str) -> Share:
    shown = [reading for reading in readings if name in (*reading.filters, UNFILTERED)]
    return percent_with_interval(sum(reading.choice == name for reading in shown), len(shown))


def _scores_given(readings: list[ReaderAnswer], name: str, question: str) -> list[int]:
    return [each.scores[question][each.filters.index(name)] for each in readings if name in each.filters]


def _choices(readings: list[ReaderAnswer], names: list[str]) -> list[ChoiceShare]:
    return [
        {
            "setting": setting,
            "filter": name,
            **_preferred([r for r in readings if setting in (r.setting, "overall")], name),
        }
        for setting in [*sorted({reading.setting for reading in readings}), "overall"]
        for name in [*names, UNFILTERED]
    ]


def _scores(readings: list[ReaderAnswer], names: list[str], question: str) -> list[ScoreShare]:
    given = {name: _scores_given(readings, name, question) for name in names}
    return [
        {"score": score, "filter": name, **percent_with_interval(given[name].count(score), len(given[name]))}
        for score in SCORES
        for name in names
    ]


def _of_reader(reader: str, own: list[ReaderAnswer], name: str) -> ReaderShare:
    artefacts, structure = (
        fmean(given) if (given := _scores_given(own, name, question)) else None for question in QUESTIONS
    )
    return {
        "reader": reader,
        "filter": name,
        **_preferred(own, name),
        "mean_artefacts": artefacts,
        "mean_structure": structure,
    }


def kappa(first: Sequence[Any], second: Sequence[Any], distance: Callable[[Any, Any], float]) -> float | None:
    """Cohen's: 1 is full agreement, and 0 what chance gives. None when both always gave one and the same answer."""
    by_chance = fmean(distance(a, b) for a, b in product(first, second))
    return 1 - fmean(map(distance, first, second)) / by_chance if by_chance else None


def _agreement(by_reader: dict[str, list[ReaderAnswer]]) -> list[Agreement]:
    """Of each two readers, in the trials that both answered. Scores that lie further apart count as more."""
    rows: list[Agreement] = []
    for (first, own), (second, other) in combinations(by_reader.items(), 2):
        shared = {reading.trial for reading in own} & {reading.trial for reading in other}
        both = [[reading for reading in readings if reading.trial in shared] for readings in (own, other)]
        for question in ("choice", *QUESTIONS) if shared else ():
            a, b = ([each for r in readings for each in r.scores.get(question, [r.choice])] for readings in both)
            distance = operator.ne if question == "choice" else lambda x, y: abs(x - y)
            same = percent_with_interval(sum(map(operator.eq, a, b)), len(a))
            rows.append(
                {"first": first, "second": second, "question": question, **same, "kappa": kappa(a, b, distance)}
            )
    return rows


def score_study(
    key: PathLike, answers: Iterable[PathLike], *, csv: PathLike | None = None, **shared: Unpack[SharedKeywords]
) -> Report:
    """Unblind and count the readers' answers, as `ctdenoise study score` does.

    Parameters
    ----------
    key : path
        The key that `create_study` wrote.
    answers : list of paths
        The files that the readers saved from the page.
    csv : path, optional
        Also write all the tables to one file.

    Returns
    -------
    dict
        The report. `forced_choice`, `artefacts` and `structure` are Mendrik's Tables IV to VI, with 95% confidence
        intervals. `by_reader` and `agreement` compare the readers.

    Other Parameters
    ----------------
    report : path or bool, optional
        Where to write the report as JSON. True is the usual place, and False writes none.
    force : bool
        Replace existing outputs.

    Examples
    --------
    >>> import ctdenoise
    >>> scores = ctdenoise.score_study("study.key.json", ["answers-a.json", "answers-b.json"])  # doctest: +SKIP
    >>> scores["readers"]  # doctest: +SKIP
    2
    """
    if str(csv) == STREAM:
        raise ParameterError(MessageOption("csv"), " cannot go to standard output. Name a file.")
    known, paths, notes = load_key(key), list(answers), list[str]()
    readings, names = read_answers(known, paths, notes), known["filters"]
    if not readings:
        raise InputError("The answer files hold no finished trial. Save them again after answering.")
    by_reader = {
        reader: [r for r in readings if r.reader == reader] for reader in dict.fromkeys(r.reader for r in readings)
    }
    scored = [*names, *([UNFILTERED] if len(names) == 1 else [])]  # its hidden copy is scored too
    with Workflow("study score", shared) as work:
        work.outputs.protect(map(Path, [key, *paths]))
        csv_path = work.claim_text(csv)
        work.claim_report()
        content: StudyScore = {
            "study": known["study"],
            "readers": len(paths),
            "answers": len(readings),
            "forced_choice": _choices(readings, names),
            "artefacts": _scores(readings, scored, "artefacts"),
            "structure": _scores(readings, scored, "structure"),
            "by_reader": [_of_reader(*reader, name) for reader in by_reader.items() for name in [*names, UNFILTERED]],
            "agreement": _agreement(by_reader),
            "warnings": notes,
        }
        report = work.finish(content)
        if csv_path:
            rows = [{"table": table, **row} for table in _TABLES for row in report[table]]
            write_csv(csv_path, rows, dict.fromkeys(column for row in rows for column in row))
        return report
