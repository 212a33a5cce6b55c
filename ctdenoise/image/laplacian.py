"""The five-point Laplacian of a plane."""

import numpy as np

from ctdenoise.image.volume import Array


def laplacian(plane: Array) -> Array:
    """Of the inner pixels, so it is two smaller each way."""
    return np.asarray(plane[2:, 1:-1] + plane[:-2, 1:-1] + plane[1:-1, 2:] + plane[1:-1, :-2] - 4 * plane[1:-1, 1:-1])
