"""Train the network of `learned` on ordinary scans."""

import hashlib
import math
import os
from collections.abc import Iterable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np

from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.formats.file_names import image_suffix, stem_of
from ctdenoise.image.source import independent_parts
from ctdenoise.methods.learned import learned_with
from ctdenoise.methods.network import DESIGN, Network, fresh_network
from ctdenoise.methods.registry import DEFAULT_METHOD
from ctdenoise.methods.weights import SHIPPED, encoded, load_weights, weights_file
from ctdenoise.report.document import Report
from ctdenoise.report.types import HeldOutRow, TrainingReport
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.training.cases import Case, Patient, make_cases, patient_from, plain_case, split
from ctdenoise.training.other_cases import other_cases
from ctdenoise.training.validation import scores
from ctdenoise.workflows.workflow import SharedKeywords, Workflow

_USUAL_MINUTES, _USUAL_STEPS_A_MINUTE = 10.0, 1000
_STEPS_A_CASE, _MOST_CASES, _MOST_CASES_A_SCAN = 200, 180, 16  # a case takes up to 20 MB
_SCANS_TO_DRAWN = 3  # patches from the scans for each one from a drawn case


def _check(scans: list[PathLike], output: PathLike, minutes: float | None, steps: int | None, seed: int) -> None:
    if not scans or str(output) == STREAM or image_suffix(Path(output)):
        raise ParameterError("Give at least one scan, and a name for the weights such as lab.weights.")
    if minutes is not None and steps is not None:
        raise ParameterError("Give ", MessageOption("minutes"), " or ", MessageOption("steps"), ", not both.")
    if not (minutes is None or 0 < minutes < math.inf) or not (steps is None or steps >= 1) or seed < 0:
        raise ParameterError(
            "Give ",
            MessageOption("minutes"),
            " above 0, ",
            MessageOption("steps"),
            " from 1 up, and ",
            MessageOption("seed"),
            " from 0 up.",
        )
    if not find_spec("torch"):
        raise ParameterError("Training needs PyTorch. Install ctdenoise with its `train` extra; filtering needs none.")


def _patients(work: Workflow, scans: list[PathLike]) -> list[Patient]:
    patients = []
    for scan in scans:
        with work.inputs.open(scan, is_main=True) as source:
            patients.append(
                patient_from(stem_of(Path(scan)), max(independent_parts(source), key=lambda part: part.planes))
            )
    return patients


def _about(cases: list[Case], seen: list[Patient], unseen: list[Patient]) -> dict[str, Any]:
    """What the file says of its training. It holds hashes and no names, since weights get passed on."""
    pixels = [case.scan.pixel for case in cases]
    return {
        "kinds": ["ct", "other"] if any(patient.is_ct for patient in seen) else ["other"],
        "pixel_mm": [min(pixels), max(pixels)],
        "widest_grain": float(np.percentile([case.scan.measured.grain for case in cases], 95)),
        "trained_on": [patient.digest for patient in seen],
        "held_out": [patient.digest for patient in unseen],
    }


def _held_out_rows(work: Workflow, network: Network, unseen: list[Patient], seed: int) -> list[HeldOutRow]:
    methods = [DEFAULT_METHOD, learned_with(network)]
    return [
        cast(HeldOutRow, {"patient": patient.name, "method": name, **score._asdict()})
        for patient in unseen
        for name, score in scores(plain_case(patient, seed, work.workers), methods, work.workers).items()
    ]


def _warnings(rows: list[HeldOutRow]) -> list[str]:
    if not rows:
        return ["With one scan, no patient could be held out, so the weights are untested. Give two or more."]
    errors = np.array([row["error"] for row in rows]).reshape(-1, 3)
    if (ratio := np.mean(errors[:, 2] / errors[:, 1])) > 1.02:
        return [
            f"On the held-out scans the error is {ratio:.2f} times that of {DEFAULT_METHOD.name}. Train longer, or "
            "start with --from shipped."
        ]
    return []


