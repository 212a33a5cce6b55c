"""Make the page that readers see, and the key that they do not."""

import math
import secrets
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np

from ctdenoise.engine.memory import plane_bytes, require_memory
from ctdenoise.errors import InputError, MessageOption, ParameterError
from ctdenoise.formats.align import in_axis_order_of
from ctdenoise.formats.file_names import stem_of
from ctdenoise.image.orientation import VIEWS, AnatomicalView, view_of, views_of
from ctdenoise.image.source import Source, in_hounsfield
from ctdenoise.image.volume import Array, Header
from ctdenoise.pages.display import checked_window, has_lungs, to_grey, window_for
from ctdenoise.pages.page import png_uri, write_page
from ctdenoise.pages.presets import CHEST_PRESETS, PROJECTIONS, SLAB_PRESETS, SlabPreset
from ctdenoise.report.document import SCHEMA, Report, ReportOutput, claim_text
from ctdenoise.report.types import StudyKey, Trial
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.inputs import InputOpener
from ctdenoise.workflows.simulate import checked_seed
from ctdenoise.workflows.study.answers import UNFILTERED
from ctdenoise.workflows.workflow import SharedKeywords, Workflow


def _parsed(text: str) -> tuple[str, SlabPreset]:
    if text.lower() in SLAB_PRESETS:
        return text.lower(), SLAB_PRESETS[text.lower()]
    name, _, rest = text.partition("=")
    try:
        view, projection, thickness, window = rest.lower().split(",", 3)
        if (
            name not in ("", "overall")
            and view in VIEWS
            and projection in PROJECTIONS
            and 0 <= float(thickness) < math.inf
        ):
            return name, SlabPreset(view, projection, float(thickness), checked_window(window))
    except ValueError:
        pass
    raise ParameterError(
        MessageOption("setting"),
        f" is {text!r}. Choose from {', '.join(SLAB_PRESETS)}, or give NAME=VIEW,PROJECTION,MM,LEVEL,WIDTH, such "
        "as kidney=coronal,average,3,40,400.",
    )


def chosen_settings(given: str | Iterable[str]) -> dict[str, SlabPreset]:
    return dict(map(_parsed, [given] if isinstance(given, str) else given))


def settings_for(source: Source, position: float) -> dict[str, SlabPreset]:
    """Mendrik's where the slabs go through the lungs, soft tissue in other CT, and else plain slices."""
    if source.hu_offset is None:
        return {"plain": SLAB_PRESETS["plain"]}
    scan, axis = in_hounsfield(source), view_of(source.header, "axial").order[0]
    index = round(position * (source.header.shape[axis] - 1))
    plane = (
        np.concatenate([slab.take(index, axis) for slab in scan.slabs()]) if axis else scan.read(index, index + 1)[0]
    )
    return CHEST_PRESETS if has_lungs(plane) else {"abdomen": SLAB_PRESETS["abdomen"]}


MOST_TRIALS = 150  # the paper's number


class _StudyTrial(NamedTuple):
    case: int
    setting: str
    filters: tuple[str, ...]  # left to right
    position: float  # of the slab, as a share of the way through


