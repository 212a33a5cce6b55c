from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.terminal import log, print_table, print_warnings, progress_bar


@click.command("train")
@click.argument("scans", nargs=-1, required=True, type=options.PATH, metavar="SCAN...")
@options.file_option("--output", "Where to write the weights.", required=True)
@click.option("--from", "start", metavar="FILE|shipped", help="Continue from these weights. Default: random ones.")
@click.option("--minutes", type=float, metavar="N", help="How long to train. Default: 10.")
@click.option("--steps", type=int, metavar="N", help="In place of --minutes, for a run that can be repeated exactly.")
@click.option("--seed", type=int, default=0, metavar="N", help="Default: 0.")
@options.reading_options
@options.rescale_option
@options.threads_option
@options.common_options()
def command(**given: Any) -> None:
    """Train the network of --method learned on ordinary scans, one for each patient. It needs PyTorch.

    No clean or paired scan is needed. A fifth of the patients are held out, and their error and harm are reported.
    A checkpoint is saved beside the output every minute; the same command resumes from it.

    \b
    Examples:
      ctdenoise train scan.nii.gz --output lab.weights --from shipped --steps 5
    """
    with progress_bar("Training") as progress:
        report = ctdenoise.train(**given, progress=progress)
    print_warnings(report)
    if (rows := report["held_out"]) and not given["report"]:
        print_table("Held-out patients, at a fifth of their dose", list(rows[0]), [list(row.values()) for row in rows])
    log.info("Wrote %s after %d steps. Use it with --method learned --weights.", given["output"], report["steps"])
