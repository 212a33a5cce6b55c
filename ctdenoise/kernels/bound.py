"""Put back what a neighbourhood lost beyond its noise. These loops work on one plane of the caller's arrays."""

import numpy as np

from ctdenoise.kernels.jit import kernel
from ctdenoise.kernels.layout import Floats

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def removed_squares(before: Floats, after: Floats, over_unit: float, out: Floats) -> None:
    """0 for a closed voxel."""
    for y in range(before.shape[0]):
        old, new, row = before[y], after[y], out[y]
        for x in range(before.shape[1]):
            removed = (old[x] - new[x]) * over_unit
            row[x] = removed * removed if removed == removed else _ZERO


@kernel
def put_back_excess(
    before: Floats,
    after: Floats,
    squares: Floats,
    y_taps: Floats,
    x_taps: Floats,
    limits: Floats,
    places: Floats,
    work: Floats,
) -> bool:
    """Returns whether anything went back.

    `limits` are rows of knots for the most that the smoothed squares may be, and `places` are the rows' positions
    between them. `work` has five rows of zeros with room for the taps. The first sums what went back.
    """
    (rows, width), margin, has_acted = before.shape, len(x_taps) - 1, False
    total, line, energy, limit = work[0], work[1], work[2], work[3]
    inner = line[margin:]
    for y in range(rows):
        own = squares[y]
        for x in range(width):
            inner[x] = y_taps[0] * own[x]
        for k in range(1, len(y_taps)):
            above, below, tap = (
                squares[y - k] if y >= k else work[4],
                squares[y + k] if y + k < rows else work[4],
                y_taps[k],
            )
            for x in range(width):
                inner[x] += tap * (above[x] + below[x])
        for x in range(width):
            energy[x] = x_taps[0] * inner[x]
        for k in range(1, margin + 1):
            left, right, tap = line[margin - k :], line[margin + k :], x_taps[k]
            for x in range(width):
                energy[x] += tap * (left[x] + right[x])
        knot = int(places[y])
        near, far, share = limits[knot], limits[min(knot + 1, len(limits) - 1)], places[y] - np.float32(knot)
        is_over = False
        for x in range(width):
            limit[x] = near[x] + share * (far[x] - near[x])
            is_over |= energy[x] > limit[x]
        if is_over:
            old, new, has_acted = before[y], after[y], True
            for x in range(width):
                back = (old[x] - new[x]) * (_ONE - limit[x] / energy[x])
                back = back if (energy[x] > limit[x]) & (back == back) else _ZERO
                new[x] += back
                total[x] += back
    return has_acted


@kernel
def put_back_one_sign(before: Floats, after: Floats, sign: float, share: float, total: Floats) -> None:
    """A share of whatever was removed with this sign. `total` gets each column's sum of all of that."""
    for y in range(before.shape[0]):
        old, new = before[y], after[y]
        for x in range(before.shape[1]):
            removed = old[x] - new[x]
            removed = removed if sign * removed > _ZERO else _ZERO
            new[x] += share * removed
            total[x] += removed
