"""How far an image is from a reference."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import LANES, whole_vectors
from ctdenoise.metrics.images import Image, map_planes, slab_planes
from ctdenoise.system.resources import Workers

TISSUES = {"lung": (-950, -500), "fat": (-190, -30), "soft_tissue": (-30, 200), "bone": (200, 32767)}
SLAB_SLICES = 25
SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5


def _tissue_table() -> Array:
    """A tissue's number from 1 up, by HU + 1024."""
    table = np.zeros(2048, np.uint8)
    for number, (low, high) in enumerate(TISSUES.values(), 1):
        table[low + 1024 : high + 1024] = number
    return table


class ErrorSums(NamedTuple):
    """Of the image less the reference, over some voxels."""

    voxels: float
    total: float
    absolute: float
    squared: float

    def mean(self, of: float) -> float:
        return of / self.voxels if self.voxels else np.nan


def error_sums(image: Image, reference: Image, by_tissue: bool, workers: Workers) -> Array:
    """(plane, tissue, sum), with the sums of `ErrorSums`. Tissue 0 is everything else."""
    from ctdenoise.kernels.error_sums import add_errors

    table = _tissue_table() if by_tissue else np.zeros(1, np.uint8)

    def of_plane(plane: Array, truth: Array) -> Array:
        sums = np.zeros((len(TISSUES) + 1, len(ErrorSums._fields)))
        add_errors(plane.ravel(), truth.ravel(), table, -1024.0, sums)
        return sums

    return np.array(map_planes(of_plane, workers, image, reference))


def slab_depth(planes: int) -> int:
    """Mendrik's 25 slices, or fewer so that a short scan still has four slabs."""
    return max(1, min(SLAB_SLICES, planes // 4))


def slab_differences(sums: Array) -> Array:
    """The mean absolute difference in each slab."""
    totals = np.add.reduceat(sums.sum(1), np.arange(0, len(sums), slab_depth(len(sums))))
    with np.errstate(invalid="ignore"):
        return np.asarray(totals[:, 2] / totals[:, 0])


def ssim_dims(depth: int) -> int:
    return 3 if depth > 2 * _SSIM_RADIUS else 2


def ssim(image: Image, reference: Image, depth: int, span: tuple[float, float], workers: Workers) -> float:
    """`depth` is the planes of one time point. A window that touches NaN does not count."""
    from ctdenoise.kernels.ssim import ssim_plane

    (planes, rows, width), reach = image.shape, 2 * _SSIM_RADIUS
    if min(rows, width) <= reach or not span[1] > span[0]:
        return np.nan
    taps = np.exp(-0.5 * (np.arange(-_SSIM_RADIUS, _SSIM_RADIUS + 1) / SSIM_SIGMA) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    z_taps = taps if ssim_dims(depth) == 3 else np.ones(1, np.float32)
    pitch = whole_vectors(width) + LANES

    count, area = min(planes, slab_planes(image.shape, workers)), rows * width
    # Flat, and with room after the last row, since the kernel reads whole vectors.
    pair = np.zeros((2, min(planes, count + len(z_taps) - 1) * area + LANES), np.float32)

    def of_plane(k: int) -> tuple[float, int]:
        ring, out = np.zeros(4 * (reach + 2) * pitch, np.float32), np.empty((rows - reach, pitch), np.float32)
        centre, data_range = (span[0] + span[1]) / 2, span[1] - span[0]
        ssim_plane(pair[0, k * area :], pair[1, k * area :], rows, width, taps, z_taps, centre, data_range, ring, out)
        values = out[:, : width - reach]
        values = values[~np.isnan(values)] if np.isnan(values.sum()) else values
        return values.sum(dtype=float), values.size

    sums = []
    for first in range(0, planes - len(z_taps) + 1, count):
        for flat, whole in zip(pair, (image, reference), strict=True):
            for k, z in enumerate(range(first, min(planes, first + count + len(z_taps) - 1))):
                flat[k * area : (k + 1) * area] = whole[z].ravel()
        starts = [z - first for z in range(first, min(planes, first + count)) if z % depth + len(z_taps) <= depth]
        sums += workers.map(of_plane, starts)
    total, voxels = np.sum(sums, 0)
    return float(total / voxels) if voxels else np.nan
