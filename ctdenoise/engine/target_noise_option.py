"""The value of --target-noise, which is a number or names a scan."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from ctdenoise.errors import InputError, ParameterError, SeveralSeries

COMMON_TARGET = "common"
_log = logging.getLogger("ctdenoise")


def _noise_of(path: Path) -> float:
    from ctdenoise.formats.reading import open_image
    from ctdenoise.noise.measure import main_noise
    from ctdenoise.system.resources import Workers

    if not path.exists():
        raise ParameterError(f"--target-noise is {str(path)!r}, which is no number and no file. Give an SD or a scan.")
    try:
        with open_image(path) as source, Workers(1) as workers:
            noise = main_noise(source, workers)
    except SeveralSeries:
        raise InputError(
            f"{path} holds several series, so it sets no target. Give the noise SD that `ctdenoise info` finds in one."
        ) from None
    if not noise.level:
        raise InputError(f"No noise was found in {path}, so it sets no target. Give an SD instead.")
    if not noise.is_sure_of_level:
        _log.warning(
            "The noise of %s is hard to tell from its anatomy, so the target of %.3g is rough.", path, noise.level
        )
    return noise.level


def target_files(given: object) -> list[Path]:
    """Those of the scan that sets the target, which no output may replace."""
    from ctdenoise.formats.reading import files_of

    return list(files_of(Path(given))) if isinstance(given, str | os.PathLike) and os.path.exists(given) else []


def target_sd(given: object) -> object:
    """What is neither text nor a path is left for the check of a number."""
    if given == COMMON_TARGET:
        raise ParameterError("--target-noise common is for a batch. Give an SD, or a scan with the wanted noise.")
    if isinstance(given, str):
        with suppress(ValueError):
            return float(given)
    return _noise_of(Path(given)) if isinstance(given, str | os.PathLike) else given
