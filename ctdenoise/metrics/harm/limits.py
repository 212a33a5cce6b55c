"""What counts as harm, and the highest strength that avoids it."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

LEAST_CONTRAST_KEPT, LEAST_D_PRIME_RATIO = 0.8, 0.9
MOST_SPECKS = 3.0  # per thousand voxels

Shares = tuple[float, float]  # that a structure keeps of its contrast, and of its d′

_LIMITS = (LEAST_CONTRAST_KEPT, LEAST_D_PRIME_RATIO)
_AIM, _CLOSE = 0.005, 0.02  # above a limit
_GUESSES = 4


def margin(shares: Shares) -> float:
    """To the nearer limit. Below 0 is harm."""
    return min(share - limit for share, limit in zip(shares, _LIMITS, strict=True))


def highest_strength(kept: Mapping[float, float], limit: float = LEAST_CONTRAST_KEPT) -> float:
    """An estimate of where a share first falls below its limit, from its value at 0 and at other strengths.

    If it never does, this is the highest of those strengths.
    """
    for weaker, stronger in pairwise(sorted(kept)):
        if kept[stronger] < limit:
            share = (kept[weaker] - limit) / (kept[weaker] - kept[stronger])
            # Each doubling of the strength costs about as much contrast as the last.
            found = weaker * (stronger / weaker) ** share if weaker else share * stronger
            return math.floor(100 * found + 1e-9) / 100
    return max(kept)


def checked_strength(
    measure: Callable[[float], Shares], known: Mapping[float, Shares], rough: Mapping[float, float]
) -> tuple[float, Shares]:
    """The highest strength that was measured to be within both limits, and its shares. 0 if none was.

    `known` is what has been measured already. `rough` estimates the contrast kept over the whole range of strengths.
    """
    tried = {0.0: (1.0, 1.0), **known}
    while True:
        failed = min((strength for strength, shares in tried.items() if margin(shares) < 0), default=math.inf)
        passed = max(strength for strength in tried if strength < failed)
        if passed >= max(rough) or (passed and (margin(tried[passed]) < _CLOSE or len(tried) > _GUESSES + 1)):
            return passed, tried[passed]
        guess = _next_guess(tried, rough, passed, failed)
        if len(tried) > _GUESSES + 1:  # nothing has passed, so the shares do not fall smoothly
            guess = min(guess, math.floor(50 * failed) / 100)
        if not passed < guess < failed:
            return passed, tried[passed]
        tried[guess] = measure(guess)


def _next_guess(tried: Mapping[float, Shares], rough: Mapping[float, float], passed: float, failed: float) -> float:
    """Where the first of the two shares is expected to be just above its limit."""
    ends = [strength for strength in (passed, failed) if strength in tried]
    contrast = {strength: kept for strength, kept in rough.items() if passed < strength < failed}
    contrast |= {strength: tried[strength][0] for strength in ends}
    guess = highest_strength(contrast, LEAST_CONTRAST_KEPT + _AIM)
    if failed in tried:
        guess = min(guess, highest_strength({end: tried[end][1] for end in ends}, LEAST_D_PRIME_RATIO + _AIM))
    return guess
