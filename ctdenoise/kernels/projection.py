"""Parallel-beam projection and back-projection of 16 slices at once, one in each lane.

Images are (rows, columns, 16) and sinograms (views, detectors, 16). `rays[view]` holds the detector position of
pixel (0, 0) and its change along a row and down a column.
"""

import numpy as np

from ctdenoise.kernels.jit import kernel
from ctdenoise.kernels.layout import LANES, Floats
from ctdenoise.kernels.simd import start_of

_PATCH = 16  # pixels on a side: a patch stays in the first-level cache through all views


def ray_geometry(shape: tuple[int, ...], steps: tuple[float, float], views: int) -> tuple[Floats, int]:
    """The rays, and a detector count that covers the corners. `steps` is (y, x) in detector widths."""
    height, width = (shape[0] - 1) * steps[0], (shape[1] - 1) * steps[1]
    detectors = int(np.hypot(height, width)) + 6
    angles = np.arange(views) * np.pi / views
    first = (detectors - 1 - width * np.cos(angles) - height * np.sin(angles)) / 2
    return np.stack([first, steps[1] * np.cos(angles), steps[0] * np.sin(angles)], 1).astype(np.float32), detectors


@kernel
def project(image: Floats, rays: Floats, sinogram: Floats) -> None:
    rows, columns, _ = image.shape
    for view in range(len(rays)):
        detector = start_of(sinogram) + view * sinogram.shape[1] * LANES
        for y in range(rows):
            for x in range(columns):
                position = rays[view, 0] + np.float32(x) * rays[view, 1] + np.float32(y) * rays[view, 2]
                k, value = int(position), start_of(image)[(y * columns + x) * LANES]
                far = value * (position - np.float32(k))
                detector[k * LANES] += value - far
                detector[(k + 1) * LANES] += far


@kernel
def back_project(sinogram: Floats, rays: Floats, image: Floats, y0: int, y1: int) -> None:
    columns = image.shape[1]
    for left in range(0, columns, _PATCH):
        for view in range(len(rays)):
            detector = start_of(sinogram) + view * sinogram.shape[1] * LANES
            first, along, down = rays[view, 0], rays[view, 1], rays[view, 2]
            for y in range(y0, y1):
                row = start_of(image) + y * columns * LANES
                position = first + np.float32(y) * down + np.float32(left) * along
                for x in range(left, min(columns, left + _PATCH)):
                    k = int(position)
                    near = detector[k * LANES]
                    row[x * LANES] += near + (position - np.float32(k)) * (detector[(k + 1) * LANES] - near)
                    position += along
