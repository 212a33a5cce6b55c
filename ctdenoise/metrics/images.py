"""The form in which the metrics take an image."""

import numpy as np

from ctdenoise.image.source import Source, parts
from ctdenoise.image.volume import Array
from ctdenoise.kernels.layout import LANES
from ctdenoise.noise.model import open_planes


def measured_image(source: Source, mask: Source | None = None) -> Array:
    """(planes, y, x) float32, with NaN for padding and outside the mask. Time points follow each other."""
    depth, rows, width = source.header.shape
    count = source.planes * rows * width
    # The SSIM kernel reads whole vectors, so leave room after the last row.
    image = np.zeros(count + LANES, np.float32)[:count].reshape(-1, rows, width)
    masks = parts(mask, as_stored=True) if mask else []
    for k, part in enumerate(parts(source, as_stored=True)):
        for z in range(0, part.header.shape[0], 8):
            end, first = min(z + 8, part.header.shape[0]), part.time * depth + part.z0
            image[first + z : first + end] = open_planes(part, masks[k % len(masks)] if masks else None, z, end)
    return image


def value_span(image: Array) -> tuple[float, float]:
    return float(np.fmin.reduce(image, axis=None)), float(np.fmax.reduce(image, axis=None))
