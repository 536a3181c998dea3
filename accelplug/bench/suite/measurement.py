"""Time functions on a noisy machine, and describe the outcome: a `Point`, or a reason for none."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_LEAST_SECONDS, _MOST_SECONDS = 0.2, 0.8  # For the laps of one measurement.
_LAPS = 3  # The fewest that have a median apart from the best and the worst.
_AGREED = 0.07  # With a spread below this, more laps would gain little.


class Unsuitable(Exception):
    """This combination cannot be measured, and that is no fault."""


class Unavailable(Unsuitable):
    """The machine cannot measure it just now, which says nothing of the code."""


class Point(NamedTuple):
    """A field is None where it does not apply, or was not recorded.

    Attributes:
        spread: By what share the median lap was slower than the best, which gave the value.
        kernels: What `result.kernels` said.
        reference: The seconds that plain NumPy took for a fixed task, at about the same moment.
    """

    value: float
    spread: float | None = None
    kernels: str | None = None
    reference: float | None = None

    @property
    def compiled(self) -> bool:
        return (self.kernels or "").endswith("loop")


def for_asv(measure: Callable[..., Point], parameters: tuple[Any, ...]) -> float:
    """asv keeps only the number, and shows NaN as skipped."""
    try:
        return measure(*parameters).value
    except Unsuitable:
        return math.nan


def laps(*functions: Callable[[], object]) -> tuple[list[float], float]:
    """The least time of each, since noise only adds, and the last one's median above its least.

    They are taken in turn, and must have been called before.
    """
    times: list[list[float]] = []
    while True:
        times.append([seconds(function) for function in functions])
        least = np.min(times, axis=0)
        excess = float(np.median(times, axis=0)[-1] - least[-1])
        enough = _LEAST_SECONDS if excess < _AGREED * least[-1] else _MOST_SECONDS
        if len(times) >= _LAPS and np.sum(times) >= enough:
            return least.tolist(), excess


def seconds(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began
