"""Ways to watch the steps of a method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from accelplug.api.assembly import Settings, assemble, check_compatible
from accelplug.backends.numpy.compiler import NumbaCompiler
from accelplug.common.arrays import Array
from accelplug.common.pytree import flatten_tree, is_array_leaf
from accelplug.contracts.method import Method
from accelplug.contracts.oracle import Oracle
from accelplug.driver.limits import Limits
from accelplug.driver.starting import start
from accelplug.fusion.fused import caching_traces, running
from accelplug.fusion.graph import NotFusable
from accelplug.problems.base import Problem
from accelplug.stopping.second_test import Tolerance


class Watched(Method):
    """Runs `method` on NumPy, and notes how its steps break the contract."""

    name = "watched"

    def __init__(self, method: Method) -> None:
        self.method = method
        self.mutates = self.varies = False
        self.unfused: dict[str, str] = {}

    @property
    def constraint(self) -> Any:
        return self.method.constraint

    def init(self, problem: Oracle, x0: Array) -> Any:
        return self.method.init(problem, x0)

    def step(self, problem: Oracle, state: Any) -> Any:
        before = [(array, array.copy()) for array in filter(is_array_leaf, flatten_tree(state)[0])]
        with running(self._try_tracing):
            first = self.method.step(problem, state)
        self.mutates |= not all(np.array_equal(*pair, equal_nan=True) for pair in before)
        self.varies |= not np.array_equal(
            first.x, self.method.step(problem, state).x, equal_nan=True
        )
        return first

    def _try_tracing(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        try:
            NumbaCompiler(1).graph(function, args)
        except NotFusable as reason:
            self.unfused[function.__name__] = str(reason)
        with running(None):
            return function(*args)


def loop_obstacle(
    method: Method, problem: Problem, x: Array, L: float, mu: float, steps: int
) -> str:
    """Why a run of the method on this NumPy problem is not left to a compiled loop."""
    limits = Limits(Tolerance(0, 0, True), 0, steps, None, None, None)
    objective = problem.placed(problem.home, x)
    prox = check_compatible(method, objective, None, None)
    setup, x = assemble(method, objective, prox, x, Settings(L, mu), limits)
    run = start(setup, x, history=False)
    with caching_traces():
        run.finish()
    return (run.compiled and run.compiled.obstacle) or "its branches change at every step"
