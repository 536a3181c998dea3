"""Let SIGTERM unwind the stack, as Ctrl-C does, before it ends the process."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """It does nothing if the program handles or ignores the signal itself."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    owner, received = os.getpid(), False

    def handle(*_: object) -> None:
        nonlocal received
        if os.getpid() != owner:  # A forked worker has nothing to save.
            _die()
        if not received:  # A second signal must not break off the save.
            received = True
            raise SystemExit(128 + signal.SIGTERM)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        if received:
            _die()
        if signal.getsignal(signal.SIGTERM) is handle:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _die() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
