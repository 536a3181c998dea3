"""What to do about a compiled loop that keeps returning before it was meant to."""

# A call that ends early is short if it took fewer steps than this, which take about as long as
# returning to the host does.
_SHORT = 200
# A call with fewer steps than this is slower than Python. After so many such calls in a row the
# host takes a step more before the next, and after n times as many, n² steps.
LEAST_USEFUL_STEPS = 4
# A run that would wait for so many times the usual exits has left its traced branches, and has
# lost about as much time as tracing new ones takes.
_HOPELESS = 8


class Exits:
    """Counts the steps that short calls in a row have left to the host.

    Attributes:
        usual: So many cost as much as compiling one path.
    """

    def __init__(self, usual: int) -> None:
        self.usual = self._allowed = usual
        self._steps_on_host = self._useless_calls = 0

    def note(self, taken: int, most: int, at_check: bool) -> int:
        """After a call; returns the steps that the host should take before the next.

        If the loop has only left a check to the host, it may still take the next step itself.
        """
        useless = taken < min(most, LEAST_USEFUL_STEPS)
        self._useless_calls = self._useless_calls + 1 if useless else 0
        wait = (taken < most and not at_check) + (self._useless_calls // LEAST_USEFUL_STEPS) ** 2
        self._steps_on_host = self._steps_on_host + 1 + wait if taken < min(most, _SHORT) else 0
        return wait

    @property
    def call_for_a_path(self) -> bool:
        return self._steps_on_host >= self._allowed

    def path_added(self) -> None:
        self._steps_on_host = 0

    def no_path_added(self) -> bool:
        """Wait twice as long for the next. Returns whether to trace the run afresh."""
        self._allowed *= 2
        return self._allowed >= _HOPELESS * self.usual
