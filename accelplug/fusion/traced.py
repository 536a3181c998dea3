"""What stands for an array or a number while a whole step is traced."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

from accelplug.fusion.graph import NotFusable
from accelplug.fusion.program import Kind, Shape
from accelplug.fusion.tape import Tracer, operator

_NUMPY_NAMES = {"power": "pow", "absolute": "abs", "dot": "matmul", "norm": "vector_norm"}


def _in_place(op: str) -> Callable[..., Any]:
    """A register is written once, so other names of the array cannot follow the change."""

    def method(self: "Traced", other: Any) -> Any:
        result = getattr(self.tape, op)(self, other)
        self.overwritten = bool(self.shape)
        return result

    return method


class Traced(Tracer):
    """A register of a `Recorder`. Its value is worked out only if a branch depends on it."""

    tape: Any
    overwritten = False

    def __init__(self, tape: Any, index: int, compute: Callable[[], Any]) -> None:
        super().__init__(tape, index)
        self._compute = compute

    @cached_property
    def value(self) -> Any:
        return self._compute()

    @property
    def kind(self) -> Kind:
        kind: Kind = self.tape.kinds[self.index]
        return kind

    @property
    def shape(self) -> Shape:
        return self.kind if isinstance(self.kind, tuple) else ()

    @property
    def example(self) -> Any:
        """Something of the type that this has outside a trace."""
        return {"bool": False, "int": 0, "float": 0.0}.get(str(self.kind), self.tape.like)

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: self.tape.like.dtype)
    device = property(lambda self: self.tape.like.device)
    real = property(lambda self: self)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        if self.shape:
            raise NotFusable("it branches on an array; use xp.where")
        self.tape.expect(self, taken := bool(self.value))
        return taken

    def __float__(self, *args: Any) -> NoReturn:
        raise NotFusable(
            "it needs the value of a number that changes from step to step, as an index, a range "
            "or text, or for a function that cannot be traced"
        )

    __index__ = __str__ = __format__ = __float__

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotFusable("it makes a NumPy array of its state; use problem.xp")

    def __getitem__(self, key: Any) -> Any:
        return self.tape.indexed(self, key)

    def __array_ufunc__(self, ufunc: Any, how: str, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        if how != "__call__":
            raise NotFusable(f"it uses {ufunc.__name__}.{how}, which kernels do not have")
        return self.__array_function__(ufunc, (), args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        name = function.__name__
        if name == "norm" and len(shape_of(args[0])) > 1 and (len(args) > 1 or kwargs):
            raise NotFusable("it takes the norm of a matrix")
        return getattr(self.tape, _NUMPY_NAMES.get(name, name))(*args, **kwargs)

    def bit_length(self) -> Any:
        """The half keeps the logarithm's rounding away from the whole numbers."""
        return self.tape.floor(self.tape.log(abs(self) + 0.5) / math.log(2)) + 1

    def __lshift__(self, count: Any) -> Any:
        return self * 2**count

    def __rlshift__(self, number: Any) -> Any:
        return number * 2**self

    def __rshift__(self, count: Any) -> Any:
        return self // 2**count

    def __invert__(self) -> Any:
        if self.kind == "bool":
            raise NotFusable(
                "it applies ~ to a truth value, which Python and NumPy read differently"
            )
        return -self - 1 if self.kind == "int" else self == 0

    __iadd__, __isub__, __ipow__ = _in_place("add"), _in_place("subtract"), _in_place("pow")
    __imul__, __itruediv__ = _in_place("multiply"), _in_place("divide")
    __floordiv__, __rfloordiv__ = operator("floor_divide"), operator("floor_divide", True)
    __mod__, __rmod__ = operator("remainder"), operator("remainder", True)
    __matmul__, __rmatmul__ = operator("matmul"), operator("matmul", True)
    __and__ = __rand__ = operator("logical_and")
    __or__ = __ror__ = operator("logical_or")
    __xor__ = __rxor__ = operator("bitwise_xor")
    __floor__, __ceil__, sum = operator("floor"), operator("ceil"), operator("sum")


def kind_of(value: Any) -> Kind | None:
    """None for what is neither an array nor a number."""
    if isinstance(value, Traced):
        return value.kind
    if isinstance(value, int | float):
        return "bool" if isinstance(value, bool) else "int" if isinstance(value, int) else "float"
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return tuple(value.shape) or ("int" if "int" in str(value.dtype) else "cell")
    return None


def shape_of(value: Any) -> Shape:
    return kind if isinstance(kind := kind_of(value), tuple) else ()
