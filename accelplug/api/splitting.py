"""Set up a run whose method `takes_terms`."""

from contextlib import suppress
from typing import Any

from accelplug.common.arrays import Array
from accelplug.contracts.decisions import Failure
from accelplug.contracts.linear_map import Products
from accelplug.contracts.method import Method
from accelplug.contracts.metric import Metric
from accelplug.contracts.objective import Objective
from accelplug.contracts.prox import Regulariser
from accelplug.contracts.terms import Composition
from accelplug.core.loop import Carry
from accelplug.driver.limits import Limits
from accelplug.driver.primal_dual import PrimalDualOracle, PrimalDualSpecialist
from accelplug.driver.setup import Setup
from accelplug.methods.backtracking import Backtracking
from accelplug.methods.pdhg import PDHG
from accelplug.numerics.equilibration import column_squares, with_even_rows
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.metrics import Diagonal, invert
from accelplug.numerics.oracle import Start, StepRule
from accelplug.numerics.term import Term
from accelplug.problems.sums import Zero
from accelplug.prox import ElasticNet, TotalVariation
from accelplug.prox.bounded import Clipped, without_bounds
from accelplug.prox.exact import as_term
from accelplug.prox.sums import Split, Sum, Terms


def has_terms(objective: Objective, prox: Regulariser | None) -> bool:
    return isinstance(without_bounds(prox), Terms | TotalVariation) or isinstance(objective, Zero)


def split(term: Term, objective: Objective, x: Array) -> Term | None:
    """The term with its parts apart; None if the run has no use for dual variables."""
    whole = term.prox if isinstance(term.prox, Sum) else Sum(term.prox, ())
    if whole.terms:
        return term.of(Split(whole), x)
    if not isinstance(objective, Zero):
        return None
    # Some term must give the step its scale, if only one that is 0.
    alone = as_term(whole.direct or ElasticNet(0.0, 0.0))
    return term.of(Split(Sum(None, (alone,))), x)


def scaling_by_terms(term: Term, x: Array, asked: bool) -> Metric | None:
    """For a sum without a smooth part."""
    squares = column_squares(_compositions(term, x), x) if term.scalable else None
    return None if squares is None else Diagonal(invert(squares))


def _compositions(term: Term, x: Array) -> list[Composition]:
    """Of all of x."""
    assert isinstance(term.prox, Split)
    if term.part(x) is x:
        return list(term.prox.whole.terms)
    part = Products(term.part, lambda w: term.padded(w, x), 1.0, explicit=True)
    return [each.after(part) for each in term.prox.whole.terms]


def split_setup(
    method: Method,
    f: Evaluator,
    metric: Metric | None,
    x: Array,
    L: float | None,
    limits: Limits,
    **rest: Any,
) -> Setup:
    """`rest` has the other fields of the result."""
    if metric and metric.times is None:
        raise ValueError("Terms need a diagonal preconditioner, not an operator.")
    assert f.term is not None
    assert isinstance(f.term.prox, Split)
    objective = f.objective
    losses = (
        objective.as_terms() if isinstance(method, PDHG) or isinstance(objective, Zero) else None
    )
    L = L if losses is None else 0.0
    backtracks = L is None and not objective.has_L
    rule = StepRule.backtracking if backtracks else StepRule.fixed
    problem = PrimalDualOracle(f, metric, x, rule, frozenset({"L"} if L else ()), False)
    problem.tol = max(limits.tolerance.tol, limits.atol) or limits.tolerance.default
    problem.smooth = losses is None
    g = f.term.prox.whole.direct
    problem.direct_pieces = g.pieces() if g else None
    g = g.inner if isinstance(g, Clipped) else g  # Its value and its offset are all that count.
    problem.direct = as_term(g) if g else None
    problem.load(Carry(Start(x), 0, L, 0.0, None))
    with suppress(Failure):  # It comes again in the run, which reports it.
        L = problem.L
    terms = [with_even_rows(term, metric, x) for term in _compositions(f.term, x)]
    problem.take([*terms, *(losses or ())], x)
    problem.load(Carry(None, 0, None, 0.0, None))  # It must not hold on to x.
    wrapped = Backtracking(method) if backtracks else method
    return Setup(method, wrapped, problem, PrimalDualSpecialist(), limits, L, 0.0, **rest)
