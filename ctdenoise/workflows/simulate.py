"""Make a low-dose copy of a scan, or write a phantom."""

import secrets
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypedDict, TypeVar, Unpack, cast

import numpy as np

from ctdenoise.engine.memory import MemoryBudget, require_memory
from ctdenoise.errors import MessageOption, ParameterError, warn_caller
from ctdenoise.formats.in_memory import Sizes, as_in_memory_image
from ctdenoise.formats.scan_facts import OutputKind
from ctdenoise.formats.writing import ImageOutput
from ctdenoise.image.source import ArraySource, Source, in_hounsfield
from ctdenoise.image.volume import Volume
from ctdenoise.report.document import Report, describe_image, describe_output
from ctdenoise.report.types import PhantomReport, SimulationReport
from ctdenoise.simulate.noise_request import NoiseRequest
from ctdenoise.simulate.phantoms import phantom_with_mask
from ctdenoise.simulate.scan import ScanSimulation, working_bytes
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.system.stopwatch import Stopwatch
from ctdenoise.workflows.workflow import SharedKeywords, Workflow, split_shared

Kind = TypeVar("Kind")


class NoiseAmount(TypedDict, total=False):
    dose_fraction: float | None
    mas: float | None
    input_mas: float | None
    noise: float | None
    snr_db: float | None
    density: float | None


class SimulationKeywords(SharedKeywords, NoiseAmount, total=False):
    pass


def checked_seed(seed: int | None) -> int:
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise ParameterError(MessageOption("seed"), f" is {seed!r}. Give a whole number from 0 up.")
    return secrets.randbelow(2**31) if seed is None else int(seed)


def _start_simulation(
    source: Source, target: NoiseRequest, model: str | None, seed: int, work: Workflow, budget: MemoryBudget
) -> ScanSimulation:
    chosen = model or target.default_model(in_hounsfield(source))
    budget.require("simulating this image", working_bytes(source.header, chosen, work.workers))
    with work.watch.phase("read"):
        source = budget.with_random_access(source)
    with work.watch.phase("simulate"):
        return ScanSimulation(source, target, model, seed, work.workers, budget.spool, work.advance)


def _description(dose: ScanSimulation, seed: int) -> str:
    numbers = (f"{key} {value:.4g}" for key, value in dose.parameters.items() if isinstance(value, int | float))
    return f"Simulated low dose, not an acquired image: model {dose.model}, seed {seed}, {', '.join(numbers)}"


def _write(
    dose: ScanSimulation, description: str, image: ImageOutput, pure: ImageOutput | None, watch: Stopwatch
) -> None:
    with watch.phase("write"), ExitStack() as writing:
        writing.enter_context(image.open("simulated low dose", description, OutputKind.SIMULATED))
        if pure:
            writing.enter_context(pure.open("noise simulated", description, OutputKind.NOISE))
        with watch.phase("simulate"):
            for values, noise in dose.slabs():
                with watch.phase("write"):
                    image.add(values + noise)
                    if pure:
                        pure.add(noise)


def noisier_copy(
    volume: Volume, model: str | None, seed: int | None, threads: int | None, **target: float | None
) -> tuple[Volume, list[str]]:
    """With the simulation's warnings."""
    wanted, source = NoiseRequest(**target), ArraySource(volume)
    wanted.check(model)
    with Workflow("simulate-lowdose", {"threads": threads}, "read", "simulate") as work:
        dose = _start_simulation(source, wanted, model, checked_seed(seed), work, MemoryBudget(None))
        noise = np.concatenate([added for _, added in dose.slabs()])
    return volume.with_data(volume.data + noise.reshape(volume.data.shape)), dose.warnings


def simulate_lowdose(
    volume: Kind,
    *,
    spacing: Sizes | None = None,
    model: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    **target: Unpack[NoiseAmount],
) -> Kind:
    """Make a noisier copy of an image.

    Give one of `dose_fraction`, `mas`, `noise`, `snr_db` and `density`.

    Parameters
    ----------
    volume : array, Volume, SimpleITK image or nibabel image
        In real units, HU for CT. Not modified.
    spacing : tuple, for an array
        Voxel size in mm, in the order of the axes, without time.
    model : {"ct", "gaussian", "poisson", "rician", "salt-pepper"}, optional
        Default: ct for CT, rician for DICOM MR, poisson for DICOM radiographs, and otherwise gaussian.
    seed : int, optional
        The same seed gives the same noise. Default: a random one.
    threads : int, optional
        Default: CTDENOISE_THREADS, or every usable CPU.
    dose_fraction : float, optional
        The share of the scan's dose, such as 0.25.
    mas, input_mas : float, optional
        The tube load to simulate, and the scan's own in place of its header's, in mAs.
    noise : float, optional
        The SD of the noise to add; for CT, in soft tissue.
    snr_db : float, optional
        The mean square of the image over the added variance, in dB.
    density : float, optional
        The share of the pixels that salt-pepper replaces.

    Returns
    -------
    image
        A new image of the same kind and geometry.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> round(float((noisy.data - clean.data).std()))
    20
    """
    in_memory = as_in_memory_image(volume, spacing)
    noisy, notes = noisier_copy(in_memory.volume, model, seed, threads, **target)
    warn_caller(notes)
    return cast(Kind, in_memory.to_caller_type(noisy.data))


