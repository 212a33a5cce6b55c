"""What counts as harm, and the highest strength that avoids it."""

import math
from collections.abc import Mapping
from itertools import pairwise

LEAST_CONTRAST_KEPT, LEAST_D_PRIME_RATIO = 0.8, 0.9
MOST_SPECKS = 3.0  # per thousand voxels


def highest_strength(kept: Mapping[float, float]) -> float:
    """Where the contrast kept first falls below its limit, from its value at 0 and at other strengths.

    If it never does, this is the highest of those strengths.
    """
    for weaker, stronger in pairwise(sorted(kept)):
        if kept[stronger] < LEAST_CONTRAST_KEPT:
            share = (kept[weaker] - LEAST_CONTRAST_KEPT) / (kept[weaker] - kept[stronger])
            # Each doubling of the strength costs about as much contrast as the last.
            found = weaker * (stronger / weaker) ** share if weaker else share * stronger
            return math.floor(100 * found + 1e-9) / 100
    return max(kept)
