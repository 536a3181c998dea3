"""Take steps of a method. Every decision is made between two calls, by `accelplug.driver`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from accelplug.common.records import stored_as
from accelplug.contracts.method import Method


@stored_as("carry")
class Carry(NamedTuple):
    """All that one step hands to the next.

    Attributes:
        state: The method's own. Its field `x` is the iterate.
        k: The number of steps taken.
        L: The smoothness; None until something has needed an estimate.
        mu: The strong convexity.
        dual: Where an inexact prox left its iteration; None if the prox is exact.
    """

    state: Any
    k: Any
    L: Any
    mu: Any
    dual: Any


type Fields = tuple[Any, Any, Any, Any, Any]
"""A `Carry` inside the loop: a plain tuple, which Python builds several times as fast."""

type Loop = Callable[[Callable[[Fields], Any], Callable[[Fields], Fields], Fields], Fields]


class View[Report](Protocol):
    """The `problem` of one step: an `Oracle` with a carry's L, mu and dual, which it may change."""

    known_L: Any
    mu: Any
    dual: Any

    def report(self, state: Any) -> Report:
        """What a check needs to know of the step that led to this state."""


def python_while(
    going: Callable[[Fields], Any], step: Callable[[Fields], Fields], carry: Fields
) -> Fields:
    """`jax.lax.while_loop`, without a compiler. A step is the only holder of its carry."""
    held = [carry]
    del carry
    while going(held[0]):
        held.append(step(held.pop()))
    return held[0]


def advance[Report](
    method: Method,
    view: Callable[[Fields], View[Report]],
    carry: Carry,
    until: Any,
    while_loop: Loop = python_while,
) -> tuple[Carry, Report]:
    """Step until `until` steps have been taken, which must be at least one more than so far.

    The result depends on the arguments alone, and the carry is not changed. Only the last step
    reports, so the others pay nothing for the check that follows.
    """
    last = until - 1

    def going(fields: Fields) -> Any:
        return fields[1] < last

    def step(fields: Fields) -> Fields:
        state, k = fields[0], fields[1]
        problem: Any = view(fields)
        del fields  # The problem alone holds the dual, which it replaces early in the step.
        return method.step(problem, state), k + 1, problem.known_L, problem.mu, problem.dual

    first = [carry[:]]
    del carry  # No name holds the first state, so its arrays are freed once it has been stepped.
    fields = while_loop(going, step, first.pop())
    state = fields[0]
    problem: Any = view(fields)
    del fields
    state = method.step(problem, state)
    return Carry(state, until, problem.known_L, problem.mu, problem.dual), problem.report(state)
