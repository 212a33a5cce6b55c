"""Parallel-beam projection and back-projection of 16 slices at once.

Images are (rows, columns, 16) and sinograms (views, detectors, 16). `rays[view]` holds the detector position of
pixel (0, 0) and its change along a row and down a column.
"""

import numpy as np
from numpy.typing import NDArray

from ctdenoise.kernels.jit import inline, kernel
from ctdenoise.kernels.layout import LANES, Floats, aligned_floats
from ctdenoise.kernels.simd import start_of

SLICES = 16  # in one vector or two
PATCH = 16  # pixels on a side: a patch stays in the first-level cache through all views
VIEWS_AT_ONCE = 4  # added to a pixel while it is in a register
_AREA = PATCH * PATCH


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
        detector = start_of(sinogram) + view * sinogram.shape[1] * SLICES
        for y in range(rows):
            for x in range(columns):
                position = rays[view, 0] + np.float32(x) * rays[view, 1] + np.float32(y) * rays[view, 2]
                k = int(position)
                for lane in range(0, SLICES, LANES):
                    value = start_of(image)[(y * columns + x) * SLICES + lane]
                    far = value * (position - np.float32(k))
                    detector[k * SLICES + lane] += value - far
                    detector[(k + 1) * SLICES + lane] += far


@inline
def _locate(rays: Floats, view: int, top: int, left: int, positions: Floats, first: int) -> None:
    """Where on the detector each pixel of a patch falls, column by column from `positions[first]` on."""
    for y in range(PATCH):
        positions[first + y] = rays[view, 0] + np.float32(top + y) * rays[view, 2] + np.float32(left) * rays[view, 1]
    table = start_of(positions) + first
    for x in range(1, PATCH):
        for lane in range(0, PATCH, LANES):
            table[x * PATCH + lane] = table[(x - 1) * PATCH + lane] + rays[view, 1]


@kernel
def _back_project_band(
    sinogram: Floats, rays: Floats, image: Floats, top: int, shares: Floats, places: NDArray[np.int32]
) -> None:
    rows, columns, _ = image.shape
    pitch = sinogram.shape[1] * SLICES
    for left in range(0, columns, PATCH):
        for view in range(0, len(sinogram), VIEWS_AT_ONCE):
            for k in range(VIEWS_AT_ONCE):
                _locate(rays, min(view + k, len(rays) - 1), top, left, shares, k * _AREA)
            for at in range(VIEWS_AT_ONCE * _AREA):
                whole = np.int32(shares[at])
                places[at], shares[at] = whole * np.int32(SLICES), shares[at] - np.float32(whole)
            for y in range(min(PATCH, rows - top)):
                row = start_of(image) + ((top + y) * columns + left) * SLICES
                for x in range(min(PATCH, columns - left)):
                    for lane in range(0, SLICES, LANES):
                        total = row[x * SLICES + lane]
                        for k in range(VIEWS_AT_ONCE):
                            pixel = np.uint64(k * _AREA + x * PATCH + y)
                            near = start_of(sinogram) + ((view + k) * pitch + lane) + places[pixel]
                            total += near[0] + shares[pixel] * (near[SLICES] - near[0])
                        row[x * SLICES + lane] = total


def back_project(sinogram: Floats, rays: Floats, image: Floats, top: int) -> None:
    """Add to `PATCH` rows from `top` on. The sinogram is filled with empty views to a multiple of `VIEWS_AT_ONCE`."""
    if len(sinogram) % VIEWS_AT_ONCE:
        raise ValueError(f"The sinogram has {len(sinogram)} views, which is no multiple of {VIEWS_AT_ONCE}.")
    shares, places = (aligned_floats(VIEWS_AT_ONCE * _AREA) for _ in range(2))
    _back_project_band(sinogram, rays, image, top, shares, places.view(np.int32))
