"""Filter an image that is in memory."""

from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import NDArray

from ctdenoise.engine.filtering import FilterInputs, FilterRun
from ctdenoise.engine.memory import UNLIMITED, MemoryBudget
from ctdenoise.engine.request import FilterOptions, Request
from ctdenoise.errors import MessageOption, ParameterError, warn_caller
from ctdenoise.formats.in_memory import (
    InMemoryImage,
    Sizes,
    as_array_if_spaced,
    as_in_memory_image,
    has_geometry,
    mask_source,
    on_grid_of,
)
from ctdenoise.image.source import ArraySource, Source, checked_rescale, rescaled
from ctdenoise.image.volume import Array, Volume
from ctdenoise.system.resources import Workers


class DenoiseKeywords(FilterOptions, total=False):
    mask: Any
    rescale: tuple[float, float] | None
    threads: int | None


def open_in_memory(
    data: Any, spacing: Sizes | None, mask: Any, rescale: tuple[float, float] | None
) -> tuple[InMemoryImage, FilterInputs]:
    """The caller's image, and the sources that the engine works on."""
    data, spacing = as_array_if_spaced(data, spacing)
    in_memory = as_in_memory_image(data, spacing)
    source: Source = ArraySource(in_memory.volume)
    if rescale is not None:
        if source.header.rescale:
            raise ParameterError(
                "The Volume was read with ", MessageOption("rescale"), ", so it is in HU already. Leave it out here."
            )
        source = rescaled(source, *checked_rescale(rescale))
    if mask is None:
        return in_memory, FilterInputs(source)
    have_places = has_geometry(mask) and has_geometry(data)
    drawn = (
        as_in_memory_image(mask, name="mask").volume if have_places else on_grid_of(mask, data, source.header, "mask")
    )
    return in_memory, FilterInputs(source, mask_source(drawn, source.header, "The mask"))


def mask_warnings(images: FilterInputs) -> list[str]:
    return [f"The mask: {note}" for note in images.mask.header.warnings] if images.mask else []


def _to_own_units(result: Array, source: Source, values: Array, slope: float) -> None:
    """Only the change is scaled back, so that a voxel that the filter left alone keeps its exact value."""
    for time, z in np.ndindex(result.shape[:2]):
        with np.errstate(invalid="ignore", over="ignore"):
            change = result[time, z] - source.read(z, z + 1, time)[0].astype(np.float32)
            result[time, z] = values[time, z] + np.nan_to_num(change) / slope


