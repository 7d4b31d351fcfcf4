"""Shares work on the host among threads, which in turn share the cores that they were given."""

import collections
import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")

_AHEAD = 4  # Results for each thread that may wait for the caller. They take memory.


class _Share(threading.local):
    cores = 0  # Those of this thread, or 0 for all.
    stops: tuple[threading.Event, ...] = ()  # One for each `spread` that it works for.


_share = _Share()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(work: Callable[[S], T], items: Sequence[S], most: int = 8) -> Generator[T, None, None]:
    """The `work` on each item, in order, by a thread for each core but by `most` at most."""
    available, stops = _share.cores or cores(), (*_share.stops, threading.Event())

    def checked(item: S) -> T:
        stop_if_abandoned()
        return work(item)

    if (count := min(available, len(items), most)) <= 1:
        yield from map(checked, items)
        return

    def begin() -> None:
        _share.cores, _share.stops = available // count, stops

    waiting = collections.deque[Future[T]]()
    with ThreadPoolExecutor(count, initializer=begin) as pool:
        try:
            for item in items:
                waiting.append(pool.submit(checked, item))
                if len(waiting) == _AHEAD * count:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            stops[-1].set()


def stop_if_abandoned() -> None:
    """For long work in a thread, which neither Ctrl-C nor another thread's error can reach."""
    if any(stop.is_set() for stop in _share.stops):
        raise CancelledError
