"""Tell a folder's series of slices by their names, among the logs and previews that scanners leave beside them,
and join their places."""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from ctdenoise.errors import InputError, Message, MessageOption, NoSuchSeries, SeveralSeries
from ctdenoise.image.volume import Matrix, is_usable_affine

Numbered = list[tuple[int, Path]]

# TIFF and PNG have no field for a place in space, so ours is kept as text under this key.
PLACE_KEY = "ctdenoise_lps_affine"


def _with_negative_numbers(runs: dict[str, Numbered]) -> dict[str, Numbered]:
    """A hyphen is a minus sign where the numbers then lead evenly into another run's, as z-2, z-1, z0 and z1 do."""
    joined = dict(runs)
    for name in (name for name in runs if "-#" in name):
        for other in (name.replace("-#", "#"), name.replace("-#", "+#")):
            both = sorted([*((-number, path) for number, path in runs[name]), *runs.get(other, ())])
            if other in joined and len({b - a for (a, _), (b, _) in pairwise(both)}) == 1 and both[0][0] < 0:
                joined[other] = both
                joined.pop(name, None)
    return joined


def numbered_runs(paths: list[Path], is_slice: Callable[[Path], bool]) -> dict[str, Numbered]:
    """Files whose names differ in one number, under their name with # in its place."""
    alike = defaultdict(list)
    for path in paths:
        pieces = re.split(r"([0-9]+)", path.stem)
        alike[tuple(pieces[::2])].append((pieces, path))
    runs = defaultdict(list)
    for group in alike.values():
        places = range(1, len(group[0][0]), 2)
        variety = {k: len({pieces[k] for pieces, _ in group}) for k in reversed(places)}
        for pieces, path in group if variety else ():
            k = max(variety, key=variety.__getitem__)
            runs["".join([*pieces[:k], "#", *pieces[k + 1 :]])].append((int(pieces[k]), path))
    return {
        name: sorted(run)
        for name, run in sorted(_with_negative_numbers(runs).items())
        if len(run) > 1 and (is_slice(run[0][1]) or is_slice(run[-1][1]))
    }


def main_runs(runs: dict[str, Numbered]) -> dict[str, Numbered]:
    """Without a few previews beside a much longer series."""
    longest = max(map(len, runs.values()), default=0)
    return {name: run for name, run in runs.items() if len(run) > 3 or 2 * len(run) > longest}


def pick_run(folder: Path, runs: dict[str, Numbered], series: str | None) -> str:
    numbers = {name: str(number) for number, name in enumerate(runs, 1)}
    chosen = list(main_runs(runs)) if series is None else [name for name in runs if series in (name, numbers[name])]
    if len(chosen) == 1:
        return chosen[0]
    listing = "".join(f"\n  {numbers[name]}: {name}, {len(runs[name])} images" for name in chosen or runs)
    if not chosen:
        raise NoSuchSeries(
            f"{folder} has no series {series}. ", MessageOption("series"), f" takes one of these:{listing}"
        )
    summaries: list[dict[str, object]] = [
        {"series": numbers[name], "images": len(runs[name]), "description": name} for name in chosen
    ]
    raise SeveralSeries(
        Message(
            f"{folder} holds {len(chosen)} series of slices. Pick one with ", MessageOption("series"), f":{listing}"
        ),
        summaries,
    )


def check_numbers(run: Numbered) -> None:
    """A scanner may keep only every second slice, so the step need not be 1."""
    steps = [(b - a, before, after) for (a, before), (b, after) in pairwise(run)]
    usual = min((step for step, _, _ in steps if step), default=1)
    for step, before, after in steps:
        if step != usual:
            cause = "A slice is missing between {} and {}" if step else "{} and {} have the same number"
            raise InputError(f"{cause.format(before, after.name)}. Copy the folder again, or renumber the slices.")


def place_text(affine: Matrix) -> str:
    return " ".join(f"{value + 0:.17g}" for value in affine[:3].ravel())


def parse_place(text: str) -> Matrix | None:
    with suppress(ValueError):
        affine = np.vstack([np.array(text.split(), float).reshape(3, 4), [0, 0, 0, 1]])
        return affine if is_usable_affine(affine) else None
    return None


def affine_through(affines: list[Matrix]) -> Matrix | None:
    """From the slices' own places; None when they are not parallel and evenly spaced."""
    affine, origins = affines[0].copy(), np.array([each[:3, 3] for each in affines])
    affine[:3, 2] = (origins[-1] - origins[0]) / (len(origins) - 1)
    off_line = np.linalg.norm(origins - np.linspace(origins[0], origins[-1], len(origins)), axis=1).max()
    are_parallel = all(np.allclose(each[:3, :2], affine[:3, :2]) for each in affines)
    if not (are_parallel and is_usable_affine(affine) and off_line <= np.linalg.norm(affine[:3, 2]) / 20):
        return None
    return affines[0] if np.allclose(affine, affines[0], 1e-9, 0) else affine  # without the rounding of the division
