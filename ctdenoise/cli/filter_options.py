"""The options that say how to filter, shared by `filter` and `batch`."""

import click

from ctdenoise.cli.option_groups import MethodOption
from ctdenoise.cli.options import Decorator, combine_options, file_option, segment_option
from ctdenoise.engine.request import GENERAL_PARAMETERS
from ctdenoise.methods.parameters import Parameter, flag
from ctdenoise.methods.registry import DEFAULT_METHOD, METHODS, PARAMETERS

METHOD_NAME = click.Choice(list(METHODS), case_sensitive=False)


def _parameter_option(parameter: Parameter) -> Decorator:
    users = [name for name, method in METHODS.items() if parameter.name in method.parameters]
    notes = [f"In {parameter.unit}."] if parameter.unit else []
    if 0 < len(users) < 9:
        notes.append(f"For {', '.join(users)}.")
    cls = MethodOption if users else click.Option
    if parameter.kind is bool:
        return click.option(flag(parameter.name), cls=cls, is_flag=True, default=None, help=parameter.meaning)
    if parameter.metavar:
        return click.option(flag(parameter.name), metavar=parameter.metavar, help=parameter.meaning)
    if parameter.is_path:
        return file_option(flag(parameter.name), " ".join([parameter.meaning, *notes]), cls=cls)
    kind = click.Choice(parameter.choices) if parameter.choices else parameter.kind
    return click.option(flag(parameter.name), cls=cls, type=kind, help=" ".join([parameter.meaning, *notes]))


setting_options = combine_options(*map(_parameter_option, (*GENERAL_PARAMETERS, *PARAMETERS.values())))
filter_options = combine_options(
    click.option(
        "--method",
        type=METHOD_NAME,
        metavar="NAME",
        help=f"The filter: {', '.join(METHODS)}. Default: {DEFAULT_METHOD.name}.",
    ),
    file_option("--like", "Repeat the settings in this report."),
    file_option("--mask", "Filter only where this image is not 0."),
    segment_option,
    click.option("--max-memory", metavar="SIZE", help="Stay within this much memory, such as 2G."),
    setting_options,
)
