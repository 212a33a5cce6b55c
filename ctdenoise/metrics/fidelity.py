"""How far an image is from a reference."""

from typing import Any

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import LANES, whole_vectors
from ctdenoise.system.resources import Workers

TISSUES = {"lung": (-950, -500), "fat": (-190, -30), "soft_tissue": (-30, 200), "bone": (200, 32767)}
SLAB_SLICES = 25
SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5


def _tissue_table() -> Array:
    """A tissue's number from 1 up, by HU + 1024."""
    table = np.zeros(2048, np.intp)
    for number, (low, high) in enumerate(TISSUES.values(), 1):
        table[low + 1024 : high + 1024] = number
    return table


def error_sums(image: Array, reference: Array, by_tissue: bool, workers: Workers) -> Array:
    """(plane, tissue, sum): count, Σe, Σ|e| and Σe². Tissue 0 is everything else."""
    table = _tissue_table()

    def of_plane(z: int) -> Array:
        truth = reference[z].ravel()
        error = np.subtract(image[z].ravel(), truth, dtype=float)
        if np.isnan(error.sum()):
            truth, error = truth[~np.isnan(error)], error[~np.isnan(error)]
        sums = np.zeros((len(TISSUES) + 1, 4))
        if by_tissue:
            kinds = table[np.clip(truth + 1024, 0, 2047).astype(np.intp)]
            for column, weights in ((0, None), (1, error), (3, error * error)):
                sums[:, column] = np.bincount(kinds, weights, len(sums))
        else:
            sums[0] = error.size, error.sum(), 0, np.square(error).sum()
        sums[0, 2] = abs(error).sum()
        return sums

    return np.array(workers.map(of_plane, range(len(image))))


def slab_depth(planes: int) -> int:
    """Mendrik's 25 slices, or fewer so that a short scan still has four slabs."""
    return max(1, min(SLAB_SLICES, planes // 4))


def slab_differences(sums: Array) -> Array:
    """The mean absolute difference in each slab."""
    totals = np.add.reduceat(sums.sum(1), np.arange(0, len(sums), slab_depth(len(sums))))
    with np.errstate(invalid="ignore"):
        return np.asarray(totals[:, 2] / totals[:, 0])


def errors(sums: Array, data_range: float) -> dict[str, Any]:
    count, total, absolute, squared = sums.sum((0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        rmse, slabs = np.sqrt(squared / count), slab_differences(sums)
        metrics = {"rmse": rmse, "mae": absolute / count, "bias": total / count}
        metrics["psnr"] = 20 * np.log10(data_range / rmse)
        metrics["slab_rms"] = np.sqrt(np.nansum(slabs**2) / np.sum(~np.isnan(slabs)))
    for name, (count, total, _, squared) in zip(TISSUES, sums.sum(0)[1:], strict=True):
        if count:
            metrics |= {f"bias_{name}": total / count, f"rmse_{name}": np.sqrt(squared / count)}
    return metrics


def paired_t_test(first: Array, second: Array) -> tuple[float, float]:
    """t and the two-sided p; NaN when there are too few slabs or no difference."""
    from scipy.special import stdtr

    gaps = (first - second)[~np.isnan(first - second)]
    if len(gaps) < 2 or not gaps.any():
        return np.nan, np.nan
    with np.errstate(divide="ignore"):
        t = gaps.mean() / (gaps.std(ddof=1) / np.sqrt(len(gaps)))
    return float(t), float(2 * stdtr(len(gaps) - 1, -abs(t)))


def ssim_dims(depth: int) -> int:
    return 3 if depth > 2 * _SSIM_RADIUS else 2


def ssim(image: Array, reference: Array, depth: int, span: tuple[float, float], workers: Workers) -> float:
    """Both images come from `measured_image`. A window that touches NaN does not count."""
    from ctdenoise.kernels.ssim import ssim_plane

    (planes, rows, width), reach = image.shape, 2 * _SSIM_RADIUS
    if min(rows, width) <= reach or not span[1] > span[0]:
        return np.nan
    taps = np.exp(-0.5 * (np.arange(-_SSIM_RADIUS, _SSIM_RADIUS + 1) / SSIM_SIGMA) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    z_taps = taps if ssim_dims(depth) == 3 else np.ones(1, np.float32)
    pitch = whole_vectors(width) + LANES

    def of_plane(z: int) -> tuple[float, int]:
        ring, out = np.zeros(4 * (reach + 2) * pitch, np.float32), np.empty((rows - reach, pitch), np.float32)
        pair = image[z:].ravel(), reference[z:].ravel()
        ssim_plane(*pair, rows, width, taps, z_taps, (span[0] + span[1]) / 2, span[1] - span[0], ring, out)
        values = out[:, : width - reach]
        values = values[~np.isnan(values)] if np.isnan(values.sum()) else values
        return values.sum(dtype=float), values.size

    total, count = np.sum(workers.map(of_plane, [z for z in range(planes) if z % depth + len(z_taps) <= depth]), 0)
    return float(total / count) if count else np.nan
