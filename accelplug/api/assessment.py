"""What can be said of the point at which a run ended."""

import math

from accelplug.common.arrays import Array
from accelplug.contracts.result import Status
from accelplug.driver.host import Run
from accelplug.stopping.second_test import is_loose


def assess(
    run: Run, x: Array, status: Status, mu: float | None
) -> tuple[float | None, float, float | None]:
    """The objective, the optimality and the proved gap at x. `mu` is the user's."""
    problem = run.here()
    f, known_mu = problem.f, problem.f.objective.mu
    value, g = f.total(x), f.gradient(x)
    if status in (Status.diverged, Status.non_finite):
        measurable = f.term is None or problem.known_L is not None
        return value, problem.optimality(x, g) if measurable else math.nan, None
    optimality = problem.optimality(x, g)
    if f.term is None and mu:
        return value, optimality, f.dot(g, problem.precondition(g)) / (2 * mu)
    if f.term:
        return value, optimality, run.setup.specialist.gap(x, g, problem.k)
    if not known_mu:
        return value, optimality, None
    bound = optimality * (optimality / (2 * known_mu))
    if status is Status.converged and value and is_loose(bound, value):  # As under a tiny mu.
        bound = min(bound, run.setup.specialist.gap(x, g, problem.k) or math.inf)
    return value, optimality, bound
