"""Find out why a run is failing."""

import math
from typing import NamedTuple

from accelplug.common.arrays import Array, add_scaled, all_finite, random_like
from accelplug.contracts.decisions import Restart, Stop
from accelplug.contracts.method import Method
from accelplug.contracts.metric import Map
from accelplug.contracts.result import Status
from accelplug.numerics.oracle import RunOracle, StepRule
from accelplug.numerics.spectrum import CONCAVE, INDEFINITE, lanczos, local_hessian
from accelplug.stopping.rule import OVERFLOW

_TOO_LOW = 1.001  # A curvature must pass L by this factor: differences measure it no better.
_RAISED = 1.05  # The margin of a corrected L, as of the first estimate.
_CORRECTIONS = 12  # After so many, L is not what is wrong.
_UNSTABLE = 2  # Past this curvature, as a multiple of L, even gradient descent diverges.
_NEGATIVE = 1e3  # An eigenvalue this many units of rounding below 0 is negative.
_CLEAR = 0.01  # A slope or a curvature of the wrong sign counts from this share of the right one.
# f and jac disagree if a step gains less than so many times the noise in f, and differences show
# less than this share of the slope.
_NO_GAIN, _DISAGREE = 100, 0.5

COLLAPSED = Stop(
    Status.stalled,
    "f does not fall as its gradient says, so jac is wrong or f has a kink here; test it with "
    "ap.check_gradient, or pass the kinked term as a prox.",
)
_WRONG_SIGN = (
    "f rises along the negative gradient, so jac has the wrong sign or is not the gradient of "
    "fun; test it with ap.check_gradient."
)
_UNEXPLAINED = {
    Status.stalled: "The iterates have stopped improving, either in a cycle or at the limit of "
    "the precision; raise tol, or use double precision if this is single.",
    Status.diverged: "The iterates grow without limit, so the step is too large or f has no "
    "minimum; shorten the step, or let the method choose it.",
    Status.non_finite: f"The gradient is not finite; {OVERFLOW}",
}


class Diagnosis(NamedTuple):
    """A cause that no choice of L can cure, if there is one, and the curvature that was seen."""

    fault: str | None
    curvature: float


def explain(problem: RunOracle, best: Array, status: Status, corrections: int) -> Restart | Stop:
    """End a failing run with its cause, unless that is our own L and it can be corrected."""
    fault, curvature = _diagnose(problem, best)
    if fault:
        return Stop(Status.diverged, fault)
    if not _exceeds(problem, curvature, _TOO_LOW):
        return Stop(status, _UNEXPLAINED[status])
    if "L" in problem.given:
        return Stop(
            Status.diverged,
            f"L = {problem.L:.6g} is too small, since the curvature reaches "
            f"{curvature:.6g}; raise L, or omit it.",
        )
    if corrections >= _CORRECTIONS:
        return Stop(status, _UNEXPLAINED[status])
    return Restart(best, L=_RAISED * curvature)


def is_unstable(problem: RunOracle, best: Array) -> bool:
    """Whether a fault, or a step at which even gradient descent diverges, is in sight."""
    if problem.quadratic:  # Such faults make a quadratic blow up by itself.
        return False
    fault, curvature = _diagnose(problem, best)
    return fault is not None or _exceeds(problem, curvature, _UNSTABLE)


def step_has_collapsed(problem: RunOracle, optimality: float) -> bool:
    """Whether backtracking has shrunk the step to nothing because f and jac disagree."""
    if problem.rule is not StepRule.backtracking or problem.f.term or problem.known_L is None:
        return False
    tiny = optimality * optimality / problem.L < _NO_GAIN * problem.value_noise()
    return tiny and _slope_ratio(problem, problem.state.x) < _DISAGREE


def _exceeds(problem: RunOracle, curvature: float, factor: float) -> bool:
    """Whether the steps rest on an L that the curvature passes by this factor."""
    L = problem.known_L
    return problem.rule is StepRule.fixed and L is not None and curvature > factor * L


def _diagnose(problem: RunOracle, best: Array) -> Diagnosis:
    """Examine f around the best iterate."""
    f, objective = problem.f, problem.f.objective
    if objective.is_function and _slope_ratio(problem, best) < -_CLEAR:
        return Diagnosis(_WRONG_SIGN, 0.0)
    # The directions in which a run blows up dominate its gradient.
    start = f.gradient(problem.state.x)
    size = f.norm(start)
    start = start / size if 0 < size < math.inf and all_finite(start) else random_like(best)
    times: Map = objective.curvature
    if not objective.quadratic:
        times = local_hessian(f, best, _difference_length(problem, best))
    values = lanczos(f, problem.preconditioner, times, start).values
    if objective.quadratic and values[0] < -_NEGATIVE * f.eps * abs(values[-1]):
        return Diagnosis(INDEFINITE, values[-1])
    if objective.is_function and values[0] < 0 and values[-1] < -_CLEAR * values[0]:
        return Diagnosis(CONCAVE, 0.0)
    return Diagnosis(None, values[-1])


def _difference_length(problem: RunOracle, x: Array) -> float:
    """From the size of x, or else that of a gradient step."""
    f = problem.f
    step = f.norm(problem.precondition(f.gradient(x)))
    return math.cbrt(f.eps) * (f.norm(x) or step / problem.L or 1.0)


def _slope_ratio(problem: RunOracle, x: Array) -> float:
    """The slope of f along g, by central differences, over the slope that g claims.

    It is 1 where values are missing or cannot tell.
    """
    f = problem.f
    _, value, g = f.measure(x)
    size = f.norm(g)
    if value is None or not 0 < size < math.inf:
        return 1.0
    h = _difference_length(problem, x)
    down, up = (f.value(add_scaled(x, s * h / size, g)) for s in (-1, 1))
    resolved = math.isfinite(up + down) and h * size > problem.value_noise(down, up)
    return (up - down) / (2 * h * size) if resolved else 1.0


def with_advice_on_method(stop: Stop, method: Method, problem: RunOracle, automatic: bool) -> Stop:
    """Another method may do better; a stranger's may lack a declaration, or break one."""
    f, x = problem.f, problem.state.x
    if stop.status is not Status.stalled or automatic:
        return stop
    unexplained = stop.message == _UNEXPLAINED[Status.stalled]
    if unexplained:
        stop = Stop(stop.status, f"{stop.message} Or try method='auto'.")
    if method.takes_help:
        return stop
    if method.constraint and f.norm(f.project(x) - x) > math.sqrt(f.eps) * f.norm(x):
        left = f"x has left {method.constraint}, which {method.name} declares as its constraint."
        return Stop(stop.status, left)
    if not unexplained:
        return stop
    if method.constraint:
        advice = f"If {method.name} cannot leave the boundary of its set, start inside."
    else:
        advice = f"If {method.name} keeps to a set, declare that as its constraint"
        advice += "." if f.objective.is_function else "; if it heads for the minimiser, takes_help."
    return Stop(stop.status, f"{stop.message} {advice}")