def _draw_trials(
    settings: list[dict[str, SlabPreset]], names: list[str], count: int | None, position: float | None, seed: int
) -> list[_StudyTrial]:
    """Every combination once before any comes twice. `settings` has an entry for each case."""
    random = np.random.default_rng(seed)
    kinds = [(case, *kind) for case, own in enumerate(settings) for kind in product(own, combinations(names, 2))]
    count = count or min(MOST_TRIALS, len(kinds))
    order = np.concatenate([random.permutation(len(kinds)) for _ in range(-(-count // len(kinds)))])[:count]
    return [
        _StudyTrial(
            case, setting, pair[:: random.choice([1, -1])], random.uniform(0.4, 0.6) if position is None else position
        )
        for case, setting, pair in (kinds[k] for k in order)
    ]


def _slab(data: Array, header: Header, setting: SlabPreset, position: float) -> tuple[Array, AnatomicalView]:
    """A slab is cut short at the volume's ends."""
    views = views_of(header)
    view = view_of(header, setting.view) if len(views) > 1 else next(iter(views.values()))
    planes, count = view.arrange(data), max(1, round(setting.thickness / view.steps[0]))
    first = round(position * (len(planes) - 1)) - count // 2
    return getattr(planes[max(0, first) : first + count], PROJECTIONS[setting.projection])(axis=0), view


def _checked_case(
    inputs: InputOpener, paths: dict[str, PathLike], chosen: dict[str, SlabPreset], position: float
) -> dict[str, SlabPreset]:
    """The case's settings."""
    for name, path in paths.items():
        if name != UNFILTERED:
            inputs.open(path).close()
    with inputs.open(paths[UNFILTERED], is_main=True) as source:
        if source.header.times > 1:
            raise ParameterError(f"{paths[UNFILTERED]} is 4-D. Give one time point for each case.")
        if source.header.runs:
            raise InputError(
                f"{paths[UNFILTERED]} is not evenly spaced: {source.header.gap}. ",
                MessageOption("spacing"),
                " treats it as even.",
            )
        require_memory("study create", 3 * source.planes * plane_bytes(source))
        return chosen or settings_for(source, position)


def _case_pictures(
    inputs: InputOpener, paths: dict[str, PathLike], settings: dict[str, SlabPreset], trials: list[_StudyTrial]
) -> list[Report]:
    """One volume is in memory at a time."""
    with inputs.open(paths[UNFILTERED], is_main=True) as source:
        header, offset, shown = source.header, source.hu_offset, [Report(images={}) for _ in trials]
        for name, path in paths.items():
            with source if name == UNFILTERED else inputs.open(path) as opened:
                data = in_axis_order_of(opened, header, path, paths[UNFILTERED]).volume().data
            for trial, entry in zip(trials, shown, strict=True):
                if name == UNFILTERED or name in trial.filters:
                    setting = settings[trial.setting]
                    slab, view = _slab(data, header, setting, trial.position)
                    slab = slab - (offset or 0)
                    is_in_other_units = offset is None and setting in SLAB_PRESETS.values()
                    entry.setdefault(
                        "window", window_for(slab, False) if is_in_other_units or not setting.window else setting.window
                    )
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
    settings: str | Iterable[str] = (),
    trials: int | None = None,
    position: float | None = None,
    seed: int | None = None,
    **shared: Unpack[SharedKeywords],
) -> Report:
    """Write a blinded reader study as an offline page, as `ctdenoise study create` does.

    Parameters
    ----------
    page : path
        The page for the readers.
    cases : list of paths
        The unfiltered scans.
    filtered : dict
        Each filter's name and path, where {} stands for a case's name. A single filter is compared with a hidden copy
        of the unfiltered scan.
    key : path, optional
        Where to write the key. Default: beside the page, ending in .key.json.
    settings : str, or several
        How to show the slabs: a name such as "lung", or "NAME=VIEW,PROJECTION,MM,LEVEL,WIDTH". Default: by the kind of
        scan.
    trials : int, optional
        Default: each case, setting and pair once, up to 150.
    position : float, optional
        Where the slabs lie, from 0 to 1. Default: at random from 0.4 to 0.6.
    seed : int, optional
        Of the trials' order. Default: a random one, which the key gives.

    Returns
    -------
    dict
        The key, whose `trials` say which filter is shown where. Keep it from the readers.

    Other Parameters
    ----------------
    series : int or str, optional
        Which of several series, by number or UID. "all" takes them as the phases of one 4-D image.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm, in place of the header's.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept.
    report : path or bool, optional
        Where to write the report as JSON. True is the usual place, and False writes none.
    force : bool
        Replace existing outputs.
    progress : callable, optional
        Called with the share of the work that is done, from 0 to 1.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> ctdenoise.write(noisy, "scan.nii")
    >>> ctdenoise.write(clean, "smooth.nii")
    >>> key = ctdenoise.create_study("study.html", ["scan.nii"], {"mine": "smooth.nii"}, trials=1, seed=1)
    >>> len(key["trials"])
    1
    """
    scans, seed = [Path(case) for case in cases], checked_seed(seed)
    if not scans or not filtered or UNFILTERED in filtered:
        raise ParameterError(
            "A study needs a case and at least one ", MessageOption("filtered"), f" version, none named {UNFILTERED}."
        )
    if len(scans) > 1 and (
        any("{}" not in str(path) for path in filtered.values()) or len(set(map(stem_of, scans))) < len(scans)
    ):
        raise ParameterError(
            "With several cases, each needs its own name, and each ",
            MessageOption("filtered"),
            " path a {} for that name.",
        )
    if (trials is not None and trials < 1) or not 0 <= (position or 0) <= 1 or STREAM in (str(page), str(key)):
        raise ParameterError(
            "Give ",
            MessageOption("trials"),
            " from 1 up, ",
            MessageOption("position"),
            " from 0 to 1, and file names for the page and the key.",
        )
    chosen, names = chosen_settings(settings), [*filtered, *([UNFILTERED] if len(filtered) == 1 else [])]
    paths: list[dict[str, Any]] = [
        {UNFILTERED: scan} | {name: str(path).replace("{}", stem_of(scan)) for name, path in filtered.items()}
        for scan in scans
    ]
    key_path = Path(key or Path(page).with_suffix(".key.json"))
    with Workflow("study key", shared) as work:
        inputs, outputs = work.inputs, work.outputs
        of_cases = [_checked_case(inputs, of_case, chosen, 0.5 if position is None else position) for of_case in paths]
        drawn = _draw_trials(of_cases, names, trials, position, seed)
        page_path, key_output = claim_text(outputs, Path(page)), ReportOutput(outputs, key_path)
        work.claim_report()
        pictures: dict[int, Report] = {}
        for case, of_case in enumerate(paths):
            own = {k: trial for k, trial in enumerate(drawn) if trial.case == case}
            pictures |= zip(own, _case_pictures(inputs, of_case, of_cases[case], list(own.values())), strict=True)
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