def simulate_file(
    input: PathLike,
    output: PathLike,
    *,
    model: str | None = None,
    seed: int | None = None,
    noise_image: PathLike | None = None,
    format: str | None = None,
    dtype: Any = None,
    max_memory: str | int | None = None,
    **keywords: Unpack[SimulationKeywords],
) -> Report:
    """Write a noisier copy of a scan, as `ctdenoise simulate-lowdose` does.

    Give one of `dose_fraction`, `mas`, `noise`, `snr_db` and `density`.

    Parameters
    ----------
    input : path
        A scan of any format that `read` takes.
    output : path
        Its suffix picks the format, and a name with none is a DICOM folder.
    model : {"ct", "gaussian", "poisson", "rician", "salt-pepper"}, optional
        Default: ct for CT, rician for DICOM MR, poisson for DICOM radiographs, and otherwise gaussian.
    seed : int, optional
        The same seed gives the same noise. Default: a random one.
    noise_image : path, optional
        Also write the added noise alone.
    format : {"dicom", "nifti", "mha", "nrrd", "tiff", "png"}, optional
        For when the name does not say.
    dtype : str or dtype, optional
        The stored type, in place of the input's. Values are rounded and clipped to it.
    max_memory : str or int, optional
        Stay within this much memory, such as "2G". The result does not depend on it.
    dose_fraction : float, optional
        The share of the scan's dose, such as 0.25.
    mas, input_mas : float, optional
        The tube load to simulate, and the scan's own in place of its header's, in mAs.
    noise : float, optional
        The SD of the noise to add; for CT, in soft tissue.
    snr_db : float, optional
        The mean square of the image over the added variance, in dB.
    density : float, optional
        The share of the pixels that salt-pepper replaces.

    Returns
    -------
    dict
        The report, with the `model`, `seed` and `parameters` that were used.

    Other Parameters
    ----------------
    series : int or str, optional
        Which of several series, by number or UID. "all" takes them as the phases of one 4-D image.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm, in place of the header's.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept.
    threads : int, optional
        Default: CTDENOISE_THREADS, or every usable CPU.
    report : path or bool, optional
        Where to write the report as JSON. True is the usual place, and False writes none.
    force : bool
        Replace existing outputs.
    progress : callable, optional
        Called with the share of the work that is done, from 0 to 1.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> ctdenoise.write(clean, "full.nii")
    >>> ctdenoise.simulate_file("full.nii", "low.nii", model="gaussian", noise=20, seed=7)["seed"]
    7
    """
    shared, target = split_shared(keywords)
    wanted, seed, budget = NoiseRequest(**target), checked_seed(seed), MemoryBudget(max_memory)
    wanted.check(model)
    if str(noise_image) == STREAM:
        raise ParameterError(MessageOption("noise_image"), " cannot go to standard output. Name a file.")
    with Workflow("simulate-lowdose", shared, "read", "simulate", "write") as work:
        with work.watch.phase("read"):
            source = work.inputs.open(input, is_main=True)
        image = ImageOutput(work.outputs, output, source, format, dtype)
        pure = ImageOutput(work.outputs, noise_image, source, is_difference=True) if noise_image else None
        work.claim_report(beside=output, by_default=True)
        dose = _start_simulation(source, wanted, model, seed, work, budget)
        _write(dose, _description(dose, seed), image, pure, work.watch)
        report: SimulationReport = {
            "input": describe_image(input, source.header),
            "output": describe_output(image),
            "model": dose.model,
            "seed": seed,
            "parameters": {"model": dose.model, "seed": seed, **dose.parameters},
            "warnings": [*image.warnings, *dose.warnings],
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
    **shared: Unpack[SharedKeywords],
) -> Report:
    """Write a noise-free test object, as `ctdenoise phantom` does.

    Parameters
    ----------
    kind : {"shepp-logan", "tubes", "low-contrast", "inserts", "body"}
        A head with values from 0 to 1, thin tubes in air, faint discs, a water cylinder with rods, or a chest.
    output : path
        Its suffix picks the format, and a name with none is a DICOM folder.
    shape : (z, y, x) tuple, optional
        In voxels. Two numbers give a single slice.
    mask : path, optional
        Also write the liver mask of "body".
    format : {"dicom", "nifti", "mha", "nrrd", "tiff", "png"}, optional
        For when the name does not say.
    dtype : str or dtype, optional
        The stored type. Values are rounded and clipped to it.

    Returns
    -------
    dict
        The report, with `kind` and `output`.

    Other Parameters
    ----------------
    spacing : (z, y, x) tuple, optional
        Voxel size in mm.
    report : path or bool, optional
        Where to write the report as JSON. True is the usual place, and False writes none.
    force : bool
        Replace existing outputs.

    Examples
    --------
    >>> import ctdenoise
    >>> ctdenoise.phantom_file("body", "body.nii", shape=(8, 64, 64), mask="liver.nii")["kind"]
    'body'
    """
    if mask and (kind != "body" or str(mask) == STREAM):
        raise ParameterError(
            MessageOption("mask"), " writes the liver of the body phantom to a file. Other phantoms have none."
        )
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
