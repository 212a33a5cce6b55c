"""What stands for a file."""

import os
import sys

from ctdenoise.errors import OutputError

PathLike = str | os.PathLike[str]
STREAM = "-"


def check_standard_output(what: str) -> None:
    if sys.stdout is None:
        raise OutputError(f"The {what} is to go to standard output, which is closed. Name a file.")
