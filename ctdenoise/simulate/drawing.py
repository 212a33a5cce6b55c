"""Draw solids with soft, partial-volume edges."""

from typing import Any

import numpy as np

from ctdenoise.image.volume import Array


class Canvas:
    """Coordinates are (z, y, x) in mm from the centre."""

    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> None:
        self.image = np.zeros(shape, np.float32)
        self.organ: Array | None = None
        self.spacing = np.array(spacing)
        self.half_span = (np.array(shape) - 1) / 2 * self.spacing
        grids = np.ogrid[: shape[0], : shape[1], : shape[2]]
        self.axes = [grid * step - half for grid, step, half in zip(grids, spacing, self.half_span, strict=True)]

    def _box(self, low: Any, high: Any) -> tuple[tuple[slice, ...], list[Array]]:
        first = np.clip((low + self.half_span) / self.spacing - 1, 0, self.image.shape).astype(int)
        end = np.clip((high + self.half_span) / self.spacing + 2, 0, self.image.shape).astype(int)
        box = tuple(map(slice, first, end))
        return box, [axis[(slice(None),) * k + (box[k],)].astype(np.float32) for k, axis in enumerate(self.axes)]

    def _paint(self, value: float, box: tuple[slice, ...], depth: Array, normal: list[Array], within: Any) -> Array:
        """`depth` is the distance inside the surface, times the length of `normal`."""
        width = np.sqrt(sum((part * np.float32(step)) ** 2 for part, step in zip(normal, self.spacing, strict=True)))
        cover = np.clip(0.5 + depth / (width + 1e-20), 0, 1)
        cover = cover if within is None else cover * within[box]
        self.image[box] += cover * (value - self.image[box])
        return np.asarray(cover)

    def ellipsoid(self, value: float, centre: Any, radii: Any, within: Any = None, mark: Array | None = None) -> None:
        """Painted only `within` a mask. `mark` is set where it covers most of a voxel."""
        box, axes = self._box(np.subtract(centre, radii), np.add(centre, radii))
        scaled = [(axis - float(at)) / float(radius) for axis, at, radius in zip(axes, centre, radii, strict=True)]
        distance = np.sqrt(sum(part**2 for part in scaled))
        normal = [part / float(radius) for part, radius in zip(scaled, radii, strict=True)]
        cover = self._paint(value, box, (1 - distance) * (distance + 1e-9), normal, within)
        if mark is not None:
            mark[box] |= cover > 0.5

    def cylinder(self, value: float, centre: tuple[float, float], radius: float) -> None:
        """Along z. Here the units are half of the smaller side of the plane."""
        unit = (self.half_span + self.spacing / 2)[1:].min()
        self.ellipsoid(value, (0, centre[0] * unit, centre[1] * unit), (1e15, radius * unit, radius * unit))

    def vessel(self, value: float, start: Array, end: Array, radius: float, within: Any) -> None:
        box, axes = self._box(np.minimum(start, end) - radius, np.maximum(start, end) + radius)
        line = end - start
        offsets = [axis - at for axis, at in zip(axes, start, strict=True)]
        along = np.clip(sum(part * step for part, step in zip(offsets, line, strict=True)) / (line @ line), 0, 1)
        away = [part - along * step for part, step in zip(offsets, line, strict=True)]
        distance = np.sqrt(sum(part**2 for part in away))
        self._paint(value, box, (radius - distance) * (distance + 1e-9), away, within)
