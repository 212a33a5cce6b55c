"""Other open filters. Each takes a strength in noise SDs, or in its own relative unit."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.methods.method import time_step_limit


class PeerSettings(NamedTuple):
    spacing: tuple[float, ...]
    noise: float
    threads: int


class PeerFilter(NamedTuple):
    name: str
    package: str
    run: Callable[[Array, PeerSettings, float, int], Array]  # image, task, strength, iterations
    strength: float  # where the search starts
    is_iterative: bool = True


def _itk(filter_name: str) -> Callable[[Array, PeerSettings, float, int], Array]:
    def run(data: Array, task: PeerSettings, conductance: float, iterations: int) -> Array:
        import SimpleITK

        image = SimpleITK.GetImageFromArray(data)
        image.SetSpacing(task.spacing[::-1][: data.ndim])
        diffusion = getattr(SimpleITK, f"{filter_name}AnisotropicDiffusionImageFilter")()
        diffusion.SetNumberOfThreads(task.threads)
        diffusion.SetNumberOfIterations(iterations)
        diffusion.SetConductanceParameter(conductance)
        # ITK's own limit, unless Eq. (10) is stricter.
        own_limit = min(task.spacing[-data.ndim :]) / 2 ** (data.ndim + 1)
        diffusion.SetTimeStep(0.99 * min(own_limit, time_step_limit(task.spacing, data.ndim == 2)))
        return np.asarray(SimpleITK.GetArrayFromImage(diffusion.Execute(image)))

    return run


def _diplib(data: Array, task: PeerSettings, strength: float, iterations: int) -> Array:
    import diplib

    diplib.SetNumberOfThreads(task.threads)
    image = diplib.Image(np.ascontiguousarray(data), None)
    return np.asarray(diplib.PeronaMalikDiffusion(image, iterations, strength * task.noise, 0.07, "quadratic"))


def _total_variation(data: Array, task: PeerSettings, strength: float, iterations: int) -> Array:
    from skimage.restoration import denoise_tv_chambolle

    return np.asarray(denoise_tv_chambolle(data, weight=strength * task.noise))


def _non_local_means(data: Array, task: PeerSettings, strength: float, iterations: int) -> Array:
    from skimage.restoration import denoise_nl_means

    return np.asarray(denoise_nl_means(data, 3, 3, strength * task.noise, preserve_range=True))


def _ants(data: Array, task: PeerSettings, strength: float, iterations: int) -> Array:
    """It measures the noise by itself, and has no strength."""
    import ants

    noise_model = "Rician" if data.min() >= 0 else "Gaussian"
    return np.asarray(ants.denoise_image(ants.from_numpy(data), noise_model=noise_model).numpy())


CURVATURE = PeerFilter("SimpleITK curvature", "SimpleITK", _itk("Curvature"), 1.5)
DIPLIB = PeerFilter("DIPlib Perona-Malik", "diplib", _diplib, 1.0)
PEERS = (
    CURVATURE,
    PeerFilter("SimpleITK gradient", "SimpleITK", _itk("Gradient"), 1.0),
    DIPLIB,
    PeerFilter("scikit-image total variation", "skimage", _total_variation, 0.45, is_iterative=False),
    PeerFilter("scikit-image non-local means", "skimage", _non_local_means, 0.8, is_iterative=False),
)
ANTS = PeerFilter("ANTs DenoiseImage", "ants", _ants, 0.0, is_iterative=False)  # too large for the `bench` extra


def installed_peers(warnings: list[str]) -> list[PeerFilter]:
    if missing := [peer.name for peer in PEERS if not find_spec(peer.package)]:
        warnings.append(f"Not installed, so left out: {', '.join(missing)}. The `bench` extra installs them.")
    return [peer for peer in (*PEERS, ANTS) if find_spec(peer.package)]


def for_peer(data: Array) -> Array:
    """A single slice as a 2-D image, and no NaN."""
    return np.nan_to_num(data[0] if len(data) == 1 else data).astype(np.float32)
