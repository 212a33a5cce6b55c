"""For maintainers: `python -m ctdenoise.cli.fit_rule SCAN... --output FILE` fits the automatic rules."""

from pathlib import Path

import click

from ctdenoise.engine.auto import rule_name
from ctdenoise.formats.file_names import stem_of
from ctdenoise.formats.reading import open_image
from ctdenoise.methods.registry import DEFAULT_METHOD, METHODS
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import make_cases, patient_from, split
from ctdenoise.training.other_cases import other_cases
from ctdenoise.training.rule import fit_rule, save_rules

_SCANS_TO_OTHER = 6  # cases from the scans for each one that stands for MR or micro-CT
_RULES = {
    rule_name(method, dims == 2): (method, dims == 2)
    for method in METHODS.values()
    for dims in sorted({2, *method.dims}, reverse=True)
    if method.rule.fitted
}


@click.command()
@click.argument("scans", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--output", required=True, type=click.Path(path_type=Path), help="Saved after each rule.")
@click.option("--rule", "chosen", multiple=True, type=click.Choice(list(_RULES)), help="Default: all.")
@click.option(
    "--steps", default=4000, help="For the default method; the others get a sixth, or more if they have few parameters."
)
@click.option("--cases", "count", default=180, help="Simulations to fit on.")
def command(scans: tuple[Path, ...], output: Path, chosen: tuple[str, ...], steps: int, count: int) -> None:
    """Fit on the SCANS, of which a fifth are held out. The shipped rules are ctdenoise/engine/auto_rule.json."""
    patients = []
    for path in scans:
        with open_image(path) as source:
            patients.append(patient_from(stem_of(path), source))
    seen, unseen = split(patients)
    with Workers() as workers:
        cases = [*make_cases(seen, count, 0, workers), *other_cases(seen, count // _SCANS_TO_OTHER, 0, workers)]
    for name in chosen or _RULES:
        method, planar = _RULES[name]
        divisor = 1 if method is DEFAULT_METHOD else min(6, len(method.rule.fitted))
        rule = fit_rule(method, planar, cases, max(1, steps // divisor))
        save_rules(output, {name: rule}, seen, unseen)
        click.echo(f"Fitted {name}.")


if __name__ == "__main__":
    command()
