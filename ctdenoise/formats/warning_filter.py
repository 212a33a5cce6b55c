"""Silence a library's warnings in one thread.

`catch_warnings` swaps the process's list of filters, so threads that overlap can leave it muted for good. Here one
filter is shared, and it matches only in the threads that asked for it.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_is_muted = ContextVar("is_muted", default=False)
_lock = threading.Lock()
_users = 0


def is_muted() -> bool:
    return _is_muted.get()


class _MatchesWhileMuted(type):
    def __subclasscheck__(cls, other: type) -> bool:
        return is_muted()


class _Muted(Warning, metaclass=_MatchesWhileMuted):
    pass


_FILTER = ("ignore", None, _Muted, None, 0)


@contextmanager
def muted_warnings() -> Iterator[None]:
    """For libraries that warn of every small departure from a standard. Those that matter become our errors."""
    global _users
    with _lock:
        _users += 1
        if list(warnings.filters[:1]) != [_FILTER]:
            warnings.simplefilter("ignore", _Muted)
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
        with _lock, suppress(ValueError):
            _users -= 1
            if not _users:
                warnings.filters.remove(_FILTER)  # type: ignore[attr-defined]
