"""Tell what `denoise` would do with an image in memory."""

from typing import Any, Unpack

from ctdenoise.engine.api import mask_warnings, open_in_memory
from ctdenoise.engine.filtering import FilterRun
from ctdenoise.engine.memory import UNLIMITED, MemoryBudget
from ctdenoise.engine.request import FilterOptions, Request
from ctdenoise.errors import warn_caller
from ctdenoise.formats.in_memory import Sizes
from ctdenoise.report.document import Report, to_builtin
from ctdenoise.report.types import describe_input_noise
from ctdenoise.system.resources import Workers


def choose_parameters(
    data: Any,
    spacing: Sizes | None = None,
    method: str = "hdcs",
    *,
    mask: Any = None,
    rescale: tuple[float, float] | None = None,
    threads: int | None = None,
    **options: Unpack[FilterOptions],
) -> Report:
    """Measure the noise, and tell which values `denoise` would use.

    Parameters
    ----------
    data : array, Volume, SimpleITK image or nibabel image
        The image, in real units.
    spacing, method, mask, rescale, threads, **options
        As for `denoise`.

    Returns
    -------
    dict
        `method`, `parameters`, `time_step_limit` and `noise`, as in the report of `filter_file`. With `stop`, the
        filter has to run once, and `stopping` holds the rule's curve.

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> chosen = ctdenoise.choose_parameters(noisy, method="eed", preset="paper")
    >>> chosen["parameters"]["lambda_e"]
    20.0
    """
    request = Request.of(method, **options)
    _, images = open_in_memory(data, spacing, mask, rescale)
    with Workers(threads) as workers:
        plan = FilterRun([request], images, MemoryBudget(UNLIMITED), workers).main.plan
    warn_caller([*mask_warnings(images), *plan.scan.noise.warnings()])
    chosen = {
        "method": request.method.name,
        "parameters": plan.values,
        "time_step_limit": plan.scan.limit,
        "noise": describe_input_noise(plan),
    }
    chosen |= {"conversion": plan.conversion} if plan.conversion else {}
    chosen |= {"target_noise": plan.target} if plan.target else {}
    return dict(to_builtin(chosen | ({"stopping": plan.stopping} if plan.stopping else {})))
