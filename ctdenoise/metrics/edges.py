"""Michel-González's NERR and β, Eq. (12) and (13), slice by slice."""

import numpy as np
from scipy import fft

from ctdenoise.image.volume import Array
from ctdenoise.metrics.images import Image, map_planes
from ctdenoise.noise.blocks import MAD_TO_SD
from ctdenoise.system.resources import Workers


def laplacian(plane: Array) -> Array:
    """Of the inner pixels, so it is two smaller each way."""
    return np.asarray(plane[2:, 1:-1] + plane[:-2, 1:-1] + plane[1:-1, 2:] + plane[1:-1, :-2] - 4 * plane[1:-1, 1:-1])


NERR_CUTOFF = 0.25  # cycles per pixel
BETA_SDS = 4.0


def high_pass_energy(image: Image, reference: Image, workers: Workers) -> float:
    _, rows, width = image.shape
    columns = np.fft.rfftfreq(width)
    # The half spectrum stands for both halves, but for its first column and Nyquist.
    weights = (np.hypot(np.fft.fftfreq(rows)[:, None], columns) >= NERR_CUTOFF) * np.where(columns % 0.5, 2.0, 1.0)

    def of_plane(plane: Array, truth: Array) -> float:
        error = plane - truth
        power = abs(fft.rfft2(np.nan_to_num(error) if np.isnan(error.sum()) else error))
        return float(np.einsum("yx,yx,yx->", weights, power, power))

    return sum(map_planes(of_plane, workers, image, reference))


def beta_threshold(noisy: Image) -> float:
    """Four robust SDs of the noisy image's Laplacian, which noise seldom passes."""
    sizes = abs(np.array([laplacian(noisy[z]) for z in range(0, len(noisy), max(1, len(noisy) // 4))]))
    sizes = sizes[sizes > 0]
    return float(BETA_SDS * MAD_TO_SD * np.median(sizes)) if sizes.size else 0.0


def beta(image: Image, noisy: Image, threshold: float, workers: Workers) -> float:
    from ctdenoise.kernels.error_sums import edge_sums

    each = map_planes(lambda plane, before: edge_sums(plane, before, threshold), workers, image, noisy)
    count, a, b, aa, bb, ab = np.sum(each, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float((ab - a * b / count) / np.sqrt((aa - a * a / count) * (bb - b * b / count)))
