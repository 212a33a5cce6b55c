"""The options that say how to filter, shared by `filter` and `batch`."""

import click

from ctdenoise.cli.options import Decorator, file_option, together
from ctdenoise.filters.parameters import PARAMETERS, PRESETS, STOP_RULES, Parameter, flag
from ctdenoise.filters.registry import METHODS


def _parameter_option(parameter: Parameter) -> Decorator:
    users = [name for name, method in METHODS.items() if parameter.name in method.paper]
    notes = [f"In {parameter.unit}."] * bool(parameter.unit) + [f"For {', '.join(users)}."] * (len(users) < 9)
    kind = click.Choice(parameter.choices) if parameter.choices else parameter.kind
    return click.option(flag(parameter.name), type=kind, help=" ".join([parameter.meaning, *notes]))


filter_options = together(
    click.option(
        "--method",
        type=click.Choice(list(METHODS)),
        metavar="NAME",
        help=f"The filter: {', '.join(METHODS)}. Default: hdcs.",
    ),
    click.option(
        "--preset",
        type=click.Choice(PRESETS),
        help="auto (the default) follows the measured noise; paper and thorax give published values.",
    ),
    click.option("--strength", type=float, help="Scales the diffusion time: 0 changes nothing, 1 is the default."),
    click.option("--noise", type=float, metavar="SD", help="The noise level, in place of the measured one."),
    click.option("--stop", type=click.Choice(STOP_RULES), help="Let a rule choose the number of iterations."),
    click.option("--dims", type=int, metavar="2|3", help="2 filters slice by slice."),
    file_option("--like", "Repeat the settings in this report."),
    file_option("--mask", "Filter only where this image is not 0."),
    click.option("--max-memory", metavar="SIZE", help="Stay within this much memory, such as 2G."),
    *map(_parameter_option, PARAMETERS.values()),
)
