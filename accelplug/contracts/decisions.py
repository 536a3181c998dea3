"""What a check between two steps can decide, other than to go on."""

from typing import NamedTuple

from accelplug.common.arrays import Array
from accelplug.contracts.metric import Metric
from accelplug.contracts.result import Status


class Stop(NamedTuple):
    """End the run."""

    status: Status
    message: str


class Restart(NamedTuple):
    """Start the method afresh at x.

    Attributes:
        assist: If this is help for the method, the words for `result.assists`.
        metric: A new metric, in which L and mu are then estimated again.
        L: A corrected L.
    """

    x: Array
    assist: str | None = None
    metric: Metric | None = None
    L: float | None = None


class Failure(Exception):
    """A step cannot be completed: a search finds no bottom, or an estimate of L shows f concave."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.stop = Stop(status, message)