@overload
def denoise(data: Volume, spacing: None = None, method: str = "hdcs", **options: Unpack[DenoiseKeywords]) -> Volume: ...
@overload
def denoise(
    data: Any, spacing: Sizes, method: str = "hdcs", **options: Unpack[DenoiseKeywords]
) -> NDArray[np.float32]: ...
@overload
def denoise(data: Any, spacing: None = None, method: str = "hdcs", **options: Unpack[DenoiseKeywords]) -> Any: ...
def denoise(
    data: Any,
    spacing: Sizes | None = None,
    method: str = "hdcs",
    *,
    mask: Any = None,
    rescale: tuple[float, float] | None = None,
    threads: int | None = None,
    **options: Unpack[FilterOptions],
) -> Any:
    """Denoise an image with a diffusion filter.

    With no option, the settings follow the noise that is measured in the image.

    Parameters
    ----------
    data : array, Volume, SimpleITK image or nibabel image
        In real units, HU for CT. An array is (y, x), (z, y, x) or (t, z, y, x). Not modified.
    spacing : tuple, for an array
        Voxel size in mm, in the order of the axes, without time. A SimpleITK image with a spacing gives an array.
    method : str
        The filter. The notes below list them.
    mask : any of those kinds, optional
        Filter only where it is not 0. Nothing flows through its border.
    rescale : (slope, intercept), optional
        Declares CT whose HU are value × slope + intercept. Options are then in HU, and the result in the input's units.
    threads : int, optional
        Default: CTDENOISE_THREADS, or every usable CPU. The result does not depend on it.
    preset : {"auto", "paper", "thorax"}
        auto (the default) follows the measured noise; paper and thorax give published values.
    strength : float
        Scales the diffusion time: 0 changes nothing, 1 is the default.
    noise : float
        The noise level, as an SD, in place of the measured one.
    grain : float, in pixels
        The width of the noise's grain, in place of the measured one.
    stop : {"bazan", "mrazek", "weickert"}
        Let a rule choose the number of iterations.
    dims : int
        2 filters slice by slice, and 3 the volume.
    keep_noise : float
        The share of what was removed that is put back, for a natural grain.
    max_removed : float, in noise SDs
        The most that a neighbourhood may lose. The rest is put back; 0 is off.
    destreak : {"auto", "on", "off"}
        Even out streaks first. auto (the default) does so in CT that has them, with automatic settings.
    match : path, or an image with its geometry
        Give the result the thickness, sharpness and noise of this CT scan.
    target_thickness : float or path
        Make CT slices this thick in mm, or as thick as those of a scan.
    target_sharpness : float or path
        Soften CT to this f50 per mm, or to the kernel of a scan.
    target_noise : float or path
        The noise SD that the result should have, or a scan with that noise. It sets the strength.
    thickness : float
        The scan's own slice thickness in mm, in place of the one that is found.
    sharpness : float
        The scan's own f50 per mm, in place of the measured one.
    rician : bool
        For magnitude MR: also remove the bias that noise leaves in dark tissue.
    rician_sd : float
        As `rician`, with this noise SD for the bias in place of the noise level.

    Returns
    -------
    image
        A new image of the same kind and geometry, with float32 values. NaN, infinity and padding stay as they were.

    Other Parameters
    ----------------
    iterations : int
        Number of steps.
    time_step : float, in mm²
        Diffusion time of one step. For platero, in the units of its Eq. (11).
    sigma : float, in mm
        Scale of the Gaussian: before the gradient, or the filter itself. For hdcs, eed, ced, rpm, gaussian, hfh, hfl.
    blend : float
        Stencil in the plane, from 0 (compact) to 1 (central differences). For hdcs, eed, ced, rpm, hfh, hfl, weickert.
    blend_z : float
        The same between slices. Follows `blend` when only that is given. For hdcs, eed, ced, rpm, hfh, hfl, weickert.
    lambda_b : float, in HU/mm
        Stencil contrast: steeper edges get central differences and diffuse less, so they stay sharp. 0 is off. For
        hdcs, eed, ced, rpm, hfh, hfl, weickert.
    tensor_every : int
        Steps for which one diffusion tensor serves. More are faster, and 1 is the published scheme. For hdcs, eed, ced,
        rpm, hfh, hfl, weickert.
    noise_adaptation : float
        How far the thresholds follow the local noise, from 0 to 1. It is 0 when you give a threshold.
    rho : float, in mm
        Scale over which the structure tensor is averaged. For hdcs, eed, ced, hfh, hfl, weickert.
    lambda_c : float
        Coherence contrast: higher diffuses less along tubes. In (HU/mm)² for hfh and hfl. For hdcs, ced, hfh, hfl.
    alpha : float
        The least diffusivity of CED. For hdcs, ced, hfh, hfl.
    mu_floor : float, in (HU/mm)²
        Added to an eigenvalue before dividing by it. For hdcs, ced.
    lambda_e : float, in HU/mm
        Edge contrast: diffusion across a steeper gradient stops. For hdcs, eed, rpm, hfh, hfl.
    lambda_h : float, in HU/mm
        Hybrid contrast: small structures above it are kept. For hdcs.
    lambda_s : float, in HU/mm
        Stronger structures diffuse less in every direction. 0, the default, is off. For hdcs.
    lambda_t : float, in HU/mm
        Tensor contrast: diffusion stops along each axis on which a structure is steeper. 0 is off. For hdcs.
    t_ec : float, in (HU/mm)²
        Switch from EED to CED where the eigenvalues differ by more. For hfh, hfl.
    delta : float, in HU
        Differences below it count as noise. For geometric, im2df, 3df.
    kappa : float, in HU/mm
        Gradient at which the diffusivity falls. For perona-malik, weickert.
    diffusivity : {"rational", "exponential", "tukey"}
        How diffusion falls with the gradient. For perona-malik.
    regularize : {"none", "median"}
        Take the diffusivity from a median-filtered copy. For perona-malik.
    power : int
        p in 1/|gradient|^p: 0 linear, 1 total variation, 2 BFB, 3 Platero's. For platero.
    alpha_th : float, in HU
        Differences below it are smoothed, those above it sharpened. For platero.
    epsilon : float, in HU
        Added to the gradient, to bound the diffusivity. For platero.
    weights : path
        A file from `ctdenoise train`, in place of the shipped weights. For learned.
    noise_sd : float, in HU
        The noise level that the network is told. For learned.
    duration : float
        The diffusion time, as a multiple of the trained one. For learned.

    Notes
    -----
    Each method takes only some of the other parameters, and the preset sets those that you leave out. The command
    `ctdenoise methods NAME` gives a method's equation, defaults and papers. The methods are:

    hdcs
        Hybrid diffusion with continuous switch. Smooths organs, and keeps bright vessels and calcifications.
    eed
        Edge-enhancing diffusion. Smooths along edges, and blurs thin vessels.
    ced
        Coherence-enhancing diffusion. Smooths along tubes only, and turns noise into streaks.
    rpm
        Regularised Perona-Malik diffusion. Keeps edges, and the noise on them.
    gaussian
        Gaussian smoothing, the baseline. Blurs noise and anatomy alike.
    hfh
        Frangakis and Hegerl's hybrid: EED or CED by a hard switch.
    hfl
        Fernández and Li's hybrid: as hfh, and it also smooths within planes.
    geometric
        The geometric filter. The fastest, and it removes salt-and-pepper noise.
    im2df
        The geometric filter with the mean of three pixels on each side. Smoother, and it blurs edges.
    3df
        im2df with a third term between slices.
    perona-malik
        Perona-Malik diffusion between neighbouring voxels.
    weickert
        Tensor diffusion steered by a median-filtered copy.
    platero
        Flattens organs and sharpens their borders, for thresholding. It leaves plateaus.
    learned
        Diffusion steered by a small trained network. The lowest error on CT; it keeps the mean and makes no new
        extreme.

    References
    ----------
    .. [1] Mendrik et al., IEEE Trans. Med. Imaging, 2009, for hdcs. doi:10.1109/TMI.2009.2022368

    Examples
    --------
    >>> import ctdenoise
    >>> clean = ctdenoise.phantom("body", (8, 64, 64), (1.0, 0.7, 0.7))
    >>> noisy = ctdenoise.simulate_lowdose(clean, model="gaussian", noise=20, seed=0)
    >>> smooth = ctdenoise.denoise(noisy)
    >>> bool((smooth.data - clean.data).std() < (noisy.data - clean.data).std())
    True

    An array needs its voxel size:

    >>> ctdenoise.denoise(noisy.data, (1.0, 0.7, 0.7), "perona-malik", iterations=3).shape
    (8, 64, 64)
    """
    request = Request.of(method, **options)
    in_memory, images = open_in_memory(data, spacing, mask, rescale)
    header = images.source.header
    result = np.empty((header.times, *header.shape), np.float32)
    with Workers(threads) as workers:
        filter_run = FilterRun([request], images, MemoryBudget(UNLIMITED), workers)
        for _ in filter_run.slabs(out=result):
            pass
    if rescale is not None and header.rescale:
        _to_own_units(result, images.source, in_memory.volume.data.reshape(result.shape), header.rescale.slope)
    warn_caller([*mask_warnings(images), *filter_run.statistics.warnings()])
    return in_memory.to_caller_type(result.reshape(in_memory.volume.data.shape))
