"""What stands for a file."""

import os

PathLike = str | os.PathLike[str]
STREAM = "-"
