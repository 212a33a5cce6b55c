"""For maintainers: `python -m ctdenoise.cli.fit_rule SCAN... --output FILE` fits the automatic rules."""

from pathlib import Path

import click

from ctdenoise.engine.auto import rule_name
from ctdenoise.formats.file_names import stem_of
from ctdenoise.formats.reading import open_image
from ctdenoise.methods.registry import DEFAULT_METHOD, METHODS
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import patient_from
from ctdenoise.training.rule import fit_rule, save_rules
from ctdenoise.training.rule_cases import rule_cases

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
@click.option(
    "--hold-out", multiple=True, metavar="NAME", help="A scan among the SCANS to leave out, without its suffix."
)
@click.option("--cases", "count", default=240, help="Simulations to fit on.")
def command(
    scans: tuple[Path, ...], output: Path, chosen: tuple[str, ...], steps: int, hold_out: tuple[str, ...], count: int
) -> None:
    """Fit on the SCANS. The shipped rules are ctdenoise/engine/auto_rule.json."""
    if unknown := set(hold_out) - set(map(stem_of, scans)):
        raise click.UsageError(f"--hold-out names {', '.join(sorted(unknown))}, which is not among the SCANS.")
    patients = []
    for path in sorted(scans, key=stem_of):
        if stem_of(path) not in hold_out:
            with open_image(path) as source:
                patients.append(patient_from(stem_of(path), source))
    with Workers() as workers:
        cases = rule_cases(patients, count, workers)
    for name in chosen or _RULES:
        method, planar = _RULES[name]
        divisor = 1 if method is DEFAULT_METHOD else min(6, len(method.rule.fitted))
        rule = fit_rule(method, planar, cases, max(1, steps // divisor))
        save_rules(output, {name: rule}, patients)
        click.echo(f"Fitted {name}.")


if __name__ == "__main__":
    command()
