from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.terminal import log, print_table, print_warnings, progress_bar
from ctdenoise.pages.presets import SLAB_PRESETS

_TITLES = {
    "forced_choice": "Table IV. Forced choice: how often each was preferred when it was shown",
    "artefacts": "Table V. Artefacts, from 1 (improved) through 2 (unaltered) to 5 (severely worsened)",
    "structure": "Table VI. Fine structure and edges, from 1 (excellent) through 3 (no difference) to 5 (very poor)",
}


@click.group("study")
def command() -> None:
    """Create a blinded reader study as an offline page, and score the readers' answers."""


def _named_paths(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    named = dict(value.partition("=")[::2] for value in values)
    if len(named) < len(values) or not all([*named, *named.values()]):
        raise click.BadParameter("Give each as NAME=PATH, with a name of its own.")
    return named


@command.command("create")
@click.argument("page", type=options.PATH)
@click.argument("cases", nargs=-1, required=True, type=options.PATH, metavar="UNFILTERED...")
@click.option(
    "--filtered",
    multiple=True,
    required=True,
    metavar="NAME=PATH",
    callback=_named_paths,
    help="A filter's version of the cases; {} stands for a case's name. One alone is set against no filter.",
)
@options.file_option("--key", "Where to write the key. Default: beside PAGE, ending in .key.json.")
@click.option(
    "--setting",
    "settings",
    multiple=True,
    metavar="NAME",
    help=f"How to show the slabs: {', '.join(SLAB_PRESETS)}, or NAME=VIEW,PROJECTION,MM,LEVEL,WIDTH. Repeat it.",
)
@click.option("--trials", type=int, help="Default: each case, setting and pair once, up to 150.")
@click.option("--position", type=float, help="Where the slabs lie, from 0 to 1. Default: at random from 0.4 to 0.6.")
@click.option("--seed", type=int, help="Of the order. Default: a random one, which the key gives.")
@options.reading_options
@options.rescale_option
@options.common_options()
def create(**given: Any) -> None:
    """Write PAGE for the readers, and a key to keep from them.

    Each trial shows an unfiltered slab and two filtered ones. Without --setting, a chest gets the lung, trachea and
    mediastinal settings, other CT gets abdomen, and any other image plain slices.

    \b
    Examples:
      ctdenoise study create study.html scan.nii.gz --filtered a=scan.nii.gz --filtered b=full.nii.gz --seed 1
    """
    with progress_bar("Drawing") as progress:
        key = ctdenoise.create_study(**given, progress=progress)
    print_warnings(key)
    log.info("Wrote %s. Trials: %d. Keep %s from the readers.", given["page"], len(key["trials"]), key["key"])


def _cell(row: dict[str, Any]) -> str:
    return (
        f"{row['percent']:.0f}% ({row['low']:.0f}-{row['high']:.0f}), {row['count']}/{row['of']}" if row["of"] else "–"
    )


def _print_scores(report: dict[str, Any]) -> None:
    click.echo(f"Readers: {report['readers']}. Answers: {report['answers']}. Cells: share (95% interval), count/n.\n")
    for name, title in _TITLES.items():
        by = next(iter(report[name][0]))
        lines: dict[Any, dict[str, str]] = {}
        for row in report[name]:
            lines.setdefault(row[by], {})[row["filter"]] = _cell(row)
        columns = [by, *next(iter(lines.values()))]
        print_table(title, columns, [[label, *cells.values()] for label, cells in lines.items()])
    rows = [
        [row["reader"], row["filter"], _cell(row), row["mean_artefacts"], row["mean_structure"]]
        for row in report["by_reader"]
    ]
    print_table("Each reader", ["reader", "filter", "preferred", "mean artefacts", "mean structure"], rows)
    if rows := [
        [row["first"], row["second"], row["question"], _cell(row), row["kappa"]] for row in report["agreement"]
    ]:
        note = "Cohen's kappa is 1 for full agreement and 0 for chance. For the scores it has linear weights."
        print_table("Agreement between readers", ["reader", "with", "question", "same answer", "kappa"], rows, note)


@command.command("score")
@click.argument("key", type=options.PATH)
@click.argument("answers", nargs=-1, required=True, type=options.PATH, metavar="ANSWERS...")
@options.file_option("--csv", "Also write all the tables to one file.")
@options.common_options()
def score(**given: Any) -> None:
    """Unblind the files that readers saved, and print Mendrik's Tables IV to VI with 95% confidence intervals.

    Each reader's own answers follow, and how far each two readers agree.

    \b
    Examples:
      ctdenoise study score study.key.json answers-*.json
    """
    report = ctdenoise.score_study(**given)
    print_warnings(report)
    if not given["report"]:
        _print_scores(report)
