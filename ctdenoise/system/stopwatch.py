"""Time spent in each phase of a job."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Stopwatch:
    def __init__(self, *phases: str) -> None:
        self._started, self._seconds = perf_counter(), dict.fromkeys(phases, 0.0)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time in a phase opened within this one does not count here."""
        started, before = perf_counter(), sum(self._seconds.values())
        yield
        self._seconds[name] += perf_counter() - started - (sum(self._seconds.values()) - before)

    def report(self) -> dict[str, float]:
        seconds = self._seconds | {"total": perf_counter() - self._started}
        return {name: round(value, 4) for name, value in seconds.items()}
