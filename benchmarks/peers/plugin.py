"""A third-party method, for the benchmarks."""

from collections import namedtuple
from math import sqrt

import accelplug as ap


class Momentum(ap.Method):
    """Nesterov's method, as a plugin's author would write it."""

    name = "momentum"
    State = namedtuple("State", "x y")

    def init(self, problem, x0):
        return self.State(x0, x0)

    def step(self, problem, state):
        root = sqrt(problem.mu / problem.L)
        x = state.y - problem.grad(state.y) / problem.L
        return self.State(x, x + (1 - root) / (1 + root) * (x - state.x))
