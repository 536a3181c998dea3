"""What the checks have learnt of a run. These records never change; a check makes new ones."""

import math
from typing import NamedTuple

from accelplug.common.arrays import Array
from accelplug.common.records import stored_as


@stored_as("trend")
class Trend(NamedTuple):
    """For telling a slow run from a stalled one.

    Attributes:
        best_x: The best iterate so far. A run that fails falls back on it.
        least: The lowest optimality so far.
        worst: The highest optimality since the last assessment.
        worst_before: Likewise before that.
        assess_at: The step of the next assessment, unless the optimality sets a record first.
        failures: The assessments in a row that have found no progress.
        restarted_at: The optimality at which the method was last restarted.
        least_error: The lowest estimate of the second test, at a restart or an assessment.
    """

    best_x: Array
    least: float
    worst: float = 0.0
    worst_before: float = 0.0
    assess_at: int = 0
    failures: int = 0
    restarted_at: float = math.inf
    least_error: float = math.inf


@stored_as("attempts")
class Attempts(NamedTuple):
    """For spacing out verifications, which cost gradients, while they fail.

    Attributes:
        misses: How many have failed.
        verify_at: The earliest step for the next.
        goal: The optimality at which the second test is likely to pass.
        retry_at: The step at which to try it even above that.
    """

    misses: int = 0
    verify_at: int = 0
    goal: float = math.inf
    retry_at: int = 0


@stored_as("progress")
class Progress(NamedTuple):
    """With the loop's `Carry`, this is what a checkpoint stores.

    Attributes:
        scale: That of the first test: ‖∇f(0)‖ for a problem object, and else ‖∇f(x₀)‖.
        reference: The size of the gradient at the start, against which a blow-up is measured.
        start_value: f + h at the start, if f has values.
        zero_solves: The gradient vanishes at 0, but the run began elsewhere.
        enough: The optimality below which a method that tracks it may idle until the next check.
        corrections: How often an estimate of L has been raised after a failure.
        assists: Each kind of help so far, in words, with its first step and its latest.
    """

    scale: float
    reference: float
    start_value: float | None
    trend: Trend
    zero_solves: bool = False
    enough: float = math.inf
    attempts: Attempts = Attempts()
    corrections: int = 0
    assists: tuple[tuple[str, int, int], ...] = ()

    def assisted(self, words: str, step: int) -> "Progress":
        steps = {kind: (first, last) for kind, first, last in self.assists}
        steps[words] = steps.get(words, (step,))[0], step
        return self._replace(assists=tuple((kind, *span) for kind, span in steps.items()))

    def assists_in_words(self) -> tuple[str, ...]:
        return tuple(
            f"step {first}: {words}" if first == last else f"steps {first} to {last}: {words}"
            for words, first, last in self.assists
        )
