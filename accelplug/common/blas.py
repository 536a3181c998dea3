"""Keep BLAS to one thread while our own threads pass over a matrix.

After each threaded call, BLAS's threads spin for a tenth of a second. One small product would
halve the speed of every pass in that time. The setting belongs to the whole process.
"""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

_WORTH_THREADS = 2e9  # Operations: about what the spinning costs.


@cache
def _libraries() -> list[Any]:
    controller = import_module("threadpoolctl").ThreadpoolController()
    return list(controller.select(user_api="blas").lib_controllers)


class _Requests:
    """BLAS is held to one thread while some thread asks for that, and none for the opposite."""

    def __init__(self) -> None:
        self.lock, self.counts = threading.Lock(), {"one": 0, "all": 0}
        self.before: list[int] | None = None  # Each library's threads, while they are held.

    @contextmanager
    def asking(self, wish: str) -> Iterator[None]:
        counts = self.counts
        try:
            self._count(counts, wish, 1)
            yield
        finally:
            self._count(counts, wish, -1)

    def _count(self, counts: dict[str, int], wish: str, change: int) -> None:
        with self.lock:
            counts[wish] += change
            self._hold(self.counts["one"] > 0 and self.counts["all"] == 0)

    def _hold(self, wanted: bool) -> None:
        if wanted == (self.before is not None):
            return
        if wanted:
            self.before = _current()
        for library, count in zip(_libraries(), self.before or (), strict=True):
            if count > 1:
                library.set_num_threads(1 if wanted else count)
        self.before = self.before if wanted else None

    def forget(self) -> None:
        """In a forked child, the threads that asked are gone."""
        self.lock, self.counts = threading.Lock(), {"one": 0, "all": 0}
        self._hold(False)


_requests = _Requests()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_requests.forget)


def _current() -> list[int]:
    return [library.get_num_threads() or 0 for library in _libraries()]


def thread_counts() -> list[int]:
    """Those that the user has left each library; none if nobody can have set a limit."""
    if "threadpoolctl" not in sys.modules:
        return []
    with _requests.lock:
        return _requests.before or _current()


@contextmanager
def one_thread() -> Iterator[None]:
    with _requests.asking("one"):
        yield


@contextmanager
def threads_for(operations: float = math.inf) -> Iterator[None]:
    """Let BLAS have its threads back, if there is this much arithmetic to do."""
    if operations < _WORTH_THREADS:
        yield
        return
    with _requests.asking("all"):
        yield
