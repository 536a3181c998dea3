"""Versions 1 and 2 of the checkpoint format. No other module knows of them.

Both name a record by its module and class, and keep a whole run in one flat record. Version 1
lacks the memory of the second test and of the specialist, which then start afresh, and the inner
products of the pairs of L-BFGS, which are worked out again.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from accelplug.checkpoint.identity import Description, Identity
from accelplug.checkpoint.snapshot import Snapshot
from accelplug.common.arrays import Array
from accelplug.common.pytree import map_array_pairs
from accelplug.common.records import TAGS, TYPES
from accelplug.contracts.oracle import Oracle
from accelplug.core.loop import Carry
from accelplug.driver.progress import Attempts, Progress, Trend
from accelplug.driver.setup import Setup
from accelplug.methods import backtracking, lbfgs
from accelplug.methods.lbfgs.inverse_hessian import InverseHessian
from accelplug.numerics.oracle import Start, StepRule


class FlatSnapshot(NamedTuple):
    state: Any
    anchor: Array
    nit: int
    nfev: int
    njev: int
    scale: float
    L: float | None
    uses_L: bool
    mu: float
    watch: dict[str, Any]
    history: list[tuple[float, float]] | None
    ending: tuple[str, str, float] | None
    # Version 1 ends here.
    test: Any = None
    plan: dict[str, Any] | None = None
    inferred: tuple[Array, Array] | None = None
    prox: tuple[Any, ...] | None = None


class _Pairs(NamedTuple):
    items: tuple[tuple[Array, Array, float], ...]

    def each(self) -> Iterator[tuple[Array, Array]]:
        return ((s, y) for s, y, _ in self.items)


class _Table(NamedTuple):
    S: Array
    Y: Array
    W: Array

    def each(self) -> Iterator[tuple[Array, Array]]:
        return ((self.S[i, :], self.Y[i, :]) for i in range(self.S.shape[0]))


class _LbfgsState(NamedTuple):
    x: Array
    value: Any
    g: Array
    pairs: _Pairs | _Table | None
    gamma: float


_METHODS = ("gd", "heavy_ball", "nesterov", "linear_coupling", "chebyshev", "cg", "subgradient")
_TAGS = {
    **{f"methods.{name}.State": name.replace("_", "-") for name in (*_METHODS, "lbfgs")},
    "numerics.inverse_hessian.Products": "lbfgs products",
    "numerics.inverse_hessian.InverseHessian": "inverse hessian",
    "numerics.reduced_hessian.ReducedHessian": "reduced hessian",
    "numerics.stores.Shelf": "vector list",
    "numerics.stores.Stack": "vector matrix",
    "acceleration.working_sets.Round": "working set",
}
_GONE: dict[tuple[int, str], type] = {
    (1, "core.driver.Snapshot"): FlatSnapshot,
    (1, "methods.lbfgs.State"): _LbfgsState,
    (1, "methods.lbfgs.Pairs"): _Pairs,
    (1, "methods.lbfgs.Table"): _Table,
    (2, "driver.run.Snapshot"): FlatSnapshot,
}
_UNRECORDED = "helped by an earlier release, which did not record how"
# What `watch` called the fields of a `Trend`, after its first.
_TREND = ("best", "envelope", "last_envelope", "audit_at", "strikes", "restarted_at", "least_error")


def record_type(version: int, module: str, name: str) -> type | None:
    """The class for a record of accelplug's own that has no tag; None for a plugin's."""
    path = f"{module}.{name}".removeprefix("accelplug.")
    return _GONE.get((version, path)) or (TYPES[_TAGS[path]] if path in _TAGS else None)


def upgraded_identity(stored: Identity, current: Identity, automatic: bool) -> Identity:
    """The stored identity. Where `auto` now chooses otherwise, that is still its run.

    It once chose nesterov for bounds, and backtracking for a term without a value.
    """
    options = stored.get("set of options", Description("")).text
    chosen = options.startswith("Nesterov(restart=True, backtracking=")
    for_bounds = _began_in_version_1(stored) and current["method"].text == "lbfgs"
    now = current.get("set of options", Description("")).text
    fixed = options.replace("backtracking=True", "backtracking=False") == now
    if automatic and chosen and (for_bounds or fixed):
        return stored | {what: current[what] for what in ("method", "set of options")}
    return stored


def _dual(old: FlatSnapshot, setup: Setup) -> Any:
    """Its arrays had the shape of the image, without any axes of length 1."""
    like, xp = setup.first_carry(old.state.x).dual[:], setup.problem.xp
    reshaped = map_array_pairs(like, old.prox, lambda new, a: xp.reshape(a, new.shape))
    return reshaped[:-1] + old.prox[-1:]  # type: ignore[index]


def upgraded(old: Snapshot | FlatSnapshot, stored: Identity, setup: Setup) -> Snapshot:
    if isinstance(old, Snapshot):
        return old
    watch: dict[str, Any] = {"least_error": math.inf} | old.watch
    progress = Progress(
        old.scale,
        watch["reference"],
        watch["start_value"],
        Trend(old.anchor, *(watch[name] for name in _TREND)),
        attempts=Attempts(**{name: watch[name] for name in Attempts._fields if name in watch}),
        corrections=watch["corrections"],
        assists=setup.assists + ((_UNRECORDED, 0, old.nit),) * _was_helped(old),
    )
    carry = Carry(old.state, old.nit, old.L, old.mu, old.prox and _dual(old, setup))
    term = setup.problem.f.term if setup.automatic else None
    if term and (_began_in_version_1(stored) or term.prox.groups_of() or not term.prox.has_value):
        state: Any = Start(old.state.x)  # It may have had another method, scaling or step.
        carry = carry._replace(L=setup.L, mu=setup.mu)
    else:
        state = _state(old, setup, setup.problem.at(carry))
    plan = old.plan and TYPES["plan"](**old.plan)
    counts = old.nfev, old.njev
    return Snapshot(
        carry._replace(state=state), progress, counts, old.history, old.ending, old.test, plan
    )


def _was_helped(old: FlatSnapshot) -> bool:
    """As far as the file shows."""
    plan = old.plan or {}
    moved = (
        plan.get("rescued_from", math.inf) < math.inf or TAGS.get(type(old.state)) == "working set"
    )
    return moved or any(plan.get(name) is not None for name in ("sketched", "metric_at"))


def _began_in_version_1(stored: Identity) -> bool:
    """Its `auto` chose and scaled otherwise under a prox. Version 2 says where a run began."""
    return str(stored.get("edition of auto", 1)) == "1"


def _state(old: FlatSnapshot, setup: Setup, problem: Oracle) -> Any:
    state, method = old.state, setup.method
    if isinstance(state, _LbfgsState) and isinstance(method, lbfgs.LBFGS):
        return _with_products(state, problem, method.pairs(problem, state.x))
    if setup.problem.rule is not StepRule.backtracking or TAGS.get(type(state)) == "working set":
        return state
    at_x = old.inferred and old.inferred[0] is state.x
    return backtracking.State(state, old.inferred[1] if old.inferred and at_x else None, old.uses_L)


def _with_products(state: _LbfgsState, problem: Oracle, memory: int) -> lbfgs.State:
    x, value, g, pairs, gamma = state
    curvature = InverseHessian(problem.precondition(g), gamma)
    for pair in pairs.each() if pairs else ():
        s, y = (problem.xp.reshape(v, x.shape) for v in pair)
        store = curvature.stored(problem, s, problem.precondition(y), memory)
        curvature = curvature.with_pair(problem, store, y, g, None)
    return lbfgs.State(x, value, g, curvature)
