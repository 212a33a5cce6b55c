from typing import NotRequired, TypedDict

from ctdenoise.report.types.common import ReportContent


class Trial(TypedDict):
    case: str
    setting: str
    filters: list[str]
    position: float


class StudyKey(ReportContent):
    study: str
    key: NotRequired[str]
    seed: int
    filters: list[str]
    trials: list[Trial]


class Share(TypedDict):
    count: int
    of: int
    percent: float | None
    low: float | None
    high: float | None


class ChoiceShare(Share):
    setting: str
    filter: str


class ScoreShare(Share):
    score: int
    filter: str


class ReaderShare(Share):
    """How often one reader preferred a filter, and the mean scores that they gave it."""

    reader: str
    filter: str
    mean_artefacts: float | None
    mean_structure: float | None


class Agreement(Share):
    """How often two readers gave the same answer."""

    first: str
    second: str
    question: str
    kappa: float | None


class StudyScore(ReportContent):
    study: str
    readers: int
    answers: int
    forced_choice: list[ChoiceShare]
    artefacts: list[ScoreShare]
    structure: list[ScoreShare]
    by_reader: NotRequired[list[ReaderShare]]
    agreement: NotRequired[list[Agreement]]
