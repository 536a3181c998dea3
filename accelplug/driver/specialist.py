"""The door by which knowledge of one kind of problem comes into a run.

`Specialist` itself knows nothing beyond f and h. `accelplug.linear` registers a subclass for its
objectives with `specialist_for`. That is private until it has a second user.
"""

import math
from functools import singledispatch
from typing import Any

from accelplug.common.arrays import Array
from accelplug.contracts.decisions import Restart
from accelplug.contracts.method import Method
from accelplug.contracts.metric import Metric
from accelplug.contracts.objective import Objective
from accelplug.contracts.prox import Move, Regulariser
from accelplug.driver.help import Help
from accelplug.driver.limits import Limits
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.metrics import diagonal_metric
from accelplug.numerics.oracle import RunOracle
from accelplug.numerics.term import Term
from accelplug.stopping.function import FunctionTest
from accelplug.stopping.inexact import InexactTest
from accelplug.stopping.residual import ResidualTest
from accelplug.stopping.rule import Verification
from accelplug.stopping.second_test import SecondTest


class Specialist:
    """It sees a run through copies of its oracle, and acts on it only by what it returns.

    Attributes:
        test: The second test of convergence.
        solves_subproblems: Steps of the method from `wrap` may be solves of smaller problems.
    """

    solves_subproblems = False

    # Before there is a run.

    @staticmethod
    def term(objective: Objective, prox: Regulariser, x: Array, move: Move, scaled: bool) -> Term:
        """The prox, placed beside x. `scaled` says that `scaling` will be asked."""
        return Term.of(prox.placed(x, move), x)

    @staticmethod
    def scaling(objective: Objective, x: Array, term: Term | None, asked: bool) -> Metric | None:
        """The Hessian's diagonal as a metric. Unless the user `asked`, only if it should pay."""
        diagonal = objective.flat.diagonal() if term is None or term.scalable else None
        groups = term.prox.groups_of() if term else None
        return None if diagonal is None else diagonal_metric(abs(diagonal), x, groups)

    @staticmethod
    def repair_start(
        objective: Objective, prox: Regulariser | None, x: Array, limits: Limits
    ) -> Array:
        """Return the default start x, or another if f is not finite at its projection."""
        return x

    @staticmethod
    def explain_missing_minimum(f: Evaluator, x: Array) -> str | None:
        """Return the reason if the data alone show that f + h does not attain its infimum."""
        return None

    def __init__(self, problem: RunOracle, method: Method, help: Help, limits: Limits) -> None:
        """`problem` is at the start."""
        f, tolerance = problem.f, limits.tolerance
        self.test: SecondTest
        if problem.inexact:
            self.test = InexactTest(f, tolerance)
        elif f.objective.quadratic and f.term is None and f.objective.as_terms() is None:
            # A sum of squares has the square of its matrix's condition, so it needs more than this.
            self.test = ResidualTest(f, tolerance)
        else:
            known = "mu" in problem.given and not problem.preconditioner
            self.test = FunctionTest(f, problem.state.x, tolerance, problem.mu if known else None)

    def wrap(self, method: Method) -> Method:
        """The method that the loop is to step."""
        return method

    # During the run.

    def prepare(self, x: Array) -> Restart | None:
        """A metric for the first step, or a better start."""
        return None

    def advise(self, x: Array, k: int, failed: Verification | None) -> Restart | None:
        """At each check. `failed` is given only if x may be moved for the method."""
        return None

    @property
    def silent_until(self) -> float:
        """The step before which it has no advice, unless a verification fails."""
        return math.inf

    def rescue(self, x: Array, k: int, failed: Verification) -> Restart | None:
        """For a run that has stalled, if x may be moved for its method."""
        return None

    def gap(self, x: Array, g: Array, k: int) -> float | None:
        """A proved bound on how far f + h at x is above its minimum, after k steps."""
        return None

    # For checkpoints.

    def memory(self) -> Any:
        """A record of what it has done and planned."""
        return None

    def recall(self, memory: Any, state: Any) -> tuple[Metric | None, Any]:
        """The metric that it had given, and the state: a `Start` if the method cannot go on."""
        return None, state


@singledispatch
def specialist_for(objective: Objective) -> type[Specialist]:
    return Specialist
