from typing import Any

import click

from ctdenoise.cli import options
from ctdenoise.cli.terminal import print_table
from ctdenoise.methods.method import Method
from ctdenoise.methods.parameters import flag
from ctdenoise.methods.registry import METHODS, PARAMETERS
from ctdenoise.report.document import ReportOutput, new_report
from ctdenoise.system.staging import StagedOutputs


def _describe(method: Method) -> dict[str, Any]:
    def shown(value: Any) -> Any:
        return value.__doc__ if callable(value) else value

    timing = {"iterations", "time_step", "tensor_every"} if "time" in method.rule.fitted else set()
    return {
        "name": method.name,
        "summary": method.about.summary,
        "equation": method.about.equation,
        "citation": method.about.citation,
        "dims": method.dims,
        "options": [
            {
                "option": flag(name),
                "unit": PARAMETERS[name].unit,
                "auto": "from the noise"
                if name in {*timing, *method.rule.fitted}
                else shown(method.presets.auto.get(name, value)),
                "paper": shown(value),
                "meaning": PARAMETERS[name].meaning,
            }
            for name, value in method.presets.paper.items()
        ],
    }


@click.command("methods")
@click.argument("name", required=False, type=click.Choice(list(METHODS)), metavar="[NAME]")
@options.common_options()
def command(name: str | None, report: Any, force: bool) -> None:
    """List the filters, or show one's equation, options, units, defaults and paper.

    \b
    Examples:
      ctdenoise methods
      ctdenoise methods hdcs
    """
    methods = [_describe(METHODS[each]) for each in ([name] if name else METHODS)]
    if report:
        with StagedOutputs(force) as outputs:
            ReportOutput(outputs, report).write(new_report("methods", {"methods": methods, "warnings": []}))
    elif name:
        about = methods[0]
        title, rows = f"{name}: {about['summary']}\n{about['equation']}", about["options"]
        print_table(title, list(rows[0]), [list(row.values()) for row in rows], f"\n{about['citation']}")
    else:
        rows = [[each["name"], f"{each['dims'][0]}-D", each["summary"]] for each in methods]
        print_table("", ["method", "default", "what it does"], rows, "\n`ctdenoise methods NAME` gives the options.")
