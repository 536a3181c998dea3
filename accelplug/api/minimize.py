"""`minimize`: check the arguments, set up a run, and report on it."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from accelplug.api.assembly import Settings, assemble, check_compatible, placed_sum
from accelplug.api.assessment import assess
from accelplug.api.auto import choose_method
from accelplug.api.backend_choice import BackendChoice
from accelplug.api.bounds import keeps_feasible
from accelplug.api.placement import Placement
from accelplug.api.progress import progress_bar
from accelplug.api.splitting import has_terms
from accelplug.api.terms import advice_on_adjoint, items_of, terms_in, warn_if_one_row
from accelplug.checkpoint.checkpointer import Checkpointer, Saved
from accelplug.checkpoint.identity import identify
from accelplug.common import blas, checks
from accelplug.common.arrays import Array, dtype_of, real_dtype
from accelplug.common.pytree import map_arrays
from accelplug.contracts.backend import Backend
from accelplug.contracts.method import Method
from accelplug.contracts.prox import Prox
from accelplug.contracts.result import Iterate, Result
from accelplug.driver.limits import read_limits
from accelplug.driver.specialist import specialist_for
from accelplug.registry.plugins import make_method
from accelplug.registry.selection import to_numpy

type _Observer = Callable[[Iterate], object]


def minimize(
    fun: Any,
    x0: Any = None,
    args: Any = (),
    *,
    jac: Callable[..., Array] | bool | None = None,
    method: str | Method = "auto",
    prox: Any = None,
    L: float | None = None,
    mu: float | None = None,
    tol: float | None = None,
    atol: float = 0,
    max_iter: int | None = None,
    backend: str | None = None,
    callback: Callable[[Iterate], object] | None = None,
    history: bool = False,
    options: Mapping[str, Any] | None = None,
    bounds: Any = None,
    precond: Any = None,
    progress: bool = False,
    check_every: int | None = None,
    max_time: float | None = None,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60,
    real: bool = False,
) -> Result:
    """Minimise f(x), or f(x) + h(x) where `prox` describes h.

    Args:
        fun: A problem object, or a function `fun(x, *args)`. It may be None if `jac` is given,
            or if `prox` has all of the objective.
        x0: The start, of any shape; a problem object has its own. The result has its shape,
            dtype, library and device. Integers and lists become float64. For a function it may be
            a nested dict, tuple or list of arrays, or a registered JAX pytree.
        args: Further arguments for `fun` and `jac`.
        jac: The gradient `jac(x, *args)`, or True if `fun` returns (value, gradient). With
            PyTorch and JAX it defaults to autodiff.
        method: "auto", a name from `list_methods()`, or a `Method` instance.
        prox: A term from `accelplug.prox`, your own `prox.Prox`, a function `prox(x, step)`, or
            a prox of PyProximal or SigPy; `h.of(K, b)` for h(Kx − b); or a list, for their sum.
        L: The smoothness. Omitted, it is estimated or found by backtracking.
        mu: The strong convexity. Omitted, it is the problem's `l2`, or 0.
        tol: Converged means that two tests hold at the returned x. The optimality is at most
            tol times ‖∇f(0)‖ for a problem object, or ‖∇f(x0)‖ for a function; and the
            estimated relative error of x is at most tol. The default is 1e-8, or 1e-4 in single
            precision, or else what rounding allows. A sum of terms has its own test, and a
            default of 1e-8 for each unknown, up to 1e-4. With tol = atol = 0, exactly `max_iter`
            steps run.
        atol: An optimality that counts as converged by itself.
        max_iter: The most steps, counting those before a resume. The default is 100,000 more.
        backend: A library, as in "numpy", "cupy:1", "torch" or "jax:cpu"; a device, as in "cpu"
            or "cuda:1"; or "auto". That takes a GPU from 5,000,000 entries if no code of yours
            takes x, and returns x to where the data is. The default is `ACCELPLUG_BACKEND`, or
            else wherever the arrays are.
        callback: Called after each step with an object that has `x` and `nit`. Raising
            `StopIteration` ends the run.
        history: Record f and the optimality at every iterate. That costs a second gradient
            in each step of a method that takes its own elsewhere, as `nesterov` does.
        options: The method's constructor arguments.
        bounds: As in SciPy. They may accompany a prox, if the two have an exact joint prox. Under
            "auto" and "lbfgs", or with `keep_feasible`, `fun` and `jac` are never called outside
            them.
        precond: "jacobi"; the diagonal of M; a matrix, operator or function that applies
            M⁻¹; or False for no scaling, help from the Hessian or working sets. L and mu are
            then those of M⁻¹∇²f.
        progress: Show a progress bar on standard error.
        check_every: The steps between convergence checks. The default is 10 on a GPU, and 1
            rising to 8 on a CPU. It is 1 for `lbfgs`, and for `cg` unless that is solving a
            quadratic on a GPU. It is 32 for `pdhg`.
        max_time: End as `stopped` after this many seconds.
        resume: An earlier result for the same problem and method, to go on from.
        checkpoint: A file that keeps the state; if it exists, the run goes on from it. One run
            can use it at a time.
        checkpoint_every: The seconds between saves. The end of a run, Ctrl-C and SIGTERM also
            save. A save that fails gives a warning.
        real: Find a real x though the data or the gradient is complex. Bounds, and a prox that
            needs real numbers, imply it.

    Raises:
        ValueError: An argument is wrong. A run that fails returns a status instead.
        TypeError: An argument has the wrong type.

    Examples:
        >>> import accelplug as ap
        >>> result = ap.minimize(ap.Quadratic([[2, 0], [0, 4]], [2, 2]))
        >>> result.success, result.x.round(6).tolist()
        (True, [1.0, 0.5])
    """
    L, mu = checks.constants(L, mu)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, but it is {callback!r}.")
    automatic = (isinstance(method, str) and method.lower() == "auto") or method is None
    chosen = None if automatic else make_method(method, options)
    choice = BackendChoice(backend, fun, prox, precond, callback, chosen)
    needs_real = real or bounds is not None or any(map(_is_real_only, items_of(prox)))
    limits = None
    while True:  # A second time, on the CPU, if a GPU that "auto" chose fails.
        with choice.attempt(), ExitStack() as stack:
            checkpointer = stack.enter_context(Checkpointer(checkpoint, checkpoint_every, resume))
            x0 = resume.x if x0 is None and resume else x0
            place = Placement(fun, x0, args, jac, choice, prox, bounds=bounds, real=needs_real)
            if real and place.dtype != real_dtype(place.dtype):
                raise ValueError(
                    "real=True asks for a real x, but x0 is complex; pass its real part."
                )
            term = place.term()
            if x0 is None:
                warn_if_one_row(fun, term)

            stack.enter_context(place.backend.session(place.precision))
            x = place.start()
            objective = place.objective(x)
            x = objective.start(x) if x0 is None else x
            size, entries = math.prod(place.shape), objective.entries
            chosen = chosen or choose_method(
                objective, term, L is not None, options, placed_sum(objective, term, x)
            )
            single = "float32" in (real_dtype(dtype_of(x)), real_dtype(objective.precision))
            unknowns = (
                size if terms_in(term) or (chosen.takes_terms and has_terms(objective, term)) else 1
            )
            limits = limits or read_limits(
                chosen,
                single,
                tol,
                atol,
                max_iter,
                max_time,
                check_every,
                unknowns_of_a_sum=unknowns,
            )
            kernels = stack.enter_context(place.backend.fusing(place.dtype, size, entries))

            if (term and not term.separable) or not isinstance(precond, str | bool | None):
                stack.enter_context(blas.threads_for())  # They may be made of matrix products.

            term = check_compatible(chosen, objective, term, precond)
            if x0 is None:
                x = specialist_for(objective.flat).repair_start(objective, term, x, limits)
            settings = Settings(L, mu, precond, automatic, keeps_feasible(bounds))
            setup, x = assemble(chosen, objective, term, x, settings, limits)
            given = {"prox": term, "preconditioner": precond, "L or mu": (L, mu)}
            identity = identify(chosen, objective, x, given)
            extend = max_iter is None and not chosen.planned_steps
            choice.accepted = True
            run = checkpointer.begin(setup, x, identity, bool(history), automatic, extend)
            del x  # The run lets go of its start when it no longer needs it.

            observers: list[_Observer] = [checkpointer.observe] if checkpoint else []
            if progress:
                observers.append(stack.enter_context(progress_bar(run)))
            if callback is not None:
                observers.append(blas.threads_for()(place.showing(callback)))
            stack.enter_context(checkpointer.guarding())
            x, stop = run.finish(observers, each_step=callback is not None)
            value, optimality, gap = assess(run, x, stop.status, mu)
            place.tracking.warn()
            loop = run.compiled
            return Result(
                x=place.deliver(x),
                fun=value,
                status=stop.status,
                message=stop.message + advice_on_adjoint(stop.status, fun, prox),
                nit=run.carry.k,
                nfev=run.problem.f.nfev,
                njev=run.problem.f.njev,
                optimality=optimality,
                gap_bound=gap,
                method=chosen.name,
                backend=place.backend.label,
                kernels=loop.compiler.name if loop and loop.used else kernels,
                history=run.history.arrays() if run.history else None,
                assists=run.progress.assists_in_words(),
                _snapshot=_off_the_gpu(checkpointer.end(), choice.gpu),
            )


def _is_real_only(term: Any) -> bool:
    return isinstance(term, Prox) and term.real_only


def _off_the_gpu(saved: Saved | None, gpu: Backend | None) -> Saved | None:
    """So that under "auto" a result holds none of its memory, and unpickles on any machine."""
    if not (saved and gpu):
        return saved
    return Saved(saved.identity, *map_arrays(saved[1:], to_numpy))
