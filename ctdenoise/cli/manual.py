"""Man pages, made from the commands. `python -m ctdenoise.cli.manual man` writes them."""

import inspect
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from ctdenoise.cli.main import COMMANDS, EXIT_STATUSES, cli
from ctdenoise.cli.option_groups import GroupedCommand
from ctdenoise.version import __version__

_ENVIRONMENT = {
    "CTDENOISE_THREADS": "The default of --threads.",
    "NUMBA_CACHE_DIR": "Where compiled code is kept. Default: the user's cache folder, else the temporary folder.",
}


def _roff(text: str) -> str:
    escaped = text.replace("\\", "\\e").replace("-", "\\-")
    escaped = "".join(char if char.isascii() else f"\\[u{ord(char):04X}]" for char in escaped)
    return "\n".join("\\&" + line if line.startswith((".", "'")) else line for line in escaped.splitlines())


def _entries(entries: dict[str, str]) -> list[str]:
    return [f".TP\n\\fB{_roff(term)}\\fR\n{_roff(text)}" for term, text in entries.items()]


def _list(title: str, entries: dict[str, str]) -> list[str]:
    return [f".SH {title}", *_entries(entries)]


def _subcommands(context: click.Context) -> Iterator[click.Context]:
    group = context.command
    for name in group.list_commands(context) if isinstance(group, click.Group) else ():
        if isinstance(group, click.Group) and (child := group.get_command(context, name)):
            yield click.Context(child, context, name)


def examples(context: click.Context) -> list[str]:
    own = inspect.cleandoc(context.command.help or "").partition("\b\nExamples:\n")[2]
    return [line.strip() for line in own.splitlines()] or [
        line for child in _subcommands(context) for line in examples(child)
    ]


def _options(context: click.Context) -> list[str]:
    command = context.command
    if isinstance(command, GroupedCommand):
        groups = command.groups(context)
    else:
        groups = {"": [option for option in command.get_params(context) if isinstance(option, click.Option)]}
    lines = [".SH OPTIONS"]
    for title, options in groups.items():
        lines += [f".SS {_roff(title)}"] if title else []
        lines += _entries(dict(map(_declaration, options)))
    return lines


def _declaration(option: click.Option) -> tuple[str, str]:
    """Not click's own rendering, which changes between its versions."""
    if "--help" in option.opts:
        return "-h, --help", "Show the options and exit."
    return ", ".join(option.opts) + ("" if option.is_flag else f" {_value_name(option)}"), option.help or ""


def _page(context: click.Context) -> str:
    command, name = context.command, context.command_path.replace(" ", "-")
    paragraphs = inspect.cleandoc(command.help or "").partition("\b")[0].strip().split("\n\n")
    summary = COMMANDS.get(context.info_name or "", " ".join(paragraphs[0].split()))
    arguments = [
        each.metavar or (f"{each.name}" if each.required else f"[{each.name}]").upper()
        for each in command.params
        if isinstance(each, click.Argument)
    ]
    related = [child.command_path.replace(" ", "-") for child in _subcommands(context)]
    lines = [
        f'.TH {_roff(name.upper())} 1 "" "ctdenoise {__version__}" "ctdenoise manual"',
        f".SH NAME\n{_roff(name)} \\- {_roff(summary.rstrip('.'))}",
        f".SH SYNOPSIS\n\\fB{_roff(context.command_path)}\\fR [OPTIONS] {_roff(' '.join(arguments) or 'COMMAND')}",
        ".SH DESCRIPTION\n" + "\n.PP\n".join(map(_roff, paragraphs)),
        *(_list("COMMANDS", COMMANDS) if command is cli else []),
        *_options(context),
        ".SH EXAMPLES\n.nf\n" + _roff("\n".join(examples(context))) + "\n.fi",
        *_list("EXIT STATUS", {str(status): meaning for status, meaning in EXIT_STATUSES.items()}),
        *(_list("ENVIRONMENT", _ENVIRONMENT) if command is cli else []),
        ".SH SEE ALSO\n" + ", ".join(f"\\fB{_roff(page)}\\fR(1)" for page in related or ["ctdenoise"]),
    ]
    return "\n".join(lines) + "\n"


def _value_name(option: click.Option) -> str:
    choices = "|".join(option.type.choices) if isinstance(option.type, click.Choice) else ""
    return option.metavar or choices or option.type.name.upper()


def command_contexts(context: click.Context | None = None) -> Iterator[click.Context]:
    """Of the program, and of every command below it."""
    context = context or click.Context(cli, info_name="ctdenoise")
    yield context
    for child in _subcommands(context):
        yield from command_contexts(child)


def man_pages() -> dict[str, str]:
    """By file name."""
    return {context.command_path.replace(" ", "-") + ".1": _page(context) for context in command_contexts()}


if __name__ == "__main__":
    for file_name, text in man_pages().items():
        Path(sys.argv[1], file_name).write_text(text, encoding="ascii")
