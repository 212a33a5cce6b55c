"""The mean, SD and percentiles of values that arrive in parts, in bounded memory."""

import math

import numpy as np

from ctdenoise.image.volume import Array

MOST_BINS = 2**14


class Distribution:
    """Counts each distinct value. Only when there are too many do values share bins, as narrow as will fit."""

    def __init__(self) -> None:
        self.count, self.mean, self._squares = 0, 0.0, 0.0
        self._values: Array = np.empty(0)
        self._counts: Array = np.empty(0)
        self._width = 0.0  # a power of two, so that bins merge in pairs
        self._waiting: list[Array] = []
        self._binned = 0

    def add(self, values: Array) -> None:
        if not values.size:
            return
        mean, total = float(values.mean(dtype=float)), self.count + values.size
        self._squares += float(np.square(values.astype(float) - mean).sum())
        self._squares += (mean - self.mean) ** 2 * self.count * values.size / total
        self.mean += (mean - self.mean) * values.size / total
        self.count = total
        self._waiting.append(values)
        if self.count - self._binned > MOST_BINS:
            self._bin()

    def _bin(self) -> None:
        if not self._waiting:
            return
        new, counts = np.unique(np.concatenate(self._waiting), return_counts=True)
        values, counts = np.r_[self._values, new], np.r_[self._counts, counts]
        order = np.argsort(values, kind="stable")
        values, counts = values[order], counts[order]
        while True:
            values = np.floor(values / self._width) * self._width if self._width else values
            firsts = np.r_[0, np.flatnonzero(np.diff(values)) + 1]
            values, counts = values[firsts], np.add.reduceat(counts, firsts)
            if len(values) <= MOST_BINS:
                break
            self._width = 2 * self._width or 2.0 ** math.floor(math.log2(np.diff(values).min()))
        self._values, self._counts, self._waiting, self._binned = values, counts, [], self.count

    @property
    def sd(self) -> float:
        return math.sqrt(self._squares / self.count)

    def percentile(self, percent: float) -> float:
        """Interpolated between the two nearest values, as NumPy's is."""
        self._bin()
        rank = percent / 100 * (self.count - 1)
        low, high = self._values[np.searchsorted(np.cumsum(self._counts), [math.floor(rank), math.ceil(rank)], "right")]
        return float(low + (high - low) * (rank % 1) + self._width / 2)
