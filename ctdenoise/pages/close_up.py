"""Choose the part of a slice that a picture shows close up."""

import math

import numpy as np

from ctdenoise.image.volume import Array

_PULL_TO_CENTRE = 0.15  # settles a tie, and keeps away from the table and the arms
_MOST_SAMPLES = 512  # along a side, so that a large slice takes little memory


def _box_means(values: Array, rows: int, width: int) -> Array:
    """For each place of a box of that size."""
    sums = np.pad(values.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    totals = sums[rows:, width:] - sums[:-rows, width:] - sums[rows:, :-width] + sums[:-rows, :-width]
    return np.asarray(totals / (rows * width))


def detail_box(grey: Array, rows: int, width: int) -> tuple[slice, slice]:
    """Where most pixels are neither black nor white, since only those show noise."""
    rows, width = min(rows, grey.shape[0]), min(width, grey.shape[1])
    stride = math.ceil(max(grey.shape) / _MOST_SAMPLES)
    sample = grey[::stride, ::stride]
    shown = _box_means((sample > 25) & (sample < 245), math.ceil(rows / stride), math.ceil(width / stride))
    y, x = (stride * along for along in np.ogrid[: shown.shape[0], : shown.shape[1]])
    off_centre = np.hypot((y + rows / 2) / grey.shape[0] - 0.5, (x + width / 2) / grey.shape[1] - 0.5)
    best = np.unravel_index(np.argmax(shown - _PULL_TO_CENTRE * off_centre), shown.shape)
    top, left = min(stride * int(best[0]), grey.shape[0] - rows), min(stride * int(best[1]), grey.shape[1] - width)
    return slice(top, top + rows), slice(left, left + width)
