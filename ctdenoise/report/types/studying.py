from typing import TypedDict

from ctdenoise.report.types.common import Content


class Trial(TypedDict):
    case: str
    setting: str
    filters: list[str]
    position: float


class StudyKey(Content):
    study: str
    seed: int
    filters: list[str]
    trials: list[Trial]


class Share(TypedDict):
    filter: str
    count: int
    of: int
    percent: float
    low: float
    high: float


class StudyScore(Content):
    study: str
    readers: int
    answers: int
    forced_choice: list[Share]
    artefacts: list[Share]
    structure: list[Share]
