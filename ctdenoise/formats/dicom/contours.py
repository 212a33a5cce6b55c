"""The planes of a SEG or an RTSTRUCT: fill their contours, and tell how thick they are.

These files leave out empty planes, so a gap may be one plane or many.
"""

from collections.abc import Iterable

import numpy as np

from ctdenoise.formats.dicom.attributes import first_positive
from ctdenoise.formats.dicom.files import Frame
from ctdenoise.formats.dicom.source import origin_of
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


_THICKEST_SLICE = 10.0  # mm
_ALIKE = 1.1  # the ratio of two steps that differ only by rounding, or where the table moved
_THICKNESS_KEYWORDS = ("SpacingBetweenSlices", "SliceThickness")


def _smallest_gaps(heights: Matrix) -> Matrix:
    gaps = np.diff(distinct_heights(heights))
    return gaps[gaps <= _ALIKE * gaps.min(initial=np.inf)]


def _regular_step(heights: Matrix) -> float:
    """The step that most of a region's planes keep; 0 where they are too few or too scattered to show one."""
    gaps = _smallest_gaps(heights)
    is_regular = len(gaps) >= max(2, (len(distinct_heights(heights)) - 1) / 2) and gaps.min() <= _THICKEST_SLICE
    return float(np.median(gaps)) if is_regular else 0.0


def _grid_steps(grid: Header, normal: Matrix) -> tuple[float, float]:
    """The least and the most that the grid advances along the normal, from one voxel to the next."""
    along = abs(grid.affine[:3, :3].T @ normal)
    steps = abs(np.diff(grid.origins @ normal)) if along.argmax() == 2 and grid.shape[0] > 1 else along.max()
    return float(steps.min()), float(steps.max())


def drawn_thickness(own: Matrix, others: Iterable[Matrix], normal: Matrix, grid: Header, is_on_grid: bool) -> float:
    """From the heights of a region's planes. Those of the other regions count only where its own do not tell.

    `is_on_grid` says that the file names the grid's own series.
    """
    (least, most), step = _grid_steps(grid, normal), _regular_step(own)
    if is_on_grid and step <= _ALIKE * most:  # on the series' own slices, however uneven they are
        return min(step or least, least)
    return step or max(least, min(filter(None, map(_regular_step, others)), default=0.0))


def stated_thickness(frame: Frame, heights: Matrix, normal: Matrix, grid: Header, is_on_grid: bool) -> float:
    """By a SEG's header, but no more than the step of its planes; 0 where the header does not tell."""
    stated, gaps = first_positive(frame, *_THICKNESS_KEYWORDS), _smallest_gaps(heights)
    if not stated:
        return 0.0
    step = float(np.median(gaps)) if len(gaps) else np.inf
    origin = origin_of(grid)
    # Writers copy these elements from the series, whose slices may overlap or have gaps between them.
    is_copied = origin and stated in (first_positive(origin.stacks[0].frames[0], key) for key in _THICKNESS_KEYWORDS)
    if is_on_grid and is_copied and not 1 / _ALIKE <= step / stated <= _ALIKE:
        return min(step, _grid_steps(grid, normal)[0])
    return step if step <= _ALIKE * stated else stated
