"""Measure images."""

from collections.abc import Iterable
from pathlib import Path
from typing import Unpack, cast

from ctdenoise.errors import MessageOption, ParameterError, join_options
from ctdenoise.formats.in_memory import is_in_memory, is_path
from ctdenoise.formats.label_names import read_label_names
from ctdenoise.metrics.calculator import rank_results
from ctdenoise.pages.display import DisplayOptions, Window
from ctdenoise.report.document import Report, describe_image
from ctdenoise.report.table import write_csv
from ctdenoise.report.types import EvaluationReport, GivenImages, LabelRow, Ranking
from ctdenoise.system.paths import STREAM, PathLike
from ctdenoise.workflows.evaluate_manifest import evaluate_manifest
from ctdenoise.workflows.image_set import Image, ImageSet, MeasuringOptions
from ctdenoise.workflows.workflow import SharedKeywords, Workflow


def _listed(images: Image | Iterable[Image]) -> list[Image]:
    return [images] if is_path(images) or is_in_memory(images) or not isinstance(images, Iterable) else list(images)


def _evaluate_set(images: ImageSet, count: int, csv: PathLike | None, html: PathLike | None, work: Workflow) -> Report:
    csv_path, html_path, evaluation = work.claim_text(csv), work.claim_text(html), images.evaluation
    work.claim_report()
    results = []
    for result in images.results():
        results.append(result)
        work.advance(len(results) / (count + ("noisy" in images.names)))
    content: EvaluationReport = {
        "input": describe_image(images.first_name, images.grid.header),
        **cast(GivenImages, images.names),
        **cast(Ranking, rank_results(cast(list[Report], results)) if "reference" in images.names else {}),
        "results": results,
        "parameters": evaluation.parameters,
        "warnings": [],
    }
    if evaluation.reference_labels:
        content["reference_labels"] = cast(list[LabelRow], evaluation.reference_labels)
    if "noisy" in images.names:
        content["unfiltered"] = evaluation.measure_unfiltered()
    content["warnings"] = evaluation.warnings
    report = work.finish(content)
    if csv_path:
        rows = [
            {"path": result["path"], **figures}
            for result in report["results"]
            for figures in result.get("labels", [result["metrics"]])
        ]
        write_csv(csv_path, rows, dict.fromkeys(key for row in rows for key in row))
    evaluation.save_page(html_path, report)
    return report


def evaluate(
    images: Image | Iterable[Image] = (),
    *,
    manifest: PathLike | None = None,
    by: str | Iterable[str] = (),
    reference: Image | None = None,
    noisy: Image | None = None,
    mask: Image | None = None,
    body: bool = False,
    roi: Iterable[tuple[int, int, int, int]] = (),
    segmentation: Image | None = None,
    labels: Image | None = None,
    label_names: PathLike | None = None,
    csv: PathLike | None = None,
    html: PathLike | None = None,
    window: Window | None = None,
    slice: int | None = None,
    all_slices: bool = False,
    max_memory: str | int | None = None,
    **shared: Unpack[SharedKeywords],
) -> Report:
    """Measure the noise, sharpness and error of images, as `ctdenoise evaluate` does.

    Each image is a path, a Volume, a SimpleITK image, a nibabel image or an array. Arrays lie on the grid of the first
    image that has one; where all are arrays, give `spacing`.

    Parameters
    ----------
    images : image, or several
        What to measure. All must lie on one grid.
    manifest : path, optional
        In place of the images: a CSV file with the columns image, reference, patient and method. The methods are then
        compared over the patients.
    by : str, or several
        Columns of the manifest, such as "dose", within whose groups the methods are compared.
    reference : image, optional
        The full-dose or noise-free image.
    noisy : image, optional
        The image before filtering.
    mask : image, optional
        Measure only where it is not 0.
    body : bool
        For CT: measure only inside the patient.
    roi : list of (x, y, z, size), optional
        Uniform squares for the noise, in voxels of the first image, from 0. Default: five that are found.
    segmentation : image, optional
        An organ's mask, for Platero's thresholding experiment.
    labels : image, optional
        A label map. Each result then has the measures of each label.
    label_names : path, optional
        A CSV file or a colour table of 3D Slicer, with the labels' names.
    csv : path, optional
        Also write the metrics, a row for each image, or with `labels` for each label of each.
    html : path, optional
        Also write a page to compare the images by eye.
    window : (level, width) or str, optional
        The pictures' grey scale. For CT it may be a name, such as "lung".
    slice : int, optional
        The axial slice to show, from 1. Default: the middle one.
    all_slices : bool
        Put every slice in the page, however large it grows.
    max_memory : str or int, optional
        Stay within this much memory, such as "2G". The result does not depend on it.

    Returns
    -------
    dict
        The report. `results` has the `metrics` of each image, in order. A metric that lacks an input is left out.
        With a manifest, `groups` and `comparisons` have the statistics.

    Other Parameters
    ----------------
    series : int or str, optional
        Which of several series, by number or UID. "all" takes them as the phases of one 4-D image.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm, in place of the header's.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept.
    segment : int or str, optional
        Which segment of a mask that has several.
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
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> report = ctdenoise.evaluate(noisy, reference=clean)
    >>> round(report["results"][0]["metrics"]["rmse"])
    20
    """
    todo, by, roi = _listed(images), [by] if isinstance(by, str) else list(by), list(roi)
    if not (todo or manifest) or STREAM in map(str, (csv, html, manifest)):
        raise ParameterError(
            "Give at least one image or ",
            MessageOption("manifest"),
            ", and file names for ",
            join_options(["csv", "html"], " and "),
            ".",
        )
    given = {"reference": reference, "noisy": noisy, "mask": mask, "segmentation": segmentation, "labels": labels}
    given = {role: image for role, image in given.items() if image is not None}
    display = DisplayOptions.of(window, slice, all_slices, has_page=bool(html))
    of_one_scan = {**dict.fromkeys(given, True), "roi": roi, "window": window, "slice": slice, "all_slices": all_slices}
    if manifest and (todo or any(of_one_scan.values())):
        raise ParameterError(
            "A manifest has columns for the images and what goes with them, and its page shows no slices. Leave out ",
            join_options(name for name, value in of_one_scan.items() if value) or "the images",
            ".",
        )
    if not manifest and (by or (label_names and labels is None)):
        extra, needed = ("by", "manifest") if by else ("label_names", "labels")
        raise ParameterError(MessageOption(extra), " needs ", MessageOption(needed), ". Give that too.")
    with Workflow("evaluate", shared) as work:
        names = read_label_names(label_names, work.inputs.warnings) if label_names else {}
        work.outputs.protect([Path(label_names)] if label_names else [])
        options = MeasuringOptions(shared.get("spacing"), max_memory, body, names)
        if manifest:
            return evaluate_manifest(Path(manifest), by, options, csv, html, work, shared)
        options = options._replace(rois=roi, display=display if html else None)
        return _evaluate_set(ImageSet(todo, given, options, work.inputs, work.workers), len(todo), csv, html, work)
