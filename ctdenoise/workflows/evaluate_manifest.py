"""Measure the results of several methods for many patients, and compare the methods over the patients."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple, cast

from ctdenoise.errors import InputError, MessageOption, ParameterError
from ctdenoise.formats.csv_table import Columns, CsvTable, path_in, plain_name, read_text
from ctdenoise.metrics.catalogue import METRICS
from ctdenoise.metrics.labels import MEASURES
from ctdenoise.metrics.statistics import estimate_mean, holm
from ctdenoise.pages.methods import write_methods_page
from ctdenoise.report.document import Report
from ctdenoise.report.table import write_csv
from ctdenoise.report.types import Comparison, EvaluationReport, Group, LabelRow, MissingResult, Result
from ctdenoise.system.paths import PathLike
from ctdenoise.workflows.image_set import ImageSet, MeasuringOptions
from ctdenoise.workflows.inputs import InputOpener
from ctdenoise.workflows.workflow import SharedKeywords, Workflow

_COLUMNS = Columns(("image", "reference", "patient", "method"), ("noisy", "mask", "labels"))
_ROLES = ("reference", *_COLUMNS.optional)
_RESULT_COLUMNS = ("path", "reference", "patient", "method")
_GROUP_COLUMNS = ("method", "metric", "n", "mean", "sd", "ci95_low", "ci95_high")
_COMPARISON_COLUMNS = ("first", "second", "metric", "n", "difference", "ci95_low", "ci95_high", "p", "p_holm")
_TAKEN = {*Result.__annotations__, *METRICS, *_GROUP_COLUMNS, *_COMPARISON_COLUMNS}
_MOST_NAMED = 20

GroupKey = tuple[tuple[str, str], ...]  # each column of --by, with its value


class _Row(NamedTuple):
    number: int
    image: str
    patient: str
    method: str
    given: tuple[tuple[str, str], ...]  # the path of the reference and of the other inputs, by role
    own: dict[str, str]
    group: GroupKey


def _described(group: GroupKey) -> str:
    return " at " + ", ".join(f"{column} {value}" for column, value in group) if group else ""


def _check_repeats(path: Path, rows: list[_Row]) -> None:
    """Two results of one patient are not independent, and neither is the pair of a third."""
    seen: dict[tuple[Any, ...], _Row] = {}
    for row in rows:
        if (first := seen.setdefault((row.group, row.patient, row.method), row)) is not row:
            differing = [column for column, value in row.own.items() if value != first.own[column]]
            raise InputError(
                f"{path}: the rows {first.number} and {row.number} both hold {row.method} for the patient "
                f"{row.patient}{_described(row.group)}, and a patient counts once in a group. ",
                *(("Add ", MessageOption("by", differing[0])) if differing else ("Remove one",)),
                ".",
            )


def _read_rows(path: Path, by: Iterable[str], notes: list[str]) -> list[_Row]:
    table = CsvTable(path, read_text(path, notes), _COLUMNS)
    headings = table.own_headings({*_TAKEN, *(LabelRow.__annotations__ if "labels" in table else ())}, notes)
    known = {plain_name(column): heading for column, heading in headings.items()}
    if unknown := [column for column in by if plain_name(column) not in known]:
        raise ParameterError(
            MessageOption("by", unknown[0]),
            f" must name a column of your own in {path}, which has {', '.join(headings) or 'none'}. "
            "The results are always grouped by method.",
        )
    columns, rows = dict.fromkeys(known[plain_name(column)] for column in by), []
    for number, cells, typed in table:
        own = {headings[column]: value for column, value in typed.items()}
        if empty := [column for column in columns if not own[column]]:
            raise InputError(
                f"{path}, row {number}: the {empty[0]} cell is empty, so the row is in no group. Fill it in."
            )
        given = tuple((role, path_in(cells[role], path)) for role in _ROLES if role in cells)
        group = tuple((column, own[column]) for column in columns)
        rows.append(_Row(number, path_in(cells["image"], path), cells["patient"], cells["method"], given, own, group))
    if not rows:
        raise InputError(f"{path} has no row below its header. Add one for each result.")
    _check_repeats(path, rows)
    return rows


def _missing(rows: list[_Row]) -> list[MissingResult]:
    """Each patient of a group, with each method that others of the group have and it has not."""
    present = {(row.group, row.patient, row.method) for row in rows}
    methods: dict[GroupKey, dict[str, None]] = defaultdict(dict)
    for row in rows:
        methods[row.group][row.method] = None
    return [
        MissingResult(by=dict(group), patient=patient, method=method)
        for group, patient in dict.fromkeys((row.group, row.patient) for row in rows)
        for method in methods[group]
        if (group, patient, method) not in present
    ]


def _design_warnings(rows: list[_Row], missing: list[MissingResult]) -> list[str]:
    notes = []
    if names := [f"{each['method']} for {each['patient']}{_described(tuple(each['by'].items()))}" for each in missing]:
        more = f"; and {len(names) - _MOST_NAMED} more, which the report lists" if len(names) > _MOST_NAMED else ""
        notes.append(
            f"These results are missing: {'; '.join(names[:_MOST_NAMED])}{more}. The paired tests leave those patients "
            "out, and the methods' means are not of the same patients."
        )
    patients, inputs = defaultdict(set), defaultdict(set)
    for row in rows:
        patients[row.group].add(row.patient)
        inputs[row.group, row.patient].add(tuple(pair for pair in row.given if pair[0] in ("reference", "mask")))
    if lone := [group for group, own in patients.items() if len(own) < 2]:
        notes.append(f"There is only one patient{' and'.join(map(_described, lone))}, which gives no SD and no test.")
    if uneven := [patient + _described(group) for (group, patient), own in inputs.items() if len(own) > 1]:
        notes.append(f"The methods differ in their reference or mask for {'; '.join(uneven[:_MOST_NAMED])}.")
    return notes


def _figures(result: Result) -> Iterator[tuple[str, float | None]]:
    """The metrics, and the measures of each label. A label is known among patients by its name, where it has one."""
    yield from result["metrics"].items()
    for label in result.get("labels", ()):
        name = (label["name"] or f"label {label['label']}") + (f", time {label['time']}" if "time" in label else "")
        for key, value in label.items():
            if key.removeprefix("bias_") in MEASURES:
                yield f"{name}: {key}", cast(float | None, value)


def _in_order(group: GroupKey) -> list[tuple[float, str]]:
    """Numbers by their size, and before any text."""
    return [
        (float(value.replace(",", ".")) if re.fullmatch(r"-?\d*[.,]?\d+", value) else math.inf, value)
        for _, value in group
    ]


def _statistics(rows: list[_Row], results: list[Result]) -> tuple[list[Group], list[Comparison]]:
    # By group, metric, method and patient.
    values: dict[GroupKey, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    for row, result in zip(rows, results, strict=True):
        for metric, value in _figures(result):
            if value is not None and math.isfinite(value):
                values[row.group][metric][row.method][row.patient] = value
    methods, groups, comparisons = dict.fromkeys(row.method for row in rows), [], []
    for group in sorted(values, key=_in_order):
        for metric, found in values[group].items():
            by, present = dict(group), [method for method in methods if method in found]
            for method in present:
                n, mean, sd, ci95, *_ = estimate_mean(list(found[method].values()))
                groups.append(Group(by=by, method=method, metric=metric, n=n, mean=mean, sd=sd, ci95=ci95))
            tests = {
                (a, b): estimate_mean(
                    [value - found[b][patient] for patient, value in found[a].items() if patient in found[b]]
                )
                for a, b in combinations(present, 2)
            }
            comparisons += [
                Comparison(
                    by=by,
                    methods=list(pair),
                    metric=metric,
                    n=test.n,
                    difference=test.mean,
                    ci95=test.ci95,
                    p=test.p,
                    p_holm=p_holm,
                )
                for (pair, test), p_holm in zip(tests.items(), holm([test.p for test in tests.values()]), strict=True)
            ]
    return groups, comparisons


def _flat(row: Report) -> Report:
    ends = dict(zip(("ci95_low", "ci95_high"), row["ci95"], strict=True))
    return row | row["by"] | ends | dict(zip(("first", "second"), row.get("methods", ()), strict=False))


def _write_tables(paths: dict[str, Path], report: Report) -> None:
    results, leading = report["results"], [*_RESULT_COLUMNS, *report["own_columns"]]
    used = {key for result in results for key in result["metrics"]}
    write_csv(paths[""], (each | each["metrics"] for each in results), [*leading, *filter(used.__contains__, METRICS)])
    for name, columns in (("groups", _GROUP_COLUMNS), ("comparisons", _COMPARISON_COLUMNS)):
        write_csv(paths[f"-{name}"], map(_flat, report[name]), [*report["by"], *columns])
    if "-labels" in paths:
        used = {key for result in results for label in result.get("labels", ()) for key in label}
        rows = (result | label for result in results for label in result.get("labels", ()))
        write_csv(paths["-labels"], rows, [*leading, *filter(used.__contains__, LabelRow.__annotations__)])


def _claim_tables(work: Workflow, csv: Path, has_labels: bool) -> dict[str, Path]:
    endings = ["", "-groups", "-comparisons", *(["-labels"] if has_labels else [])]
    return {ending: cast(Path, work.claim_text(csv.with_name(csv.stem + ending + csv.suffix))) for ending in endings}


def evaluate_manifest(
    path: Path,
    by: list[str],
    options: MeasuringOptions,
    csv: PathLike | None,
    html: PathLike | None,
    work: Workflow,
    shared: SharedKeywords,
) -> Report:
    @contextmanager
    def opened(rows: list[_Row]) -> Iterator[ImageSet]:
        with InputOpener(work.outputs, shared) as inputs:
            try:
                yield ImageSet([row.image for row in rows], dict(rows[0].given), options, inputs, work.workers)
            except (InputError, ParameterError) as fault:
                where = f"row{'s' if rows[1:] else ''} {', '.join(str(row.number) for row in rows)}"
                raise type(fault)(f"{path}, {where}: ", fault.message) from None
            notes.extend(f"{rows[0].patient}: {note}" for note in inputs.warnings)

    notes: list[str] = []
    rows = _read_rows(path, by, notes)
    work.outputs.protect([path])
    # A patient's methods are measured together, so that their noise is taken in the same regions.
    sets: dict[tuple[Any, ...], list[_Row]] = defaultdict(list)
    for row in rows:
        sets[row.group, row.patient, row.given].append(row)
    for members in sets.values():  # so that a fault in the last row shows before the long work
        with opened(members):
            pass
    tables = _claim_tables(work, Path(csv), any("labels" in dict(row.given) for row in rows)) if csv else None
    page = work.claim_text(html)
    work.claim_report()

    measured: dict[int, Result] = {}
    is_ct = True
    for members in sets.values():
        with opened(members) as images:
            for row, result in zip(members, images.results(), strict=True):
                kept = {key: value for key, value in result.items() if key in ("metrics", "labels")}  # not the curves
                named = dict(zip(_RESULT_COLUMNS, (row.image, row.given[0][1], row.patient, row.method), strict=True))
                measured[row.number] = cast(Result, named | row.own | kept)
                work.advance(len(measured) / len(rows))
            own_notes = (note.removesuffix(" Give --roi.") for note in images.evaluation.warnings)
            notes.extend(f"{members[0].patient}: {note}" for note in own_notes)
            is_ct &= images.evaluation.is_ct
    results, missing = [measured[row.number] for row in rows], _missing(rows)
    groups, comparisons = _statistics(rows, results)
    report = work.finish(
        EvaluationReport(
            manifest=str(path),
            by=list(dict(rows[0].group)),
            own_columns=list(rows[0].own),
            parameters={"body": options.body, "unit": "HU" if is_ct else ""},
            results=results,
            groups=groups,
            comparisons=comparisons,
            missing=missing,
            warnings=_design_warnings(rows, missing) + notes,
        )
    )
    if tables:
        _write_tables(tables, report)
    if page:
        write_methods_page(page, report)
    return report
