"""The options that may name another scan: --match, and the targets for thickness, sharpness and noise."""

import logging
import os
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from ctdenoise.errors import InputError, MessageOption, ParameterError, SeveralSeries
from ctdenoise.formats.in_memory import is_in_memory, is_path, memory_source
from ctdenoise.image.source import Source, independent_parts
from ctdenoise.noise.measure import main_noise
from ctdenoise.sharpness.curve import is_curve_text
from ctdenoise.sharpness.measure import MOST_DOUBT, measure_sharpness
from ctdenoise.sharpness.thickness import slice_thickness
from ctdenoise.system.resources import Workers

COMMON_TARGET = "common"
TARGETS = ("target_thickness", "target_sharpness", "target_noise")
_log = logging.getLogger("ctdenoise")


def _measured(source: Source, name: str, wanted: list[str], workers: Workers) -> dict[str, Any]:
    part, found = max(independent_parts(source), key=lambda part: part.planes), dict[str, Any]()
    if wanted != ["target_noise"] and source.hu_offset is None:
        raise InputError(f"{name} does not look like CT, so it sets no sharpness or thickness. Name a CT scan.")
    if "target_sharpness" in wanted:
        if not (sharpness := measure_sharpness(part, workers)) or sharpness.doubt > MOST_DOUBT:
            cause = f"{name} shows too little clean skin, trachea or lung wall to tell its sharpness. Give a number as "
            raise InputError(cause, MessageOption("target_sharpness"), ", or name another scan.")
        found["target_sharpness"] = sharpness.curve.text
    if wanted == ["target_sharpness"]:
        return found
    noise = main_noise(source, workers)
    if "target_thickness" in wanted:
        found["target_thickness"] = slice_thickness(part.header, noise)[0]
    if "target_noise" in wanted:
        if not noise.level:
            raise InputError(f"No noise was found in {name}, so it sets no target. Give an SD instead.")
        if not noise.is_sure_of_level:
            doubt = "The noise of %s is hard to tell from its anatomy, so the target of %.3g is rough."
            _log.warning(doubt, name, noise.level)
        found["target_noise"] = noise.level
    return found


def _targets_in(scan: Any, option: str, wanted: list[str]) -> dict[str, Any]:
    from ctdenoise.formats.reading import open_image

    if is_path(scan) and not os.path.exists(scan):
        what = "no file. Name a scan." if option == "match" else "no number and no file. Give a number or a scan."
        raise ParameterError(MessageOption(option), f" is {str(scan)!r}, which is {what}")
    try:
        opened = open_image(scan) if is_path(scan) else nullcontext(memory_source(scan, None, None))
    except SeveralSeries:
        raise InputError(
            f"{scan} holds several series, so it sets no target. Give the numbers that `ctdenoise info` finds in one."
        ) from None
    with opened as source, Workers(1) as workers:
        if source.is_slow and source.stored_bytes < 2**26:
            source.keep_in_memory()
        return _measured(source, str(scan) if is_path(scan) else "The scan to match", wanted, workers)


def _is_scan(given: Any) -> bool:
    return (is_path(given) and given != COMMON_TARGET and not is_curve_text(given)) or is_in_memory(given)


def parts_to_match(options: Mapping[str, Any]) -> list[str]:
    """A target of its own replaces that part of a match, and a strength of 0 leaves the noise out."""
    idle = "target_noise" if options.get("strength") == 0 else None
    return [name for name in TARGETS if name not in options and name != idle]


def with_measured_targets(options: Mapping[str, Any]) -> dict[str, Any]:
    """Each scan that is named gives way to what is measured in it. The word common stays."""
    found = dict(options)
    for name in (*TARGETS, "thickness", "sharpness"):
        if isinstance(found.get(name), str):
            with suppress(ValueError):
                found[name] = float(found[name])
        if name in TARGETS and _is_scan(found.get(name)):
            found |= _targets_in(found[name], name, [name])
    if _is_scan(found.get("match")):
        found |= _targets_in(found.pop("match"), "match", parts_to_match(found))
    return found


def target_files(options: Mapping[str, Any]) -> list[Path]:
    """Those of the scans that set a target, which no output may replace."""
    from ctdenoise.formats.reading import files_of

    named = [options[name] for name in (*TARGETS, "match") if is_path(options.get(name))]
    return [file for path in named if os.path.exists(path) for file in files_of(Path(path))]
