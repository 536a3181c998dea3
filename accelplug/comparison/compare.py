"""`compare`."""

import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import accelplug as ap
from accelplug.api.backend_choice import PortableCallback
from accelplug.api.guarantees import guarantees
from accelplug.api.minimize import minimize
from accelplug.api.terms import is_sum
from accelplug.api.trees import Tree, flatten_container
from accelplug.common.arrays import Array
from accelplug.comparison.report import Comparison, Row
from accelplug.contracts.method import Method
from accelplug.contracts.result import Result
from accelplug.problems.base import Problem
from accelplug.registry.plugins import find_method
from accelplug.registry.selection import to_numpy
from accelplug.theory.cases import Case, random_quadratic

CORE_METHODS = ("gd", "heavy-ball", "nesterov", "linear-coupling", "chebyshev")


def compare(
    fun: Any = None,
    x0: Any = None,
    *,
    methods: Iterable[str | Method] | Mapping[str, str | Method] = CORE_METHODS,
    max_iter: int = 500,
    **settings: Any,
) -> Comparison:
    """Run several methods on one problem.

    No method gets any help, so each row is that method's own work. "auto" is the default solver as
    `minimize` runs it, and its row lists the help that this had.

    Args:
        fun: What `minimize` takes, or a `Case` from `accelplug.theory`. The default is an
            ill-conditioned quadratic. Without a `Case`, the optimum comes from a tight solve.
        x0: The start.
        methods: Names or `Method` instances, or a dict of those by label.
        max_iter: The most steps for each.
        **settings: Further keywords of `minimize`. A problem object's L is passed as `L`, so
            that named methods are the textbook ones and have their bounds; `L=None` stops that.

    Examples:
        >>> [row.result.success for row in compare(methods=["gd", "chebyshev"]).rows]
        [False, True]
    """
    if taken := {"method", "options", "callback", "history", "resume", "checkpoint"} & set(
        settings
    ):
        raise ValueError(f"compare sets {taken.pop()} itself; use methods= to choose what runs.")
    chosen = _label([methods] if isinstance(methods, str | Method) else methods)
    has_prox = settings.get("prox") is not None or settings.get("bounds") is not None
    terms_alone = x0 is not None and is_sum(settings.get("prox"))
    fun = random_quadratic() if fun is None and not ("jac" in settings or terms_alone) else fun
    case = fun if isinstance(fun, Case) else None
    own_start = case is not None and x0 is None
    if case:
        fun, x0 = case.fun, case.x0 if own_start else x0
        settings = {"jac": case.jac, "L": case.L, "mu": case.mu} | settings
    automatic = settings
    plain = "L" not in settings and settings.get("precond") is None
    if isinstance(fun, Problem) and plain and math.inf > fun.L:
        settings = settings | {"L": max(fun.L, settings.get("mu") or 0)}
    if case and not has_prox:
        optimum, minimum = case.minimizer, case.minimum
    else:
        optimum, minimum = _reference(fun, x0, settings)
    start = minimize(fun, x0, max_iter=0, tol=0, **_problem_settings(settings))
    facts = {
        "L": settings.get("L"),
        "mu": settings.get("mu") if settings.get("mu") is not None else getattr(fun, "mu", 0),
        "R": _distance(start.x, optimum),
        "gap": max(start.fun - minimum, 0) if start.fun is not None else None,
        "n": optimum.size,
        "prox": has_prox,
    }
    provable = (
        facts["L"] is not None
        and settings.get("precond") is None
        and math.isfinite(facts["R"] + (facts["gap"] or 0))
    )
    holds = {"convex", "strongly convex"}
    holds |= {"quadratic"} if _is_quadratic(fun) else set()

    unhelped = settings | ({"precond": False} if settings.get("precond") is None else {})

    def run(label: str, method: str | Method) -> Row:
        def solve(**extra: Any) -> Result:
            given = automatic if method == "auto" else unhelped
            return minimize(fun, x0, method=method, max_iter=max_iter, **given | extra)

        distances = [facts["R"]]
        measure = PortableCallback(lambda at: distances.append(_distance(at.x, optimum)))
        try:
            recorded = solve(history=True, callback=measure)
        except ValueError as refusal:
            return Row(label, reason=str(refusal))
        began = time.perf_counter()
        result = solve(progress=False)
        seconds = time.perf_counter() - began
        assert recorded.history is not None
        curves = {
            "gap": np.maximum(recorded.history["fun"] - minimum, 0).tolist(),
            "distance": distances,
            "gradient": recorded.history["optimality"].tolist(),
        }
        bounds: dict[str, list[float]] = {}
        for bound in guarantees(method, **facts) if provable and method != "auto" else ():
            # The bound on gradients is for the least so far, which is not the curve.
            if bound.quantity != "gradient" and bound.assumes in holds:
                bounds.setdefault(bound.quantity, [bound.at(k) for k in range(result.nit + 1)])
        return Row(label, result, None, seconds, curves, bounds)

    rows = [run(label, method) for label, method in chosen.items()]
    steps = range(1 + max(row.result.nit if row.result else 0 for row in rows))
    in_span = case and own_start and not has_prox and settings.get("precond") is None
    lower = (
        {q: [bound(k) for k in steps] for q, bound in case.lower_bounds.items()}
        if case and in_span
        else {}
    )
    title = case.name if case else repr(fun) if isinstance(fun, Problem) else "f"
    return Comparison(title, rows, lower)


def _is_quadratic(fun: Any) -> bool:
    if not isinstance(fun, Problem):
        return False
    return isinstance(fun, ap.Quadratic) or isinstance(fun, ap.LeastSquares)  # noqa: SIM101


def _label(methods: Iterable[str | Method] | Mapping[str, str | Method]) -> dict[str, str | Method]:
    if not isinstance(methods, Mapping):
        listed = list(methods)
        names = [getattr(method, "name", str(method)) for method in listed]
        methods = {
            name if names.count(name) == 1 else str(m): m
            for name, m in zip(names, listed, strict=True)
        }
    if not methods:
        raise ValueError("methods is empty; name at least one.")
    for method in methods.values():
        if isinstance(method, str) and method != "auto":
            find_method(method)  # A misspelt name is an error, not a row.
    return dict(methods)


def _problem_settings(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        k: v
        for k, v in settings.items()
        if k in ("args", "jac", "prox", "bounds", "backend", "real")
    }


def _reference(fun: Any, x0: Any, settings: dict[str, Any]) -> tuple[Array, float]:
    """The best point that the default method finds, as a stand-in for the optimum."""
    best = minimize(fun, x0, tol=1e-12, max_iter=20_000, **_problem_settings(settings))
    if best.status in ("diverged", "non_finite"):
        raise ValueError(best.message)
    return _on_host(best.x), math.nan if best.fun is None else best.fun


def _on_host(x: Any) -> Array:
    return to_numpy(Tree(x).start if flatten_container(x) else x)


def _distance(x: Array, optimum: Array) -> float:
    return float(np.linalg.norm(_on_host(x) - optimum))
