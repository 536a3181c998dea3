"""Threads for kernels that release the GIL.

Numba's own pools can hang after `fork`, or abort when two threads enter. An executor from the
standard library keeps a finished task's arrays alive for a moment, which would make the reuse
of buffers depend on timing.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextvars import Context
from functools import cache
from queue import SimpleQueue
from typing import Any

from accelplug.backends.numpy.thread_limits import thread_count

# Handing work to a thread takes about as long as reading this many numbers.
_GRAIN = 100_000


def parts_for(work: int) -> int:
    """How many threads `work` numbers are worth."""
    return 1 if work < 2 * _GRAIN else min(thread_count(), work // _GRAIN)


def _serve(tasks: SimpleQueue[Any]) -> None:
    while True:
        kernel, args, owner, done = tasks.get()
        error = None
        try:
            kernel(*args)
        except BaseException as raised:
            error = raised
        del kernel, args, owner
        done.put(error)


class _Workers:
    """Threads that are started when they are first needed."""

    def __init__(self) -> None:
        self.tasks: SimpleQueue[Any] = SimpleQueue()
        self.count, self.lock = 0, threading.Lock()

    def hire(self, count: int) -> None:
        with self.lock:
            while self.count < count:
                worker = threading.Thread(None, _serve, "accelplug", (self.tasks,), daemon=True)
                Context().run(worker.start)  # It outlives the solve whose context it could inherit.
                self.count += 1


_workers = cache(_Workers)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)


def run_all(
    kernel: Callable[..., None], calls: Sequence[tuple[Any, ...]], owner: object = None
) -> None:
    """Run `kernel(*args)` for each of the calls at once; this thread takes the first.

    The `owner` of memory that they know by address outlives them, even if this is interrupted.
    """
    done: SimpleQueue[BaseException | None] = SimpleQueue()
    workers = _workers()
    workers.hire(len(calls) - 1)
    for args in calls[1:]:
        workers.tasks.put((kernel, args, owner, done))
    kernel(*calls[0])
    for _ in calls[1:]:
        if error := done.get():
            raise error
