"""A minimiser as a node of PyTorch's autograd."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

from accelplug.backends.autograd import is_tracked
from accelplug.backends.torch import TorchBackend
from accelplug.common.arrays import Array, all_finite, is_complex
from accelplug.contracts.implicit import Solver, Transforms
from accelplug.contracts.prox import Pieces
from accelplug.core.loop import python_while
from accelplug.numerics.implicit import NO_PIECES, SINGULAR, kinks_at, solve_on_free


def holds(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def converted(value: Any, like: Array, dtype: str | None) -> Array:
    """As a tensor on the device of `like`, in a way that autograd can follow."""
    torch = import_module("torch")
    return torch.as_tensor(value, dtype=dtype and getattr(torch, dtype), device=like.device)


def argmin(
    solver: Solver, fun: Any, jac: Any, x0: Array, pieces: Pieces, given: list[Any]
) -> Array:
    """The conditions are computed by the user's own code, so all that it uses gets a gradient.

    `given` has the tensors that are known to matter.
    """
    torch, backend = import_module("torch"), TorchBackend(x0.device)
    if getattr(import_module("torch.autograd.forward_ad"), "_current_level", -1) >= 0:
        raise TypeError("In PyTorch argmin has no forward mode; call backward() on its result.")

    def both(x: Array) -> tuple[Any, Array]:
        if jac:
            return fun(x) if jac is True else (fun and fun(x), jac(x))
        return backend.autodiff(fun)(x)

    with torch.no_grad():
        x = solver.solve(both, x0.detach(), Pieces(*(piece.detach() for piece in pieces)))
        kinks = None if is_complex(x) else kinks_at(x, both(x)[1], pieces)
    if not torch.is_grad_enabled():
        return x
    if any(map(is_tracked, solver.probe_prox(x))):
        raise TypeError(NO_PIECES)
    leaf = x.clone().requires_grad_()
    moved = kinks.pinned(leaf, pieces) if kinks else leaf
    if (g := _gradient(fun, jac, moved)) is None:
        if any(map(is_tracked, [*given, *pieces])):
            raise TypeError("To be differentiated, fun or jac must use only torch's operations.")
        return x
    if not any(is_tracked(each, besides=leaf) for each in (g, *pieces)):
        return x
    if not (kinks and solver.differentiable):
        raise TypeError(NO_PIECES if kinks else "argmin can be differentiated only for a real x.")
    residual = kinks.residual(moved, g, pieces)

    def solve(v: Array) -> Array:
        def times(u: Array) -> Array:
            return torch.autograd.grad(residual, leaf, u, retain_graph=True)[0]

        return solve_on_free(times, kinks.free, v, Transforms(backend, _map_rows, python_while))

    return kinks.pinned(x, pieces) - _correction().apply(residual, solve)


def _gradient(fun: Any, jac: Any, x: Array) -> Array | None:
    """As a function that autograd can differentiate; None if the user's code hides x from it."""
    found = fun(x) if jac is True else (None, jac(x)) if jac else (fun(x), None)
    if getattr(found[1], "requires_grad", False):
        return found[1]
    value = fun(x) if fun and found[0] is None else found[0]
    if not getattr(value, "requires_grad", False):
        return None
    return import_module("torch").autograd.grad(value, x, create_graph=True)[0]


def _map_rows(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda rows: import_module("torch").stack([function(row) for row in rows])


@cache
def _correction() -> Any:
    torch = import_module("torch")

    class Correction(torch.autograd.Function):  # type: ignore[misc, name-defined]
        """Newton's step from the minimiser: it is 0, and has the derivative H⁻¹ ∂residual."""

        @staticmethod
        def forward(context: Any, residual: Array, solve: Any) -> Array:
            context.solve = solve
            return torch.zeros_like(residual)

        @staticmethod
        def backward(context: Any, v: Array) -> tuple[Array, None]:
            if torch.is_grad_enabled():
                raise RuntimeError(
                    "In PyTorch argmin has only a first derivative; omit create_graph, and do not "
                    "call argmin in the function of another."
                )
            if not all_finite(u := context.solve(v)) and all_finite(v):
                raise RuntimeError(SINGULAR)
            return u, None

    return Correction
