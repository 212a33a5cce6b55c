"""The command group, and the one place where a fault becomes a message and an exit status."""

import gc
import os
import signal
import sys
from difflib import get_close_matches
from importlib import import_module
from types import FrameType
from typing import Any, NoReturn

import click

from ctdenoise.cli.terminal import discard, prepare_streams, print_message
from ctdenoise.errors import CtdenoiseError
from ctdenoise.version import __version__

# Listed here so that --help imports none of them.
COMMANDS = {
    "filter": "Denoise an image.",
    "evaluate": "Measure images, with or without a reference.",
    "simulate-lowdose": "Make a noisier copy of a scan.",
    "batch": "Denoise many scans, on one machine or a cluster.",
    "bench": "Time the filters, race other tools, redo the papers.",
    "harm": "Measure what a filter does to lesions and vessels in your scan.",
    "train": "Train the learned filter on your own scans.",
    "info": "Show an image's series, geometry and noise.",
    "compile": "Compile all filters ahead of time.",
    "methods": "Describe the filters and their options.",
    "phantom": "Write a test object.",
    "study": "Create or score a blinded reader study.",
}
# What newcomers try, and the command that they mean.
_OTHER_WORDS = {"denoise": "filter", "smooth": "filter", "compare": "evaluate", "metrics": "evaluate"}
_OTHER_WORDS |= {"simulate": "simulate-lowdose", "benchmark": "bench"}
EXIT_STATUSES = {
    0: "Done.",
    1: "Failed while running.",
    2: "Wrong usage.",
    3: "An input is unreadable or ambiguous.",
    4: "An output was refused.",
    129: "The terminal hung up.",
    130: "Interrupted.",
    141: "The pipe on standard output was closed.",
    143: "Terminated.",
}


def _fail(message: object, status: int) -> NoReturn:
    print_message(f"Error: {message}")
    sys.exit(status)


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> Any:
        return import_module(f"ctdenoise.cli.{cmd_name.replace('-', '_')}").command if cmd_name in COMMANDS else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        word = args[0]
        if word not in COMMANDS and not word.startswith("-") and not ctx.resilient_parsing:
            near = get_close_matches(word.lower(), [*COMMANDS, *_OTHER_WORDS], n=1, cutoff=0.7)
            meant = _OTHER_WORDS.get(near[0], near[0]) if near else "filter" if os.path.exists(word) else None
            remedy = f"Did you mean `ctdenoise {meant}`?" if meant else f"The commands are {', '.join(COMMANDS)}."
            ctx.fail(f"No such command {word!r}. {remedy}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
            if sys.stdout:
                sys.stdout.flush()
        except CtdenoiseError as fault:
            _fail(fault.message, fault.exit_status)
        except KeyboardInterrupt:
            _fail("Interrupted.", 130)
        except BrokenPipeError:
            discard(1)  # Python flushes again on exit, and would complain
            sys.exit(141)
        except MemoryError:
            _fail("Out of memory. For `filter`, give a --max-memory that this process is allowed.", 1)
        except OSError as fault:
            _fail(f"{fault}. Check the free space and permissions, and run it again.", 1)


@click.group("ctdenoise", cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ctdenoise", message="%(prog)s %(version)s")
def cli() -> None:
    """Denoise low-dose CT, radiographs, micro-CT and MR with diffusion filters.

    For research, not for diagnosis.

    \b
    Examples:
      ctdenoise filter ct_folder out.nii.gz
    """


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    sys.exit(128 + number)  # unwinds, so that temporary files are removed


def main() -> None:
    prepare_streams()
    signal.signal(signal.SIGTERM, _terminate)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, _terminate)
    # BLAS is barely used, and its idle threads would spin on the kernels' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Numba's import makes so many lasting objects that collecting costs a fifth of the start-up.
    gc.set_threshold(200_000)
    # While one thread imports Numba, another would otherwise wait 5 ms for the GIL after each call to NumPy.
    sys.setswitchinterval(0.0005)
    try:
        cli(prog_name="ctdenoise")
    finally:
        gc.freeze()
