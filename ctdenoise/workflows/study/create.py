"""Make the page that readers see, and the key that they do not."""

import secrets
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np

from ctdenoise.engine.memory import plane_bytes, require_memory
from ctdenoise.errors import InputError, ParameterError
from ctdenoise.formats.align import aligned
from ctdenoise.formats.names import stem_of
from ctdenoise.image.orientation import View, view_of, views_of
from ctdenoise.image.volume import Header
from ctdenoise.pages.display import SLAB_SETTINGS, project, to_grey, window_for
from ctdenoise.pages.page import png_uri, write_page
from ctdenoise.report.document import SCHEMA, Report, ReportOutput, claim_text
from ctdenoise.report.types.studying import StudyKey, Trial
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.inputs import Inputs
from ctdenoise.workflows.simulating import checked_seed
from ctdenoise.workflows.study.score import UNFILTERED
from ctdenoise.workflows.workflow import Shared, Workflow

MOST_TRIALS = 150  # the paper's number


class _Trial(NamedTuple):
    case: int
    setting: str
    filters: tuple[str, ...]  # left to right
    position: float  # of the slab, as a share of the way through


def _draw_trials(cases: int, names: list[str], count: int | None, position: float | None, seed: int) -> list[_Trial]:
    """Every combination once before any comes twice."""
    random = np.random.default_rng(seed)
    kinds = list(product(range(cases), SLAB_SETTINGS, combinations(names, 2)))
    count = count or min(MOST_TRIALS, len(kinds))
    order = np.concatenate([random.permutation(len(kinds)) for _ in range(-(-count // len(kinds)))])[:count]
    return [
        _Trial(
            case, setting, pair[:: random.choice([1, -1])], random.uniform(0.4, 0.6) if position is None else position
        )
        for case, setting, pair in (kinds[k] for k in order)
    ]


def _view(header: Header, setting: str) -> View:
    views = views_of(header)
    return view_of(header, SLAB_SETTINGS[setting]["view"]) if len(views) > 1 else next(iter(views.values()))


def _case_pictures(inputs: Inputs, paths: dict[str, PathLike], trials: list[_Trial]) -> list[Report]:
    """One volume is in memory at a time."""
    with inputs.open(paths[UNFILTERED], is_main=True) as source:
        header, is_ct, shown = source.header, source.is_ct, [Report(images={}) for _ in trials]
        if header.times > 1:
            raise ParameterError(f"{paths[UNFILTERED]} is 4-D. Give one time point for each case.")
        if header.runs:
            raise InputError(f"{paths[UNFILTERED]} is not evenly spaced: {header.gap}. --spacing treats it as even.")
        require_memory("study create", 3 * source.planes * plane_bytes(source))
        for name, path in paths.items():
            with source if name == UNFILTERED else inputs.open(path) as opened:
                data = aligned(opened, header, path, paths[UNFILTERED]).volume().data
            for trial, entry in zip(trials, shown, strict=True):
                if name == UNFILTERED or name in trial.filters:
                    setting, view = SLAB_SETTINGS[trial.setting], _view(header, trial.setting)
                    planes = view.arrange(data)
                    count = max(1, round(setting["thickness"] / view.steps[0]))
                    slab = project(planes, round(trial.position * (len(planes) - 1)), count, setting["projection"])
                    entry.setdefault("window", setting["window"] if is_ct else window_for(slab, False))
                    level, width = entry["window"]
                    entry["images"][name] = png_uri(to_grey(slab, level, width, header.is_inverted))
                    entry |= {
                        "aspect": slab.shape[1] * view.steps[2] / (slab.shape[0] * view.steps[1]),
                        "sides": view.sides,
                    }
    return [
        {"setting": trial.setting, "aspect": entry["aspect"], "sides": entry["sides"]}
        | {"images": [entry["images"][name] for name in (UNFILTERED, *trial.filters)]}
        for trial, entry in zip(trials, shown, strict=True)
    ]


def create_study(
    page: PathLike,
    cases: Iterable[PathLike],
    filtered: Mapping[str, PathLike],
    *,
    key: PathLike | None = None,
    trials: int | None = None,
    position: float | None = None,
    seed: int | None = None,
    **shared: Unpack[Shared],
) -> Report:
    """Do what `ctdenoise study create` does, and return the key.

    `cases` are the unfiltered scans. `filtered` gives each filter's name and path, where {} stands for a case's name.
    """
    scans, seed = [Path(case) for case in cases], checked_seed(seed)
    if not scans or len(filtered) < 2 or UNFILTERED in filtered:
        raise ParameterError(f"A study needs a case and at least two --filtered versions, none named {UNFILTERED}.")
    if len(scans) > 1 and (
        any("{}" not in str(path) for path in filtered.values()) or len(set(map(stem_of, scans))) < len(scans)
    ):
        raise ParameterError(
            "With several cases, each needs its own name, and each --filtered path a {} for that name."
        )
    if (trials is not None and trials < 1) or not 0 <= (position or 0) <= 1 or STREAM in (str(page), str(key)):
        raise ParameterError(
            "Give --trials from 1 up, --position from 0 to 1, and file names for the page and the key."
        )
    drawn = _draw_trials(len(scans), list(filtered), trials, position, seed)
    paths: list[dict[str, Any]] = [
        {UNFILTERED: scan} | {name: str(path).replace("{}", stem_of(scan)) for name, path in filtered.items()}
        for scan in scans
    ]
    key_path = Path(key or Path(page).with_suffix(".key.json"))
    with Workflow("study key", shared) as work:
        inputs, outputs = work.inputs, work.outputs
        for of_case in paths:
            for name, path in of_case.items():
                inputs.open(path, is_main=name == UNFILTERED).close()
        page_path, key_output = claim_text(outputs, Path(page)), ReportOutput(outputs, key_path)
        work.claim_report()
        pictures: dict[int, Report] = {}
        for case, of_case in enumerate(paths):
            own = {k: trial for k, trial in enumerate(drawn) if trial.case == case}
            pictures |= zip(own, _case_pictures(inputs, of_case, list(own.values())), strict=True)
            work.advance((case + 1) / len(paths))
        # Not derived from the seed, which would give the order away.
        study = secrets.token_hex(8)
        write_page(
            page_path,
            "study",
            "Reader study",
            {"schema": SCHEMA, "study": study, "trials": [pictures[k] for k in sorted(pictures)]},
        )
        listed = [
            Trial(case=str(scans[case]), setting=setting, filters=list(pair), position=place)
            for case, setting, pair, place in drawn
        ]
        content = StudyKey(
            study=study, key=str(key_path), seed=seed, filters=list(filtered), trials=listed, warnings=[]
        )
        return key_output.write(work.finish(content))
