"""A minimiser as a function that JAX can jit, vmap and differentiate."""

import math
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from accelplug.backends.jax import JaxBackend
from accelplug.common.arrays import Array, Host, is_complex
from accelplug.contracts.implicit import Joint, Solver, Transforms
from accelplug.contracts.prox import Pieces
from accelplug.numerics.implicit import NO_PIECES, kinks_at, solve_on_free

type Lifted = Callable[[Array, list[Array]], tuple[Any, Array]]
"""A `Joint` whose second argument is all the data that it uses."""


def holds(value: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.Array | jax.core.Tracer)


def converted(value: Any, like: Array, dtype: str | None) -> Array:
    return import_module("jax.numpy").asarray(value, dtype)


def argmin(
    solver: Solver, fun: Any, jac: Any, x0: Array, pieces: Pieces, given: list[Any]
) -> Array:
    """The function is traced once, which lifts out all that it closes over."""
    jax = import_module("jax")

    def both(x: Array) -> tuple[Any, Array]:
        if jac:
            return fun(x) if jac is True else (fun and fun(x), jac(x))
        value, g = jax.value_and_grad(fun)(x)
        return value, g.conj()

    try:
        closed, shapes = jax.make_jaxpr(both, return_shape=True)(x0)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        if _is_traced([x0, pieces, given]):
            raise
        _check_prox_is_constant(solver, x0)
        return solver.solve(both, x0, pieces)  # It refuses a tracer that the function closes over.
    if not _is_traced([x0, pieces, closed.consts]):  # Otherwise the prox may get only NumPy arrays.
        _check_prox_is_constant(solver, x0)

    def f(x: Array, data: list[Array]) -> Any:
        return jax.tree.structure(shapes).unflatten(jax.core.eval_jaxpr(closed.jaxpr, data, x))

    @jax.custom_jvp  # type: ignore[untyped-decorator]
    def solution(x0: Array, pieces: Pieces, data: list[Array]) -> Array:
        if not _is_traced([x0, pieces, data]):
            return solver.solve(lambda x: f(x, data), x0, pieces)
        with jax.default_matmul_precision("highest"):
            x = solver.solve_traced(lambda x: f(x, data), x0, pieces, _transforms())
        return _from_the_host(solver, f, x0, pieces, data) if x is None else x

    @solution.defjvp  # type: ignore[untyped-decorator]
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        if is_complex(x0) or not solver.differentiable:
            raise TypeError(NO_PIECES if not is_complex(x0) else "argmin needs a real x for this.")
        x = solution(*primals)
        return x, _tangent(f, x, primals[1:], tangents[1:])

    return solution(x0, pieces, [*closed.consts])


def _check_prox_is_constant(solver: Solver, x: Array) -> None:
    if any(map(_is_traced, solver.probe_prox(x))):
        raise TypeError(NO_PIECES)


def _transforms() -> Transforms:
    jax = import_module("jax")
    return Transforms(JaxBackend(jax.devices()[0]), jax.vmap, jax.lax.while_loop, jax.jvp)


def _is_traced(tree: Any) -> bool:
    jax = import_module("jax")
    values = jax.lax.neg(1.0), *jax.tree.leaves(tree)  # Only jit traces a constant.
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _tangent(f: Lifted, x: Array, primals: Any, tangents: Any) -> Array:
    jax, (pieces, data) = import_module("jax"), primals
    with jax.default_matmul_precision("highest"):
        kinks = kinks_at(x, f(x, data)[1], pieces)

        def conditions(x: Array, pieces: Pieces, data: list[Array]) -> tuple[Array, Array]:
            x = kinks.pinned(x, pieces)
            return x, kinks.residual(x, f(x, data)[1], pieces)

        def times(v: Array) -> Array:
            product = jax.jvp(lambda x: conditions(x, pieces, data)[1], (x,), (v,))[1]
            return jax.numpy.where(kinks.free, product, 0.0)

        def solve(times: Any, b: Array) -> Array:
            return solve_on_free(times, kinks.free, b, _transforms())

        pinned, residual = jax.jvp(partial(conditions, x), primals, tangents)[1]
        step = jax.lax.custom_linear_solve(times, residual, solve, symmetric=True)
        return (1 + 0 * x) * (pinned - step)  # A solve that has failed has NaN here too.


def _from_the_host(
    solver: Solver, f: Lifted, x0: Array, pieces: Pieces, data: list[Array]
) -> Array:
    """For what cannot be traced: the solve runs on NumPy in a callback, and calls the compiled f.

    Under `vmap` that gets the arrays with leading axes, of length 1 where they are shared.
    Doubles cross as pairs of integers: the callback's thread may be one that JAX rounds them in.
    """
    jax, count, dtype = import_module("jax"), 1 + len(pieces), x0.dtype.name
    flat = [jax.numpy.asarray(a) for a in (x0, *pieces, *data)]
    wide = [a.dtype.name if a.dtype.name in ("float64", "int64") else None for a in flat]
    flat = [
        jax.lax.bitcast_convert_type(a, "uint32") if w else a
        for a, w in zip(flat, wide, strict=True)
    ]
    single = jax.jit(f)

    @cache
    def mapped(axes: tuple[int | None, ...]) -> Any:
        return jax.jit(jax.vmap(f, (0, [*axes])))

    def host(*packed: Array) -> Host:
        sent = [np.array(a).view(w)[..., 0] if w else a for a, w in zip(packed, wide, strict=True)]
        leading = np.broadcast_shapes(*(a.shape[: sent[0].ndim - 1] for a in sent))
        size, depth = math.prod(leading), len(leading)

        def stacked(array: Host) -> Host:
            own = array.shape[depth:]
            return np.broadcast_to(array, leading + own).reshape(size, *own)

        with JaxBackend(jax.devices("cpu")[0]).session("float64" if any(wide) else dtype):
            starts, *pieces = (stacked(np.asarray(a)) for a in sent[:count])
            axes = tuple(0 if math.prod(a.shape[:depth]) > 1 else None for a in sent[count:])
            data = [
                jax.numpy.asarray(stacked(np.asarray(a)) if axis == 0 else a[(0,) * depth])
                for a, axis in zip(sent[count:], axes, strict=True)
            ]

            def one(i: int) -> Joint:
                own = [a if axis is None else a[i] for a, axis in zip(data, axes, strict=True)]
                return partial(_on_numpy, single, own)

            x = solver.solve_many(
                partial(_on_numpy, mapped(axes), data), one, starts, Pieces(*pieces)
            )
        x = x.reshape(*leading, x.shape[1])
        return x[..., None].view("uint32") if wide[0] else x

    shape = jax.ShapeDtypeStruct(flat[0].shape, flat[0].dtype)
    x = jax.pure_callback(host, shape, *flat, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(x, dtype) if wide[0] else x


def _on_numpy(f: Lifted, data: list[Array], x: Host) -> tuple[Any, Host]:
    value, g = f(x, data)
    return None if value is None else np.asarray(value), np.asarray(g)
