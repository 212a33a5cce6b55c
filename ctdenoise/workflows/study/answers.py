"""Read a study's key and the files that its readers saved."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from ctdenoise.errors import InputError
from ctdenoise.report.document import Report, load_report
from ctdenoise.system.paths import PathLike

SCORES = range(1, 6)
QUESTIONS = ("artefacts", "structure")
UNFILTERED = "unfiltered"
_AGAIN = 'Ask the reader to press "Save answers" again, and to send that file unchanged.'


class ReaderAnswer(NamedTuple):
    """One reader's answers in one trial."""

    reader: str
    trial: int
    setting: str
    filters: list[str]  # left and right
    choice: str
    scores: dict[str, list[int]]  # for each question, left and right


def load_key(path: PathLike) -> Report:
    key = load_report(path, "study key")
    try:
        is_whole = key["study"] and all(
            isinstance(trial["setting"], str) and len({*trial["filters"]} & {*key["filters"], UNFILTERED}) == 2
            for trial in key["trials"]
        )
    except (LookupError, TypeError):
        is_whole = False
    if not is_whole:
        raise InputError(f"{path} lacks some of its trials or filters. Give the key as `study create` wrote it.")
    return key


def _why_unreadable(path: PathLike) -> str | None:
    try:
        content = Path(path).read_bytes()
        found = json.loads(content)
    except OSError:
        return None  # `load_report` names the cause
    except ValueError as fault:
        if not content.strip():
            return "is empty"
        if content.lstrip().startswith(b"<"):
            return "is a web page, not the answers that the page saves"
        return f"is cut short or is not JSON ({fault})"
    kind = found.get("command") if isinstance(found, dict) else None
    return (
        None
        if kind == "study answers"
        else f"holds {f'a ctdenoise {kind!r} file' if kind else 'other JSON'}, not answers"
    )


def _is_among(value: Any, allowed: range) -> bool:
    return type(value) is int and value in allowed


def _why_malformed(answer: Any) -> str | None:
    if not isinstance(answer, dict):
        return f"is {answer!r}, not a set of answers"
    if not _is_among(answer.get("choice"), range(3)):
        return f"has the choice {answer.get('choice')!r}, where 0, 1 or 2 is needed"
    for question in QUESTIONS:
        pair = answer.get(question)
        if not isinstance(pair, list) or len(pair) != 2 or not all(_is_among(score, SCORES) for score in pair):
            return f"has {pair!r} for {question}, where two scores from 1 to 5 are needed"
    return None


def _load_answers(path: PathLike, key: Report) -> Report:
    if cause := _why_unreadable(path):
        raise InputError(f"{path} {cause}. {_AGAIN}")
    given = load_report(path, "study answers")
    if given.get("study") != key["study"]:
        raise InputError(f"{path} answers another study than this key's. Give the key that was made with its page.")
    count = len(given["answers"]) if isinstance(given.get("answers"), list) else 0
    if count != len(key["trials"]):
        raise InputError(f"{path} lists {count} trials, but the key has {len(key['trials'])}. {_AGAIN}")
    for number, answer in enumerate(given["answers"], 1):
        if answer is not None and (cause := _why_malformed(answer)):
            raise InputError(f"{path}: trial {number} {cause}. {_AGAIN}")
    return given


def read_answers(key: Report, paths: list[PathLike], notes: list[str]) -> list[ReaderAnswer]:
    readings, sittings, readers = [], dict[str, PathLike](), set[str]()
    for path in paths:
        given = _load_answers(path, key)
        if (sitting := str(given.get("sitting"))) in sittings:
            raise InputError(f"{path} repeats the sitting of {sittings[sitting]}. Give each reader's last file only.")
        sittings[sitting] = path
        reader = str(given.get("reader") or "").strip() or str(path)
        if reader in readers:
            notes.append(f"Two sittings name the reader {reader}. They are scored as two readers.")
            reader = f"{reader} ({path})"
        readers.add(reader)
        done = [
            ReaderAnswer(
                reader,
                number,
                trial["setting"],
                trial["filters"],
                [UNFILTERED, *trial["filters"]][answer["choice"]],
                {question: answer[question] for question in QUESTIONS},
            )
            for number, (trial, answer) in enumerate(zip(key["trials"], given["answers"], strict=True))
            if answer is not None
        ]
        if len(done) < len(key["trials"]):
            notes.append(f"{path} answers {len(done)} of {len(key['trials'])} trials.")
        readings += done
    return readings
