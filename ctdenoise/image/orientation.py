"""Show planes as radiologists expect them, whatever the stored order of the axes."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array, Header

# The LPS axis and sign that runs to the picture's right, then down.
VIEWS = {"axial": ((0, 1), (1, 1)), "coronal": ((0, 1), (2, -1)), "sagittal": ((1, 1), (2, -1))}
_SIDES = ("RL", "AP", "IS")


class AnatomicalView(NamedTuple):
    order: tuple[int, int, int]  # the array axes that go through, down and across the picture
    flips: tuple[int, ...]  # of those three
    steps: tuple[float, ...]  # mm through, down and across
    sides: str  # at the left, right, top and bottom; empty when the file does not say

    def arrange(self, data: Array) -> Array:
        """(plane, row, column), as a view of a (z, y, x) array."""
        return np.flip(data.transpose(self.order), self.flips)

    def place(self, index: tuple[float, ...], shape: tuple[int, ...]) -> list[float]:
        """Where a (z, y, x) index lands in the arranged array."""
        return [shape[axis] - 1 - index[axis] if k in self.flips else index[axis] for k, axis in enumerate(self.order)]


def view_of(header: Header, name: str) -> AnatomicalView:
    (across, across_sign), (down, down_sign) = VIEWS[name]
    directions = header.affine[:3, 2::-1] / np.linalg.norm(header.affine[:3, 2::-1], axis=0)
    if not header.is_placed:
        directions = np.eye(3)[::-1]
    axes = max(permutations(range(3)), key=lambda axes: sum(abs(directions[k, axis]) for k, axis in enumerate(axes)))
    order = axes[3 - across - down], axes[down], axes[across]
    flips = tuple(
        k for k, lps, sign in ((1, down, down_sign), (2, across, across_sign)) if directions[lps, axes[lps]] * sign < 0
    )
    sides = _SIDES[across][::across_sign] + _SIDES[down][::down_sign] if header.is_placed else ""
    return AnatomicalView(order, flips, tuple(header.spacing[axis] for axis in order), sides)


def views_of(header: Header) -> dict[str, AnatomicalView]:
    """Axial and coronal, or the one view that a single image has."""
    views = {name: view_of(header, name) for name in VIEWS}
    whole = {name: view for name, view in views.items() if min(header.shape[axis] for axis in view.order[1:]) > 1}
    return dict(list((whole or views).items())[:2])
