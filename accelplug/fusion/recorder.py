"""The Array API namespace in which a whole step is traced."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from accelplug.fusion.graph import NotFusable
from accelplug.fusion.program import Call, Shape
from accelplug.fusion.traced import Traced, shape_of
from accelplug.fusion.writer import ProgramWriter


class Recorder(ProgramWriter):
    """Its functions on whole arrays reduce to the few instructions that a backend knows."""

    def record(self, op: str, *operands: Any) -> Traced:
        shape = np.broadcast_shapes(*map(shape_of, operands))
        spread = (self.broadcast_to(v, shape) if shape_of(v) else v for v in operands)
        return super().record(op, *spread)

    def isinf(self, x: Any) -> Any:
        return self.equal(abs(x), math.inf)

    def zeros_like(self, x: Any) -> Any:
        return self.full_like(x, 0.0)

    def ones_like(self, x: Any) -> Any:
        return self.full_like(x, 1.0)

    def full_like(self, x: Any, value: float) -> Any:
        return self.full(shape_of(x), value, dtype=self.like.dtype, device=self.like.device)

    def full(self, shape: Shape, value: float, **place: Any) -> Traced:
        return self.traced(self.xp.full(shape, value, **place))

    def asarray(self, x: Any, **settings: Any) -> Any:
        if not isinstance(x, Traced):
            return self.xp.asarray(x, **settings)
        x = self.astype(x, settings.get("dtype", x.dtype))
        return x if x.shape else self.converted(x, "cell")

    finfo = property(lambda self: self.xp.finfo)
    float32 = property(lambda self: self.xp.float32)
    float64 = property(lambda self: self.xp.float64)
    linalg = property(lambda self: self)

    def astype(self, x: Traced, dtype: Any, copy: bool = True) -> Traced:
        if dtype != self.like.dtype:
            raise NotFusable("it mixes single and double precision")
        return x

    def sum(self, x: Any, axis: int | None = None, keepdims: bool = False) -> Any:
        if not (shape := shape_of(x)):
            return x
        if keepdims or axis not in (None, 0):
            raise NotFusable("it sums along rows outside a fused function")
        if axis == 0 and len(shape) > 1:
            return self.emit(Call("column_sums"), [x], shape[1:])[0]
        return self.launch(*self.graph(_total, [x]))

    def max(self, x: Any, axis: int | None = None, keepdims: bool = False) -> Any:
        if keepdims or axis is not None:
            raise NotFusable("it takes a maximum along an axis outside a fused function")
        return self.emit(Call("max"), [x], "cell")[0] if shape_of(x) else x

    def min(self, x: Any) -> Any:
        return -self.max(-x)

    def any(self, x: Any) -> Any:
        return self.sum(x != 0) > 0

    def all(self, x: Any) -> Any:
        return self.sum(x == 0) == 0

    def mean(self, x: Any) -> Any:
        return self.sum(x) / x.size

    def vecdot(self, a: Any, b: Any) -> Any:
        if not len(shape_of(a)) == len(shape_of(b)) == 1:
            raise NotFusable("it multiplies matrices that change from step to step")
        return self.vdot(a, b)

    def vdot(self, a: Any, b: Any) -> Any:
        return self.sum(a * b)

    def vector_norm(self, x: Any, ord: float = 2) -> Any:
        if ord == 2:
            return self.sqrt(self.vdot(x, x))
        if not ord > 0:
            raise NotFusable(f"it takes a norm of order {ord}")
        return self.max(abs(x)) if ord == math.inf else self.sum(abs(x) ** ord) ** (1 / ord)

    def matmul(self, a: Any, b: Any) -> Any:
        if len(shape_of(a)) == 2 and not isinstance(a, Traced):
            return self.product(self.constant(self._matrix(self._checked(a))), "matvec", b)
        if len(shape_of(b)) == 2 and len(shape_of(a)) == 1 and not isinstance(b, Traced):
            return self.product(self.constant(self._matrix(self._checked(b))), "rmatvec", a)
        return self.vecdot(a, b)

    def product(self, matrix: Traced, name: str, x: Any) -> Traced:
        """`matvec` or `rmatvec` of a constant that is a `Matrix`."""
        rows, columns = matrix.value.shape[:: -1 if name == "rmatvec" else 1]
        if shape_of(x)[:1] != (columns,):
            raise NotFusable("it multiplies a matrix by an array of another length")
        return self.emit(Call(name), [matrix, x], (rows, *x.shape[1:]))[0]

    def reshape(self, x: Any, shape: Shape) -> Any:
        shape = np.broadcast_to(0, shape_of(x)).reshape(shape).shape
        return self._rearranged("reshape", x, shape)

    def broadcast_to(self, x: Any, shape: Shape) -> Any:
        return self._rearranged("broadcast_to", x, shape)

    def _rearranged(self, name: str, x: Any, shape: Shape) -> Any:
        if shape_of(x) == shape:
            return x
        if not shape:
            return self.sum(x)
        if not shape_of(x):
            return self.full_like(np.broadcast_to(0, shape), 1.0) * x
        return self.emit(Call(name, shape), [x], shape)[0]

    def indexed(self, x: Traced, key: Any) -> Any:
        """A new first axis, a row, or adjacent rows."""
        key, *rest = key if isinstance(key, tuple) else (key,)
        if rest in ([], [...]) and key is None:
            return self.reshape(x, (1, *x.shape))
        rows = range(len(x))[key] if rest in ([], [...]) and isinstance(key, int | slice) else ()
        if isinstance(rows, int):
            return self.reshape(self.indexed(x, slice(rows, rows + 1)), x.shape[1:])
        if not (isinstance(rows, range) and rows and rows.step == 1):
            raise NotFusable("it indexes an array by more than a range of its rows")
        return self.emit(Call("rows", (rows.start, rows.stop)), [x], (len(rows), *x.shape[1:]))[0]

    def concat(self, parts: Sequence[Any]) -> Traced:
        if len({shape_of(part)[1:] for part in parts}) > 1:
            raise NotFusable("it concatenates arrays whose rows differ")
        return self.emit(Call("concat"), parts, (sum(map(len, parts)), *parts[0].shape[1:]))[0]


def _total(x: Any) -> Any:
    return array_namespace(x).sum(x)
