"""`argmin`: check the arguments, and hand the solve to the library that may differentiate it."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

from accelplug.api.minimize import minimize
from accelplug.api.tracking import get_parameters
from accelplug.api.trees import list_leaves
from accelplug.backends import torch_implicit
from accelplug.backends.autograd import is_recording
from accelplug.backends.jax import implicit as jax_implicit
from accelplug.common.arrays import Array, is_differentiated, is_traced
from accelplug.contracts.method import Method
from accelplug.contracts.prox import Prox, was_given_tracked
from accelplug.implicit.layout import Layout
from accelplug.implicit.solver import Solver, x_of
from accelplug.numerics.implicit import NO_PIECES
from accelplug.problems.base import Problem
from accelplug.problems.function import mapping_gradient
from accelplug.prox import L1, Box, ElasticNet, NonNegative

_KINDS = {L1: L1, ElasticNet: ElasticNet, Box: Box, NonNegative: Box}


def argmin(
    fun: Any,
    x0: Any,
    *,
    args: Any = (),
    jac: Callable[..., Array] | bool | None = None,
    method: str | Method = "auto",
    prox: Any = None,
    bounds: Any = None,
    L: float | None = None,
    mu: float | None = None,
    tol: float | None = None,
    atol: float = 0,
    max_iter: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """The x that minimises a function, in a form that JAX and PyTorch can differentiate.

    It works inside `jax.jit`, `jax.vmap` and `jax.grad`, and under PyTorch's autograd. The
    derivative is with respect to `args`, whatever `fun` closes over, the bounds, and the parameters
    of `L1`, `ElasticNet` and `Box`. It is implicit, so it costs one linear system with the Hessian
    however many steps the solve took. The arguments are those of `minimize`.

    Raises:
        RuntimeError: The solve did not converge. Under `jit` or `vmap`, x is NaN instead.

    Examples:
        >>> import accelplug as ap
        >>> ap.argmin(lambda x: (x[0] - 3) ** 2, [0.0], jac=lambda x: 2 * (x - 3)).round(6).tolist()
        [3.0]
    """
    if isinstance(fun, Problem):
        raise TypeError(
            "argmin takes a function, through which it can differentiate; use minimize."
        )
    args = args if isinstance(args, tuple) else (args,)
    settings = {"method": method, "options": options, "L": L, "mu": mu, "tol": tol, "atol": atol}
    settings |= {"max_iter": max_iter}
    kind = _KINDS.get(type(prox))
    other = None if kind else prox
    if _has_differentiated_parameter(other):
        raise TypeError(NO_PIECES)
    parameters = vars(prox) if isinstance(prox, Prox) else None
    ends = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    given = list_leaves([args, parameters, ends])
    arrays = list_leaves(x0) + given
    found = [(each, a) for a in arrays for each in (torch_implicit, jax_implicit) if each.holds(a)]
    if not found:
        if not jac and any(name in sys.modules for name in ("torch", "jax")):
            raise ValueError(
                "x0 is not an array of PyTorch or JAX, so fun cannot be differentiated; make it "
                "one, or pass the gradient as jac=."
            )
        return x_of(minimize(fun, x0, args, jac=jac, prox=prox, bounds=bounds, **settings))  # type: ignore[arg-type]
    if not (callable(fun) or (fun is None and callable(jac))):
        raise TypeError(f"fun must be a function, but it is a {type(fun).__name__}.")
    library, like = found[0]
    layout = Layout(x0, library, like)
    solver = Solver(
        settings, layout.shape, layout.dtype, kind, other, bounds is not None, fun is not None
    )
    solver.check()

    def of_a_vector(function: Any) -> Any:
        return (lambda x: function(layout.restored(x), *args)) if callable(function) else function

    fun, jac = mapping_gradient(of_a_vector(fun), of_a_vector(jac), layout.flattened)
    pieces = layout.pieces(prox if kind else None, bounds)
    return layout.restored(library.argmin(solver, fun, jac, layout.start, pieces, given))


def _has_differentiated_parameter(prox: Any) -> bool:
    """Return True if JAX traces, or autograd records, a parameter of any term of `prox`."""
    parameters = get_parameters(prox)
    values = list_leaves(parameters)
    if not is_recording():
        return any(map(is_traced, values))
    return any(map(is_differentiated, values)) or any(map(was_given_tracked, parameters))
