"""Michel-González's NERR and β, Eq. (12) and (13), slice by slice."""

from typing import Any

import numpy as np
from scipy import fft

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import MAD_TO_SD
from ctdenoise.system.resources import Workers

NERR_CUTOFF = 0.25  # cycles per pixel
BETA_SDS = 4.0


def high_pass_energy(image: Array, reference: Array, workers: Workers) -> float:
    _, rows, width = image.shape
    columns = np.fft.rfftfreq(width)
    # The half spectrum stands for both halves, but for its first column and Nyquist.
    weights = (np.hypot(np.fft.fftfreq(rows)[:, None], columns) >= NERR_CUTOFF) * np.where(columns % 0.5, 2.0, 1.0)

    def of_plane(z: int) -> float:
        error = image[z] - reference[z]
        power = abs(fft.rfft2(np.nan_to_num(error) if np.isnan(error.sum()) else error))
        return float(np.einsum("yx,yx,yx->", weights, power, power))

    return sum(workers.map(of_plane, range(len(image))))


def _laplacian(plane: Array) -> Array:
    return np.asarray(plane[2:, 1:-1] + plane[:-2, 1:-1] + plane[1:-1, 2:] + plane[1:-1, :-2] - 4 * plane[1:-1, 1:-1])


def beta_threshold(noisy: Array) -> float:
    """Four robust SDs of the noisy image's Laplacian, which noise seldom passes."""
    sizes = abs(np.array([_laplacian(plane) for plane in noisy[:: max(1, len(noisy) // 4)]]))
    sizes = sizes[sizes > 0]
    return float(BETA_SDS * MAD_TO_SD * np.median(sizes)) if sizes.size else 0.0


def beta(image: Array, noisy: Array, threshold: float, workers: Workers) -> float:
    def of_plane(z: int) -> list[Any]:
        a, b = _laplacian(image[z]).ravel(), _laplacian(noisy[z]).ravel()
        is_known = ~np.isnan(a + b)
        at_edge = np.flatnonzero(((abs(a) > threshold) | (abs(b) > threshold)) & is_known)
        a, b = (np.where(abs(edge) > threshold, edge, 0).astype(float) for edge in (a[at_edge], b[at_edge]))
        return [np.count_nonzero(is_known), a.sum(), b.sum(), (a * a).sum(), (b * b).sum(), (a * b).sum()]

    count, a, b, aa, bb, ab = np.sum(workers.map(of_plane, range(len(image))), axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float((ab - a * b / count) / np.sqrt((aa - a * a / count) * (bb - b * b / count)))
