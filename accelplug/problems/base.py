"""What problem objects share: holding the data, and placing it on a backend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from accelplug.backends.autograd import is_tracked
from accelplug.common.arrays import (
    Array,
    complex_dtype,
    dtype_of,
    is_complex,
    namespace,
    real_dtype,
)
from accelplug.contracts.backend import Backend
from accelplug.contracts.decisions import Failure
from accelplug.contracts.matrix import Matrix, Operator, is_operator
from accelplug.contracts.objective import Objective
from accelplug.fusion.fused import run_plain, running
from accelplug.numerics.spectrum import own_spectrum
from accelplug.problems.data import check_finite, precision_of
from accelplug.problems.linear_operator import as_operator
from accelplug.problems.operators import check_operator_backend, needs_complex, with_adjoint
from accelplug.problems.ownership import owned_result
from accelplug.problems.prepared import Prepared
from accelplug.problems.reshaped import reshaped
from accelplug.problems.shapes import checked_matrix, shapes_of_x
from accelplug.problems.sums import SumObjective, common_unknowns
from accelplug.registry.plugins import is_built_in
from accelplug.registry.selection import (
    backend_of,
    common_backend,
    find_backend,
    portable,
    same_place,
    to_numpy,
)

_DATA = ("_A", "_target", "_weights", "_offset")  # The attributes that live on the backend.


def _is_distributed(data: object) -> bool:
    return find_backend(data).distributed


def lacks_image_shape(problem: "Problem") -> bool:
    """Whether b is an image, and yet nothing has shown that x is more than a vector."""
    return sum(n > 1 for n in problem._rhs_shape) > 1 and len(problem.shape) == 1  # noqa: SLF001


def had_tracked_data(problem: "Problem") -> bool:
    return problem._tracked  # noqa: SLF001


def entries_of(problem: "Problem") -> int:
    """The stored entries of the matrix, or those of x if they are more."""
    entries = sum(part._matrix(part.home).entries for part in _parts(problem))  # noqa: SLF001
    return max(entries, math.prod(problem.shape))


def matrices_of(problem: "Problem") -> list[Any]:
    return [part._A for part in _parts(problem)]  # noqa: SLF001


def release(problem: object, backend: Backend) -> None:
    """Let go of all that the problem has prepared on a backend."""
    for part in _parts(problem):
        for value in vars(part).values():
            if isinstance(value, Prepared):
                value.drop(backend)


def _parts(problem: Any) -> tuple[Any, ...]:
    return getattr(problem, "_summands", (problem,))


class Problem(ABC):
    """The base of `Quadratic` and the linear models.

    A problem keeps a reference to A. It copies A only to convert it: from integers, or from
    a sparse format other than CSR and CSC. What it prepares on a backend, a moved A included,
    it keeps for later solves.

    Attributes:
        shape: The shape of x.
        dtype: The name of the dtype of x. It follows A.
        home: The backend that holds the data.
    """

    shape: tuple[int, ...]
    dtype: str
    _flat_shape: tuple[int, ...]  # The shape of x as the matrix sees it.
    _rhs_shape: tuple[int, ...] = ()  # That of b, as it was given.
    _TARGET = "b"  # What the arguments call it.
    _tracked = False  # Whether autograd tracked the data, which are kept detached.

    def value(self, x: Array) -> float:
        """f(x)."""
        with self._at(x) as (objective, x):
            return float(objective.value(x)[0])

    def grad(self, x: Array) -> Array:
        """∇f(x)."""
        with self._at(x) as (objective, x):
            return objective.gradient(x)[1]

    def __add__(self, other: "Problem") -> "Problem":
        """The sum of two problem objects with the same unknowns."""
        return _Sum(self, other) if isinstance(other, Problem) else NotImplemented

    def __radd__(self, zero: int) -> "Problem":
        """So that `sum` works."""
        return self if isinstance(zero, int) and zero == 0 else NotImplemented

    @cached_property
    def L(self) -> float:
        """The smoothness: a seeded Lanczos estimate with a safety margin of up to 5%.

        It is infinite if the curvature of the loss has no bound.
        """
        with self._at(np.zeros(self.shape)) as (objective, x):
            if not objective.has_L:
                return math.inf
            try:
                with self.home.fusing(self.dtype, math.prod(self.shape), objective.entries):
                    return max(own_spectrum(objective, x)[1], self.mu)
            except Failure as failure:
                raise ValueError(failure.stop.message) from None

    @property
    def mu(self) -> float:
        """The strong convexity that is known without an estimate; 0 if there is none."""
        return 0.0

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return int(self._A.shape[0]), int(self._A.shape[1])

    @property
    def movable(self) -> bool:
        """Whether the data can go to another backend. An operator or a subclass may not follow."""
        return is_built_in(self) and not is_operator(self._A)

    def placed(self, backend: Backend, x: Array) -> Objective:
        """The problem on a backend, for arrays like x."""
        shape, flat = tuple(x.shape), self._flat_shape
        if shape not in (self.shape, flat) and (len(flat) > 1 or math.prod(shape) != flat[0]):
            raise ValueError(f"x0 has shape {shape}, but this problem needs {self.shape}.")
        if not is_complex(x) and self.dtype != real_dtype(self.dtype):
            return reshaped(self._for_real_x.on(backend, self._real_objective), flat, x)
        return reshaped(self._objectives.on(backend, self._objective), flat, x)

    def __repr__(self) -> str:
        m, n = self._A.shape
        return f"{type(self).__name__}({m} × {n}, {self.dtype}, on {self.home.label})"

    def __getstate__(self) -> dict[str, Any]:
        """A backend cannot be pickled, but an array that lives on it can say where it is."""
        state, home = dict(vars(self)), self.home
        if home.distributed:
            return state | {"home": next(filter(_is_distributed, state.values()))}
        with home.session(self.dtype):
            state["home"] = home.asarray([0], "float32")
            for name in _DATA:  # JAX would round its own doubles on loading them.
                state[name] = to_numpy(state.get(name))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.home = home = find_backend(state["home"])
        with home.session(self.dtype):
            for name in () if home.distributed else _DATA:
                if (data := state.get(name)) is not None and not is_operator(data):
                    place = home.store if name == "_A" else home.rows
                    setattr(self, name, place(data, dtype_of(data)))

    @abstractmethod
    def _objective(self, backend: Backend) -> Objective:
        """The problem on a backend, for x of the flat shape."""

    def _real_objective(self, backend: Backend) -> Objective:
        """Likewise for a real x, if the data is complex."""
        raise NotImplementedError

    def _take_matrix(self, A: Any, rhs: Any, others: dict[str, Any], complex_ok: bool) -> None:
        """Find the backend and the dtype, and check A. `rhs` has a say in the dtype."""
        A = as_operator(A, rhs)
        operands = {name: backend_of(data) for name, data in others.items()}
        self.home = home = common_backend({"A": backend_of(A)}, operands)
        self._tracked = any(map(is_tracked, (A, *others.values())))
        self._matrices: Prepared[Matrix] = Prepared()
        self._objectives: Prepared[Objective] = Prepared()
        self._for_real_x: Prepared[Objective] = Prepared()
        self._means: Prepared[Array] = Prepared()
        A = checked_matrix(A)
        self.dtype, declared = precision_of(A, rhs, home)
        if declared or (is_operator(A) and self._needs_complex(A, home)):
            if not complex_ok:
                raise TypeError(f"{type(self).__name__} needs real data, but it is complex.")
            self.dtype = complex_dtype(self.dtype)
        with home.session(self.dtype):
            self._A = A if is_operator(A) else home.store(A, self.dtype)
            if is_operator(A):
                return
            # NaN and infinity survive a product with ones, which needs no memory of A's size.
            if home.distributed:
                ones = home.asarray(np.full(A.shape[1], 1 / A.shape[1]), self.dtype)
                check_finite("A", self._matrix(home).matvec(ones))
            else:
                check_finite("A", self._mean_row(home))

    def _needs_complex(self, A: Any, backend: Backend) -> bool:
        with backend.session(self.dtype):
            return self.dtype == real_dtype(self.dtype) and needs_complex(A, backend, self.dtype)

    def _mean_row(self, backend: Backend) -> Array:
        def measure(backend: Backend) -> Array:
            xp = backend.xp
            like = xp.empty(0, dtype=getattr(xp, self.dtype), device=backend.device)
            return self._matrix(backend).column_means(like)

        return self._means.on(backend, measure)

    def _take_rhs(self, b: Any, extra: int = 0) -> Array:
        """Check b, and settle the shape of x, which has `extra` entries more than A has columns."""
        self._rhs_shape, m = tuple(b.shape), self._A.shape[0]
        self.shape, self._flat_shape = shapes_of_x(self._A, self._TARGET, self._rhs_shape, extra)
        with self.home.session(self.dtype):
            b = self.home.rows(namespace(b).reshape(b, (m, *self._flat_shape[1:])), self.dtype)
            check_finite(self._TARGET, b)
        return b

    def _matrix(self, backend: Backend) -> Matrix:
        return self._matrices.on(backend, self._prepare_matrix)

    def _prepare_matrix(self, backend: Backend) -> Matrix:
        A = self._A
        if is_operator(A):
            check_operator_backend(A, backend, self.dtype)
            if not same_place(backend, self.home) and self._needs_complex(A, backend):
                raise TypeError("A returns complex numbers; give it a complex dtype attribute.")
            return self._adapted(Operator(A, partial(owned_result, backend, self.dtype)), backend)
        if not same_place(backend, self.home):
            A = backend.store(portable(A, backend), self.dtype)
        return backend.matrix(A)

    def _adapted(self, operator: Operator, backend: Backend) -> Operator:
        return with_adjoint(operator, backend, self.dtype)

    def _rows(self, data: Array | None, backend: Backend) -> Array | None:
        if data is None or same_place(backend, self.home):
            return data
        return backend.rows(portable(data, backend), dtype_of(data))

    @contextmanager
    def _at(self, x: Any) -> Iterator[tuple[Objective, Array]]:
        home = self.home
        with home.session(self.dtype), running(run_plain):
            x = home.asarray(portable(x, home), self.dtype)
            yield self.placed(home, x), x


class _Sum(Problem):
    """f₁ + f₂ + …, of which each keeps its own data."""

    def __init__(self, first: Problem, second: Problem) -> None:
        self._summands = parts = (*_parts(first), *_parts(second))
        self.home = common_backend({"A summand": first.home, "another": second.home})
        self.shape, self.dtype = common_unknowns(parts)
        self._tracked = any(map(had_tracked_data, parts))

    @property
    def mu(self) -> float:
        return float(sum(part.mu for part in self._summands))

    @property
    def movable(self) -> bool:
        return all(part.movable for part in self._summands)

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return sum(part.matrix_shape[0] for part in self._summands), math.prod(self.shape)

    def placed(self, backend: Backend, x: Array) -> Objective:
        return SumObjective([part.placed(backend, x) for part in self._summands], x)

    def _objective(self, backend: Backend) -> Objective:
        raise NotImplementedError  # The summands keep theirs.

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._summands))

    def __reduce__(self) -> tuple[Any, ...]:
        return sum, (self._summands,)
