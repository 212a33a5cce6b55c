from typing import Any

import click

from ctdenoise.cli import options
from ctdenoise.cli.terminal import log


@click.command("compile")
@options.threads_option
@options.common_options()
def command(**given: Any) -> None:
    """Compile all filters for this CPU now, so that no later run has to.

    Otherwise each is compiled at its first use. They are kept in NUMBA_CACHE_DIR, or else in your cache folder, for
    each kind of CPU apart. Run this on the machine that will use them, with the same NUMBA_CACHE_DIR.

    \b
    Examples:
      ctdenoise compile
    """
    from ctdenoise.workflows.compile import compile_kernels

    log.info("The filters are compiled, and kept in %s.", compile_kernels(**given)["folder"])
