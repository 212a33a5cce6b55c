"""Choose the part of a slice that a picture shows close up."""

import numpy as np

from ctdenoise.image.volume import Array

_PULL_TO_CENTRE = 0.15  # settles a tie, and keeps away from the table and the arms


def _box_means(values: Array, rows: int, width: int) -> Array:
    """For each place of a box of that size."""
    sums = np.pad(values.cumsum(0, dtype=float).cumsum(1), ((1, 0), (1, 0)))
    return np.asarray(sums[rows:, width:] - sums[:-rows, width:] - sums[rows:, :-width] + sums[:-rows, :-width]) / (
        rows * width
    )


def detail_box(grey: Array, rows: int, width: int) -> tuple[slice, slice]:
    """Where most pixels are neither black nor white, since only those show noise."""
    rows, width = min(rows, grey.shape[0]), min(width, grey.shape[1])
    shown = _box_means((grey > 25) & (grey < 245), rows, width)
    y, x = np.ogrid[: shown.shape[0], : shown.shape[1]]
    off_centre = np.hypot((y + rows / 2) / grey.shape[0] - 0.5, (x + width / 2) / grey.shape[1] - 0.5)
    top, left = map(int, np.unravel_index(np.argmax(shown - _PULL_TO_CENTRE * off_centre), shown.shape))
    return slice(top, top + rows), slice(left, left + width)
