"""Sums that compare two planes, in one pass and in float64. NaN marks a voxel that does not count."""

import numpy as np
from numpy.typing import NDArray

from ctdenoise.kernels.jit import inline, kernel
from ctdenoise.kernels.layout import Floats


@kernel
def add_errors(
    image: Floats, reference: Floats, classes: NDArray[np.uint8], lowest: float, sums: NDArray[np.float64]
) -> None:
    """Add the count, Σe, Σ|e| and Σe² of flat planes to the row of `sums` for each voxel's class.

    `classes` has an entry for each whole reference value from `lowest` on, and its ends stand for all beyond.
    """
    for at in range(len(image)):
        error = np.float64(image[at]) - np.float64(reference[at])
        if error == error:
            place = min(max(reference[at] - np.float32(lowest), np.float32(0)), np.float32(len(classes) - 1))
            row = classes[np.uint32(place)]
            sums[row, 0] += 1
            sums[row, 1] += error
            sums[row, 2] += abs(error)
            sums[row, 3] += error * error


@inline
def _laplacian(plane: Floats, y: int, x: int) -> float:
    return plane[y + 1, x] + plane[y - 1, x] + plane[y, x + 1] + plane[y, x - 1] - np.float32(4) * plane[y, x]


@kernel
def edge_sums(first: Floats, second: Floats, threshold: float) -> tuple[float, ...]:
    """The count, Σa, Σb, Σa², Σb² and Σab of two Laplacians, each taken as 0 up to the threshold."""
    count = sum_a = sum_b = sum_aa = sum_bb = sum_ab = 0.0
    least = np.float32(threshold)
    for y in range(1, first.shape[0] - 1):
        for x in range(1, first.shape[1] - 1):
            a, b = _laplacian(first, y, x), _laplacian(second, y, x)
            if a + b == a + b:
                count += 1
                if abs(a) > least or abs(b) > least:
                    edge_a = np.float64(a) if abs(a) > least else 0.0
                    edge_b = np.float64(b) if abs(b) > least else 0.0
                    sum_a, sum_b, sum_ab = sum_a + edge_a, sum_b + edge_b, sum_ab + edge_a * edge_b
                    sum_aa, sum_bb = sum_aa + edge_a * edge_a, sum_bb + edge_b * edge_b
    return count, sum_a, sum_b, sum_aa, sum_bb, sum_ab
