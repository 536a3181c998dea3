"""A run between two steps, as one record; and the run that goes on from such a record."""

import math
from typing import Any, NamedTuple

from accelplug.common.records import stored_as
from accelplug.contracts.decisions import Restart, Stop
from accelplug.contracts.result import Status
from accelplug.core.loop import Carry
from accelplug.driver.history import History
from accelplug.driver.host import Run
from accelplug.driver.progress import Progress
from accelplug.driver.setup import Setup
from accelplug.numerics.oracle import Start
from accelplug.stopping.second_test import Pace


@stored_as("snapshot")
class Snapshot(NamedTuple):
    """Everything that the rest of a run depends on.

    Attributes:
        counts: nfev and njev.
        history: Its rows, which are complete after a flush, and may run past this step.
        stop: The status, message and first test's threshold, once the run is over.
        test: The second test's memory.
        specialist: The specialist's.
    """

    carry: Carry
    progress: Progress
    counts: tuple[int, int]
    history: list[tuple[float, float]] | None
    stop: tuple[str, str, float] | None
    test: Any
    specialist: Any


def take(run: Run) -> Snapshot:
    f, specialist, stop = run.problem.f, run.setup.specialist, run.stop
    return Snapshot(
        run.carry,
        run.progress,
        (f.nfev, f.njev),
        run.history.rows if run.history else None,
        (stop.status.value, stop.message, run.rule.threshold) if stop else None,
        specialist.test.memory(),
        specialist.memory(),
    )


def restore(setup: Setup, snapshot: Snapshot, history: bool) -> Run:
    carry, f, specialist = snapshot.carry, setup.problem.f, setup.specialist
    f.nfev, f.njev = snapshot.counts
    metric, state = specialist.recall(snapshot.specialist, carry.state)
    if snapshot.test is not None:
        specialist.test.recall(snapshot.test)
    rows = list(snapshot.history or [(math.nan, math.nan)] * (carry.k + 1)) if history else []
    recorded = History(f.backend, rows[: carry.k + 1]) if history else None
    afresh = isinstance(state, Start)
    carry = setup.first_carry(state.x, carry.k) if afresh else carry
    run = Run(setup, carry, snapshot.progress, recorded)
    if metric:
        run.use(metric)
    if afresh:
        run.restart(Restart(state.x))
    if snapshot.stop and setup.limits.checking and snapshot.stop[2] == run.rule.threshold:
        run.stop = Stop(Status(snapshot.stop[0]), snapshot.stop[1])
        if run.stop.status is Status.converged:  # On another machine, or by another rule.
            run.stop = run.verdict(Pace.stalled)
    return run
