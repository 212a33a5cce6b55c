"""Long lists of options in groups, for --help and the man pages."""

from typing import Any

import click

_COMMON, _OF_METHODS, _LAST = "Common options", "Parameters of single methods", "Running"
# In the order in which they are shown. An option that is in no group is a common one.
_GROUPS = {
    _COMMON: "",
    "More outputs": "--residual --noise-map --preview --html --window --slice --all-slices --report --no-report",
    "Reading and writing": "--series --spacing --rescale --segment --format --dtype",
    "Making scans agree": "--match --target-thickness --target-sharpness --target-noise --thickness --sharpness",
    "Tuning any method": (
        "--preset --strength --noise --grain --stop --dims --keep-noise --max-removed --destreak --rician --rician-sd "
        "--like"
    ),
    _OF_METHODS: "",
    _LAST: "--threads --max-memory --quiet --verbose --version -h --help",
}


class MethodOption(click.Option):
    """A parameter that only some methods take."""


class GroupedCommand(click.Command):
    """`common` names options that belong in the first group for this command, whatever their usual one."""

    def __init__(self, *arguments: Any, common: str = "", **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._common = common.split()

    def _title(self, option: click.Option) -> str:
        if isinstance(option, MethodOption):
            return _OF_METHODS
        if option.opts[0] in self._common:
            return _COMMON
        return next((title for title, flags in _GROUPS.items() if option.opts[0] in flags.split()), _COMMON)

    def groups(self, ctx: click.Context) -> dict[str, list[click.Option]]:
        groups: dict[str, list[click.Option]] = {title: [] for title in _GROUPS}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option):
                groups[self._title(option)].append(option)
        return {title: options for title, options in groups.items() if options}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, options in self.groups(ctx).items():
            with formatter.section(title):
                if title == _OF_METHODS:
                    formatter.write_text("`ctdenoise methods NAME` and the man page list them.")
                else:
                    formatter.write_dl([record for option in options if (record := option.get_help_record(ctx))])