def train(
    scans: PathLike | Iterable[PathLike],
    *,
    output: PathLike,
    start: PathLike | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    **shared: Unpack[SharedKeywords],
) -> Report:
    """Train the network of the method "learned" on ordinary scans, as `ctdenoise train` does.

    It needs PyTorch, but no clean or paired scan. The same call resumes an interrupted run.

    Parameters
    ----------
    scans : path, or several
        One for each patient. A fifth of them are held out.
    output : path
        Where to write the weights, which `denoise` takes as `weights`.
    start : path or "shipped", optional
        Continue from these weights, like the command's `--from`. Default: random ones.
    minutes : float, optional
        How long to train. Default: 10.
    steps : int, optional
        In place of `minutes`, for a run that can be repeated exactly.
    seed : int
        Of the run's random choices.

    Returns
    -------
    dict
        The report. `held_out` has the error and the harm for each patient that was held out.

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
    >>> report = ctdenoise.train(["a.nii", "b.nii"], output="lab.weights", start="shipped")  # doctest: +SKIP
    >>> smooth = ctdenoise.denoise(ctdenoise.read("c.nii"), method="learned", weights="lab.weights")  # doctest: +SKIP
    """
    paths = [scans] if isinstance(scans, str | os.PathLike) else list(scans)
    _check(paths, output, minutes, steps, seed)
    from ctdenoise.training.schedule import Schedule
    from ctdenoise.training.trainer import torch_threads

    minutes = None if steps else minutes or _USUAL_MINUTES
    start = SHIPPED if start == "shipped" else start
    earlier = load_weights(os.fspath(start)) if start else None
    with Workflow("train", shared, "simulate", "train", "validate") as work:
        work.outputs.protect([weights_file(os.fspath(start))] if start else [])
        seen, unseen = split(_patients(work, paths))
        staged = work.outputs.claim(Path(output))
        work.claim_report()
        origin = earlier.sha256 if earlier else None
        identity = {"scans": [each.digest for each in seen], "from": origin, "length": [steps, minutes], "seed": seed}
        schedule = Schedule(steps, minutes, seed, identity, Path(f"{os.fspath(output)}.checkpoint"))
        network = earlier.network if earlier else fresh_network(DESIGN, np.random.default_rng(seed))
        trainer = schedule.start(network, earlier is None, shared.get("force", False))
        wanted = int((steps or (minutes or 0) * _USUAL_STEPS_A_MINUTE) / _STEPS_A_CASE)
        with work.watch.phase("simulate"):
            count = min(max(wanted, len(seen)), _MOST_CASES, _MOST_CASES_A_SCAN * len(seen))
            cases = list(make_cases(seen, count, seed, work.workers))
            drawn = list(other_cases(seen, count, seed, work.workers))
        with work.watch.phase("train"), torch_threads(work.workers.count):
            curve = schedule.run(trainer, _SCANS_TO_DRAWN * cases + drawn, work.advance)
        about = _about(cases, seen, unseen) | {"steps": trainer.steps, "seed": seed, "started_from": origin}
        about["level_in_ct"] = earlier.network.about["level_in_ct"] if earlier else 1.0
        network = replace(trainer.network, about=about)
        staged.write_bytes(data := encoded(network))
        with work.watch.phase("validate"):
            rows = _held_out_rows(work, network, unseen, seed)
        report = work.finish(
            TrainingReport(
                weights={"name": os.fspath(output), "sha256": hashlib.sha256(data).hexdigest()},
                started_from=origin,
                seed=seed,
                steps=trainer.steps,
                device=trainer.device.type,
                trained_on=[patient.name for patient in seen],
                loss_curve=curve,
                held_out=rows,
                warnings=_warnings(rows),
            )
        )
    schedule.checkpoint.unlink(missing_ok=True)
    return report
