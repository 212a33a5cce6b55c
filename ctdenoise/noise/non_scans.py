"""Images whose values must not be averaged: label maps, and phase that wraps around."""

import numpy as np

from ctdenoise.image.volume import Array

LABEL_MAP, WRAPPED_PHASE = "label map", "wrapped phase image"
_FEW_LABELS = 12
_MOST_PAIRS = 200_000


def _neighbours(planes: list[Array]) -> tuple[Array, Array]:
    """Pairs along some rows and columns."""
    planes = planes[:: -(-len(planes) // 4)]
    step = max(1, 2 * planes[0].size * len(planes) // _MOST_PAIRS)
    lines = [each[::step] for plane in planes for each in (plane, plane.T)]
    first, second = (np.concatenate([each[:, side].ravel() for each in lines]) for side in (np.s_[:-1], np.s_[1:]))
    is_known = ~np.isnan(first) & ~np.isnan(second)
    return first[is_known], second[is_known]


def _is_label_map(first: Array, second: Array) -> bool:
    """Whole numbers that mostly repeat their neighbour's, and otherwise jump, or have very few values."""
    if not np.array_equal(first, np.rint(first)) or not 0.5 < np.mean(first == second) < 1:
        return False
    values, counts = np.unique(first, return_counts=True)
    background = values[counts.argmax()]
    is_inside = (first != background) & (second != background)
    repeats = np.mean((first == second)[is_inside]) if is_inside.any() else 0.0
    # The steps of a smooth scan that was rounded lead to the next value.
    steps = abs(first - second)[first != second]
    return bool((len(values) <= _FEW_LABELS and repeats > 0.5) or (repeats > 0.75 and np.mean(steps == 1) < 0.5))


def _is_wrapped(first: Array, second: Array) -> bool:
    """The values fill their range to both ends with no pile there, and neighbours leap from one end to the other."""
    low, span = first.min(), np.ptp(first.astype(float))
    shares = (first - low) / span
    ends = [np.mean((distance > 0.001) & (distance < 0.03)) for distance in (shares, 1 - shares)]
    if min(ends) < 0.001 or max(np.mean(shares == 0), np.mean(shares == 1)) > 0.5 * min(ends) + 0.002:
        return False
    # Two materials with sharp edges leap too, but a phase also passes through all the values between.
    if np.histogram(shares, 8, (0, 1))[0].min() < 0.2 * min(ends) * len(shares):
        return False
    leaps = abs(first - second) / span
    longest, long = np.count_nonzero(leaps > 0.9), np.count_nonzero((leaps > 0.8) & (leaps <= 0.9))
    # Between unrelated values, as in a phase image's background, the longest leaps are a third as many as the long.
    is_turn = np.isclose(span, [2 * np.pi, 2000 * np.pi, 360, 4095, 8191], rtol=0.003, atol=0).any()
    return bool(longest >= 20 and (is_turn or longest > long / 3 + 5 * np.sqrt(longest)))


def non_scan_kind(planes: list[Array]) -> str | None:
    first, second = _neighbours(planes)
    if first.size < 100 or first.min() == first.max():
        return None
    return LABEL_MAP if _is_label_map(first, second) else WRAPPED_PHASE if _is_wrapped(first, second) else None
