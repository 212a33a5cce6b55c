"""Small square blocks of a plane, and sums over them. NaN marks a voxel to ignore."""

from functools import cache

import numpy as np

from ctdenoise.image.volume import Array

MAD_TO_SD = 1.4826
_ONE_THREAD = 2**18  # multiplications


def cut_into_blocks(plane: Array, size: int) -> Array:
    """(rows, columns, size, size); what is left at the far borders is dropped."""
    rows, columns = plane.shape[0] // size, plane.shape[1] // size
    whole = plane[: rows * size, : columns * size].reshape(rows, size, columns, size)
    return np.ascontiguousarray(whole.transpose(0, 2, 1, 3))


@cache
def _trends(size: int) -> Array:
    """An orthonormal basis of the quadratic surfaces, or of the planes in a tiny block."""
    y, x = (np.indices((size, size)).reshape(2, -1) - (size - 1) / 2) / size
    terms = [x**0, x, y, x * x, x * y, y * y][: 6 if size >= 8 else 3]
    return np.linalg.qr(np.array(terms).T)[0].T.astype(np.float32)


def detrended(blocks: Array) -> Array:
    """Less a smooth trend, and scaled so that white noise keeps its variance."""
    size = blocks.shape[-1]
    trends = _trends(size)
    values = blocks.reshape(-1, size * size)
    values = values - values[:, :1]
    values -= single_thread_matmul(single_thread_matmul(values, trends.T), trends)
    values *= (1 - len(trends) / size**2) ** -0.5
    return values.reshape(blocks.shape)


def single_thread_matmul(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, in pieces so small that BLAS starts no threads, which would fight ours."""
    flat, count = rows.reshape(-1, len(matrix)), max(1, _ONE_THREAD // matrix.size)
    result, whole = np.empty((len(flat), matrix.shape[1]), np.result_type(rows, matrix)), len(flat) // count * count
    pieces = flat[:whole].reshape(-1, count, len(matrix))
    np.matmul(pieces, matrix, out=result[:whole].reshape(-1, count, matrix.shape[1]))
    np.matmul(flat[whole:], matrix, out=result[whole:])
    return result.reshape(*rows.shape[:-1], matrix.shape[1])


def mean_product(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...yx,...yx->...", a, b) / (a.shape[-1] * a.shape[-2]))


def power_spectrum(regions: Array, spacing: tuple[float, ...]) -> Array:
    """In value² mm², in the FFT's order. Its integral over frequency is the variance."""
    power = np.mean(abs(np.fft.fft2(regions.astype(float))) ** 2, axis=0)
    return np.asarray(power * spacing[0] * spacing[1] / power.size)


def radial_spectrum(regions: Array, spacing: tuple[float, ...]) -> tuple[Array, Array]:
    """Frequencies in 1/mm up to Nyquist, and the mean power in each ring."""
    size = regions.shape[-1]
    radius = np.hypot(np.fft.fftfreq(size, spacing[0])[:, None], np.fft.fftfreq(size, spacing[1]))
    step = 1 / (size * max(spacing))
    rings, count = np.rint(radius / step).astype(int).ravel(), size // 2 + 1
    power = np.bincount(rings, power_spectrum(regions, spacing).ravel())[:count] / np.bincount(rings)[:count]
    return np.arange(count) * step, power


def mean_frequency(frequency: Array, power: Array) -> float:
    return float(frequency @ power / power.sum()) if power.sum() > 0 else float("nan")
