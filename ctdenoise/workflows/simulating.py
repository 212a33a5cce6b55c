"""Make a low-dose copy of a scan, or write a phantom."""

import secrets
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ctdenoise.engine.memory import plane_bytes, require_memory
from ctdenoise.errors import ParameterError
from ctdenoise.formats.writing import ImageOutput
from ctdenoise.image.source import ArraySource, Source, parts
from ctdenoise.image.volume import Array, Volume
from ctdenoise.report.document import Report, describe_image, describe_output
from ctdenoise.report.types.simulating import PhantomReport, SimulationReport
from ctdenoise.simulate.axial import long_axis, turned
from ctdenoise.simulate.lowdose import Simulation, Target
from ctdenoise.simulate.phantoms import phantom_with_mask
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.workflow import Progress, Shared, Workflow, split_shared


class SimulationKeywords(Shared, total=False):
    dose_fraction: float | None
    mas: float | None
    input_mas: float | None
    noise: float | None
    snr_db: float | None
    density: float | None


def checked_seed(seed: int | None) -> int:
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise ParameterError(f"--seed is {seed!r}. Give a whole number from 0 up.")
    return secrets.randbelow(2**31) if seed is None else int(seed)


def _noise(
    source: Source, target: Target, model: str, seed: int, workers: Workers, progress: Progress | None
) -> tuple[Array, Report]:
    header, header_mas = source.header, None
    if target.mas is not None and header.format == "dicom":
        from ctdenoise.formats.dicom.source import tube_mas

        header_mas = tube_mas(header)
    fractions = target.fractions(header_mas, header.shape[0])
    done, noises, each = 0.0, [], []

    def advance(share: float, planes: int) -> None:
        nonlocal done
        done += share * planes
        if progress:
            progress(min(1.0, done / source.planes))

    pieces = parts(source)
    for k, part in enumerate(pieces):
        own = None if fractions is None else fractions[part.z0 : part.z0 + part.planes]
        # A dose that differs by stored plane cannot follow the planes' turn.
        axis = long_axis(part.header) if model == "ct" and (own is None or not np.ptp(own)) else 0
        if axis and own is not None:
            own = np.full(part.header.shape[axis], own[0])
        share = part.planes / part.header.shape[axis]
        scan = turned(part, axis) if axis else part
        simulation = Simulation(scan, target, own, [seed, k], workers, partial(advance, share))
        noises.append(simulation.noise(model).swapaxes(0, axis).reshape(-1, *header.shape[1:]))
        each.append(simulation.parameters | {"input_noise_sd": simulation.model.level})
    parameters = dict(each[0])
    if len(pieces) > 1:
        parameters["parts"] = [
            {"time": part.time, "first_slice": part.z0, **own} for part, own in zip(pieces, each, strict=True)
        ]
    given = {name: value for name, value in vars(target).items() if value is not None}
    by_slice = {"slice_dose_fractions": fractions} if target.mas is not None else {}
    return noises[0] if len(noises) == 1 else np.concatenate(noises), given | parameters | by_slice


def simulate_lowdose(
    volume: Volume,
    *,
    model: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    **target: float | None,
) -> Volume:
    """A noisier copy. `target` is one of `dose_fraction`, `mas` (with `input_mas`), `noise`, `snr_db`, `density`."""
    wanted, source = Target(**target), ArraySource(volume)
    wanted.check(model)
    with Workers(threads) as workers:
        noise, _ = _noise(source, wanted, model or wanted.default_model(source), checked_seed(seed), workers, None)
    return volume.with_data(volume.data + noise.reshape(volume.data.shape))


def simulate_file(
    input: PathLike,
    output: PathLike,
    *,
    model: str | None = None,
    seed: int | None = None,
    noise_image: PathLike | None = None,
    format: str | None = None,
    dtype: Any = None,
    **keywords: Unpack[SimulationKeywords],
) -> Report:
    """Do what `ctdenoise simulate-lowdose` does, and return the report."""
    shared, target = split_shared(keywords)
    wanted, seed = Target(**target), checked_seed(seed)
    wanted.check(model)
    if str(noise_image) == STREAM:
        raise ParameterError("--noise-image cannot go to standard output. Name a file.")
    with Workflow("simulate-lowdose", shared, "read", "simulate", "write") as work:
        with work.watch.phase("read"):
            source = work.inputs.open(input, is_main=True)
            require_memory("simulate-lowdose", 5 * source.planes * plane_bytes(source))
            source.hold()
        image = ImageOutput(work.outputs, output, source, format, dtype)
        pure = ImageOutput(work.outputs, noise_image, source, is_difference=True) if noise_image else None
        work.claim_report(beside=output, by_default=True)
        model = model or wanted.default_model(source)
        with work.watch.phase("simulate"):
            noise, parameters = _noise(source, wanted, model, seed, work.workers, work.advance)
        numbers = ", ".join(f"{key} {value:.4g}" for key, value in parameters.items() if isinstance(value, int | float))
        description = f"Simulated low dose, not an acquired image: model {model}, seed {seed}, {numbers}"
        with work.watch.phase("write"):
            with image.open("simulated low dose", description):
                done = 0
                for slab in source.slabs():
                    image.add(slab + noise[done : done + len(slab)])
                    done += len(slab)
            if pure:
                with pure.open("noise simulated", description):
                    pure.add(noise)
        gap = f"The slices are not evenly spaced: {source.header.gap}. Each even run got its noise by itself."
        report: SimulationReport = {
            "input": describe_image(input, source.header),
            "output": describe_output(image),
            "model": model,
            "seed": seed,
            "parameters": {"model": model, "seed": seed, **parameters},
            "warnings": [*image.warnings, *([gap] if source.header.runs else [])],
        }
        return work.finish(report)


def phantom_file(
    kind: str,
    output: PathLike,
    *,
    shape: tuple[int, ...] | None = None,
    mask: PathLike | None = None,
    format: str | None = None,
    dtype: Any = None,
    **shared: Unpack[Shared],
) -> Report:
    """Do what `ctdenoise phantom` does, and return the report. `mask` is where to write the liver of `body`."""
    if mask and (kind != "body" or str(mask) == STREAM):
        raise ParameterError("--mask writes the liver of the body phantom to a file. Other phantoms have none.")
    require_memory("This phantom", 32 * int(np.prod(shape or 1, dtype=float)))
    with Workflow("phantom", shared) as work:
        volume, organ = phantom_with_mask(kind, shape, shared.get("spacing"))
        source = ArraySource(volume)
        image = ImageOutput(work.outputs, output, source, format, dtype)
        work.claim_report(beside=output)
        if mask and organ:
            liver = ArraySource(organ)
            ImageOutput(work.outputs, Path(mask), liver).add_all(liver, "liver mask", "Synthetic")
        image.add_all(source, f"phantom {kind}", "Synthetic phantom")
        report: PhantomReport = {
            "kind": kind,
            "output": {**describe_image(output, source.header), **describe_output(image)},
            "warnings": image.warnings,
        }
        return work.finish(report)
