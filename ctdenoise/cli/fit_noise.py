"""For maintainers: `python -m ctdenoise.cli.fit_noise SCAN... --output FILE` trains the network that measures noise."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from ctdenoise.formats.file_names import stem_of
from ctdenoise.formats.reading import open_image
from ctdenoise.image.volume import Array
from ctdenoise.training.cases import patient_from, split
from ctdenoise.training.noise.examples import Examples, make_examples, some_structures

_SCENES_IN_PART, _SCENES_IN_ROUND = 5000, 500


def _make_part(paths: tuple[Path, ...], count: int, seed: int) -> Examples:
    """Each part has structures of its own."""
    patients = []
    for path in paths:
        with open_image(path) as source:
            patients.append(patient_from(stem_of(path), source))
    others = [patient for patient in patients if not patient.is_ct]
    seen, random = split([patient for patient in patients if patient.is_ct])[0], np.random.default_rng([seed, 1])
    structures = [each for _ in range(-(-count // _SCENES_IN_ROUND)) for each in some_structures(seen, others, random)]
    return make_examples(structures, count, seed)


@click.command()
@click.argument("scans", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--output", required=True, type=click.Path(path_type=Path), help="Saved twenty times along the way.")
@click.option("--scenes", default=100_000, help="How many to learn from.")
@click.option("--steps", default=45_000)
@click.option("--cache", type=click.Path(file_okay=False, path_type=Path), help="Keeps the scenes for another run.")
def command(scans: tuple[Path, ...], output: Path, scenes: int, steps: int, cache: Path | None) -> None:
    """Train on SCANS of CT and MR. A fifth of the CT is held out.

    The shipped weights are ctdenoise/noise/network.npz."""
    from ctdenoise.training.noise.fit import fit_network

    parts = []
    for seed, first in enumerate(range(0, scenes, _SCENES_IN_PART)):
        count = min(_SCENES_IN_PART, scenes - first)
        stored = cache / f"scenes-{seed}-{count}.npz" if cache else None
        if stored and stored.exists():
            parts.append(Examples(**np.load(stored)))
            continue
        parts.append(_make_part(scans, count, seed))
        if stored:
            stored.parent.mkdir(parents=True, exist_ok=True)
            np.savez(stored, **parts[-1]._asdict())
        click.echo(f"Made {first + count} scenes.")

    def save(step: int, loss: float, weights: dict[str, Array]) -> None:
        halves: dict[str, Any] = {name: each.astype(np.float16) for name, each in weights.items()}
        with output.open("wb") as file:
            np.savez(file, **halves)
        click.echo(f"Step {step}: loss {loss:.4f}")

    fit_network(Examples(*map(np.concatenate, zip(*parts, strict=True))), steps, save)


if __name__ == "__main__":
    command()
