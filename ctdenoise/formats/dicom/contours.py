"""Fill the closed contours of an RT structure set."""

import numpy as np

from ctdenoise.formats.resampling import MaskPlanes, pack_bits
from ctdenoise.image.volume import Array, Header, Matrix

SAME_PLANE = 0.02  # mm


def area_vector(points: Matrix) -> Matrix:
    """Along the contour's normal, and twice as long as its area."""
    centred = points - points.mean(0)
    return np.asarray(np.cross(centred, np.roll(centred, -1, 0)).sum(0))


def distinct_heights(heights: Matrix) -> Matrix:
    ordered = np.sort(heights)
    return np.asarray(ordered[np.r_[True, np.diff(ordered) > SAME_PLANE]])


def _filled(contours: list[Matrix], rows: int, width: int) -> Array:
    """The voxels whose centres lie inside an odd number of contours, so that one inside another is a hole."""
    crossings = np.zeros((rows, width + 1), np.int32)
    for points in contours:
        (x0, y0), (x1, y1) = points.T, np.roll(points, -1, 0).T
        lines = np.arange(rows)[:, None]
        row, edge = np.nonzero((y0 <= lines) != (y1 <= lines))
        x = x0[edge] + (row - y0[edge]) / (y1 - y0)[edge] * (x1 - x0)[edge]
        np.add.at(crossings, (row, np.clip(np.ceil(x), 0, width).astype(int)), 1)
    return np.asarray(crossings.cumsum(1)[:, :width] % 2 == 1)


def contour_planes(contours: list[Matrix], normal: Matrix, grid: Header, step: float) -> MaskPlanes:
    """Filled on the grid's own rows and columns, along whichever of its axes crosses the contours' planes."""
    axes, origin = grid.affine[:3, :3].T, grid.affine[:3, 3]
    through = int(np.argmax(abs(axes @ normal) / np.linalg.norm(axes, axis=1)))
    within = [k for k in range(3) if k != through]
    width, rows = (grid.shape[::-1][k] for k in within)
    lift = axes[through] / (axes[through] @ normal)  # per mm of height
    heights = np.array([points.mean(0) @ normal for points in contours])
    planes = distinct_heights(heights)
    plane_of = np.searchsorted(planes, heights, "right") - 1
    flat = [np.round(np.linalg.solve(axes.T, (points - origin).T).T[:, within], 6) for points in contours]
    bits = pack_bits(_filled([flat[k] for k in np.flatnonzero(plane_of == z)], rows, width) for z in range(len(planes)))
    origins = origin + np.outer(planes - origin @ normal, lift)
    return MaskPlanes(bits, width, origins, axes[within] - np.outer(axes[within] @ normal, lift), step)
