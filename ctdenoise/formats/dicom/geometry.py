"""A stack's place in space, from its positions. SliceThickness matters only for a single plane."""

from typing import Any, NamedTuple

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.formats.dicom.files import Frame, values_of
from ctdenoise.formats.dicom.stacks import SliceStack, stacking_normal
from ctdenoise.image.volume import Matrix, SliceRun, Spacing, spacing_to_use


class StackGeometry(NamedTuple):
    affine: Matrix
    spacing: Spacing
    runs: tuple[SliceRun, ...]
    gap: str
    keeps_positions: bool  # the files' own positions still hold
    is_moved: bool  # the voxels are not where the files put them


def pixel_spacing(frame: Frame, size: tuple[int, ...]) -> Matrix:
    """(y, x); zeros when unknown. A single row or column may have a spacing of 0 (PS3.3 10.7.1.3)."""
    for keyword in ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing"):
        sizes = None if frame.get(keyword) is None else frame.numbers(keyword, 2)
        if sizes is not None and sizes.any() and all((sizes > 0) | ((sizes == 0) & (np.array(size) == 1))):
            return sizes
    return np.zeros(2)


def _stated_spacing(frame: Frame, shape: tuple[int, ...]) -> Matrix:
    """Zeros also when it is malformed, which is one reason to give --spacing."""
    try:
        return pixel_spacing(frame, shape[1:])
    except InputError:
        return np.zeros(2)


def _aspect_ratio(frame: Frame) -> float:
    """A pixel's height over its width."""
    sizes = values_of(frame.get("PixelAspectRatio"))
    is_sound = len(sizes) == 2 and all(isinstance(size, int) and size > 0 for size in sizes)
    return sizes[0] / sizes[1] if is_sound else 1.0


def _rounding(step: float) -> float:
    """Rounding of the positions explains 1% or 0.01 mm, but never half a step."""
    return min(max(0.01 * step, 0.01), 0.3 * step) + 1e-9


def _is_even(positions: Matrix) -> bool:
    """A scanner's table stops a little off where it moves, so a slice may lie a twentieth of a step off the grid."""
    line = np.linspace(positions[0], positions[-1], len(positions))
    step = float(np.linalg.norm(line[1] - line[0]))
    return bool(abs(positions - line).max() <= max(_rounding(step), step / 20 + 1e-9))


def _runs(positions: Matrix, normal: Matrix) -> tuple[SliceRun, ...]:
    """The longest even stretches get their planes first."""
    stretches, start = [], 0
    while start < len(positions) - 1:
        end = start + 2
        while end < len(positions) and _is_even(positions[start : end + 1]):
            end += 1
        stretches.append(
            SliceRun(start, end, float((positions[end - 1] - positions[start]) @ normal) / (end - 1 - start))
        )
        start = end - 1
    is_free, runs = np.ones(len(positions), bool), []
    for z0, z1, step in sorted(stretches, key=lambda run: (run.z0 - run.z1, run.step)):
        if free := (z0 + np.flatnonzero(is_free[z0:z1])).tolist():
            runs.append(SliceRun(free[0], free[-1] + 1, step))
            is_free[free] = False
    return tuple(sorted(runs))


def _describe_gap(positions: Matrix, normal: Matrix, usual: float) -> str:
    moves = np.diff(positions, axis=0)
    z = int(np.linalg.norm(moves - np.median(moves, axis=0), axis=1).argmax())
    heights = positions @ normal
    if abs(heights[z + 1] - heights[z] - usual) < _rounding(usual) / 2:
        z = int(abs(np.diff(heights) - usual).argmax())
    return (
        f"the gap between slices {z + 1} and {z + 2} (at {heights[z]:.2f} and {heights[z + 1]:.2f} mm) is "
        f"{np.linalg.norm(moves[z]):.3g} mm, where the usual step is {usual:.3g} mm"
    )


def _thickness(frame: Frame) -> float:
    try:
        return abs(float(frame.get("SliceThickness") or frame.get("SpacingBetweenSlices") or 0))
    except (TypeError, ValueError):
        return 0.0


def stack_geometry(
    stack: SliceStack, shape: tuple[int, int, int], given: Spacing | None, notes: list[str]
) -> StackGeometry:
    first, positions = stack.frames[0], stack.positions
    in_plane = np.zeros(2) if given else pixel_spacing(first, shape[1:])
    for frame in stack.frames[1:] if given is None else ():
        if not np.allclose(pixel_spacing(frame, shape[1:]), in_plane, 1e-4, 0):
            raise frame.file.error(f"has another pixel spacing than {first.file.path.name}")
    axes: Any = np.eye(3)[:2] if stack.orientation is None else stack.orientation.reshape(2, 3)
    lengths = np.linalg.norm(axes, axis=1)
    if abs(lengths - 1).max() > 0.01 or abs(axes[0] @ axes[1]) > 0.01:
        raise first.file.error("has an ImageOrientationPatient that is not two perpendicular unit vectors")
    axes = axes / lengths[:, None]
    normal = stacking_normal(axes.ravel(), first.file) / np.linalg.norm(np.cross(*axes))

    runs: tuple[SliceRun, ...] = ()
    gap, slant = "", normal
    if positions is None or len(positions) == 1:
        is_one_volume = shape[0] == first.get("NumberOfSlices")
        step = _thickness(first) if shape[0] == 1 else abs(first.file.spect_step) if is_one_volume else 0.0
    else:
        span = positions[-1] - positions[0]
        step, slant = float(span @ normal) / (shape[0] - 1), span / (span @ normal)
        if np.linalg.norm(span - normal * (span @ normal)) < 2 * _rounding(step):
            slant = normal  # rounding, not tilt
        if not _is_even(positions):
            runs = _runs(positions, normal)
            step = max(runs, key=lambda run: (run.z1 - run.z0, -run.step)).step
            gap = _describe_gap(positions, normal, step)
    name = first.file.path if len(stack.files) == 1 else first.file.path.parent
    spacing = spacing_to_use([step, *in_plane], given, shape, name, notes)
    if not given and not in_plane.any():
        spacing = (spacing[0], _aspect_ratio(first), 1.0)
    keeps_positions = positions is not None and (shape[0] == 1 or bool(runs) or abs(spacing[0] - step) < 1e-3 * step)
    if runs and given:
        notes.append(f"The slices are treated as evenly spaced, but {gap}.")
        runs, gap = (), ""
    if positions is None and shape[0] > 1:
        notes.append("The images have no positions. They are stacked in the order of their numbers.")
    affine = np.eye(4)
    affine[:3, :3] = np.array([*axes, slant]).T * spacing[::-1]
    affine[:3, 3] = 0 if positions is None else positions[0]
    is_resized = bool(given) and not np.allclose(_stated_spacing(first, shape), spacing[1:], 1e-3, 0)
    is_moved = is_resized or (shape[0] > 1 and not keeps_positions)
    return StackGeometry(affine, spacing, runs, gap, keeps_positions, is_moved)
