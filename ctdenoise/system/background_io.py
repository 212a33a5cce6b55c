"""Read ahead and write behind on a thread of their own, while the other threads filter."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


@contextmanager
def _one_thread() -> Iterator[ThreadPoolExecutor]:
    executor = ThreadPoolExecutor(1)
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def in_background(consume: Callable[[Item], None], max_pending: int) -> Iterator[Callable[[Item], None]]:
    """`consume`, run in order and later. A fault in it is raised by a later call, or at the end. 0 runs it at once."""
    waiting: deque[Future[None]] = deque()

    def hand_over(item: Item) -> None:
        while waiting and (len(waiting) >= max_pending or waiting[0].done()):
            waiting.popleft().result()
        waiting.append(executor.submit(consume, item))

    with _one_thread() as executor:
        yield hand_over if max_pending else consume
        for future in waiting:
            future.result()


@contextmanager
def read_ahead(read: Callable[[int, int], Item], end: int) -> Iterator[Callable[[int, int], Item]]:
    """`read` of a range, which then starts on the next range of that length, up to `end`."""
    coming: dict[tuple[int, int], Future[Item]] = {}

    def take(first: int, last: int) -> Item:
        item = (coming.pop((first, last), None) or executor.submit(read, first, last)).result()
        if last < end:
            following = last, min(end, 2 * last - first)
            coming[following] = executor.submit(read, *following)
        return item

    with _one_thread() as executor:
        yield take
