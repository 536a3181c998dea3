"""The `@fused` decorator: hands a call to the running solve's compiler, if it has one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from inspect import unwrap
from types import FunctionType
from typing import Any, cast

from accelplug.fusion.graph import Graph, NotFusable
from accelplug.fusion.trace import intern_graph, trace

type Runner = Callable[[Callable[..., Any], tuple[Any, ...]], Any]
_TraceResult = tuple[Graph | None, Any]
"""A graph with the function that it refers to weakly; or None with the reason for having none."""

_MAX_CACHED_TRACES = 256  # Bounds the memory of a solve that creates a closure in each step.

_runner: ContextVar[Runner | None] = ContextVar("runner", default=None)


def fused[F: Callable[..., Any]](function: F) -> F:
    """Mark an elementwise function of arrays and scalars, to be run as one kernel.

    The function is ordinary Array API code, and runs as written wherever there is no
    compiler. It may return one result or a tuple, call other fused functions, and take
    `xp.sum` of an array. Scalars are run-time arguments, so changing one compiles nothing.
    Globals and closure variables are read once in each solve, and become constants of the kernel.

    Examples:
        >>> @fused
        ... def descend(x, g, alpha):
        ...     return x - alpha * g
        >>> descend(3.0, 2.0, 0.5)
        2.0
    """
    current = _runner.get
    positional_forms: dict[tuple[str, ...], Callable[..., Any]] = {}

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        runner = current()
        if kwargs:
            if runner is None:
                return function(*args, **kwargs)
            if (names := tuple(kwargs)) not in positional_forms:
                positional_forms[names] = _by_position(function, names)
            return runner(positional_forms[names], (*args, *kwargs.values()))
        return function(*args) if runner is None else runner(function, args)

    call.__dict__["fusable"] = function
    return cast(F, call)


def _by_position(function: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    """`function`, taking the keyword arguments `names` after the positional ones."""

    @wraps(function)
    def call(*args: Any) -> Any:
        split = len(args) - len(names)
        return function(*args[:split], **dict(zip(names, args[split:], strict=True)))

    return call


def is_fused(function: object) -> bool:
    """`functools.wraps` copies the mark to a wrapper, which has made no such promise."""
    mark = getattr(function, "fusable", None)
    return mark is not None and mark is getattr(function, "__wrapped__", True)


def is_fusable(function: object) -> bool:
    """Whether it is a fused function, or a `partial` of one whose functions are all fusable."""
    if type(function) is partial:
        inner = filter(callable, function.args)
        return not function.keywords and all(map(is_fusable, (function.func, *inner)))
    return is_fused(function)


@contextmanager
def running(runner: Runner | None) -> Iterator[None]:
    """Send this thread's fused calls to `runner`."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)


def run_plain(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Run as written, with NumPy's doubles as Python floats: they would promote float32."""
    return function(*[float(a) if isinstance(a, float) else a for a in args])


def run_as_written(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """For small arrays of doubles. The fused functions that it calls then skip the runner too."""
    token = _runner.set(None)  # `running` would cost as much as this saves.
    try:
        return function(*args)
    finally:
        _runner.reset(token)


class Compiler(ABC):
    """Runs fused functions as kernels, and as written where they cannot be one.

    Attributes:
        array_type: Arrays of just this type are classified without a call of `kind`.
    """

    name: str
    array_type: Any = None

    @abstractmethod
    def kind(self, value: Any) -> str:
        """Classify an argument as "array", "complex", "scalar" or "cell", or raise `NotFusable`."""

    @abstractmethod
    def launch(self, graph: Graph, inputs: list[Any]) -> Any:
        """Run the graph, or raise `NotFusable`."""

    def graph(self, function: Callable[..., Any], args: Sequence[Any]) -> tuple[Graph, list[Any]]:
        """Return the graph of this call and its inputs, or raise `NotFusable`."""
        inputs: list[Any] = []
        graph, detail = _tracer.get()(function, self._flatten(args, inputs))
        if graph is None:
            raise NotFusable(detail)
        return graph, inputs

    def __call__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        inputs: list[Any] = []
        try:
            graph, _ = _tracer.get()(function, self._flatten(args, inputs))
            if graph is not None:
                return self.launch(graph, inputs)
        except NotFusable:
            pass
        return run_plain(function, args)

    def _flatten(self, args: Sequence[Any], inputs: list[Any]) -> tuple[Hashable, ...]:
        """Collect the run-time inputs, and describe everything else.

        A `partial` of a fused function is opened up. That is how a prox joins a kernel.
        """
        pattern: list[Hashable] = []
        for arg in args:
            if type(arg) is float:
                pattern.append("scalar")
                inputs.append(arg)
            elif type(arg) is self.array_type:
                array = "complex" if arg.dtype.kind == "c" else "array"
                pattern.append(array if arg.ndim else "cell")
                inputs.append(arg)
            elif type(arg) is partial and not arg.keywords and is_fused(arg.func):
                pattern.append((arg.func, self._flatten(arg.args, inputs)))
            elif arg is None or isinstance(arg, (bool, str)) or is_fused(arg):
                pattern.append((arg,))
            else:
                pattern.append(self.kind(arg))
                inputs.append(arg)
        return tuple(pattern)


def obstacle(function: Callable[..., Any], kinds: Sequence[str]) -> str | None:
    """Why the function cannot be a kernel for arguments of these kinds, if it cannot."""
    found = traced_now(function, tuple(kinds))
    return found if isinstance(found, str) else None


def traced_now(function: Callable[..., Any], pattern: tuple[Hashable, ...]) -> Hashable:
    """What the function computes with the globals as they are now, or why it has no graph."""
    graph, detail = _trace_call(function, pattern)
    return detail if graph is None else (graph.nodes, graph.outputs)


def _rebuild(pattern: tuple[Any, ...], take: Callable[[str], Any]) -> list[Any]:
    """Undo `Compiler._flatten`, with `take(kind)` supplying each input."""

    def build(item: Any) -> Any:
        if isinstance(item, str):
            return take(item)
        return item[0] if len(item) == 1 else partial(item[0], *_rebuild(item[1], take))

    return [build(item) for item in pattern]


def _trace_call(function: Callable[..., Any], pattern: tuple[Hashable, ...]) -> _TraceResult:
    """Trace `function` for the arguments that `pattern` describes, without a cache."""

    def flat(*inputs: Any) -> Any:
        remaining = iter(inputs)
        with running(None):
            return function(*_rebuild(pattern, lambda _: next(remaining)))

    kinds: list[str] = []
    _rebuild(pattern, kinds.append)
    try:
        return intern_graph(trace(function.__name__, flat, kinds)), flat
    except NotFusable as reason:
        return None, str(reason)


_trace_builtin_call = lru_cache(maxsize=1024)(_trace_call)


def _is_builtin(item: Any) -> bool:
    """Return True if a function or a pattern has no user code, whose globals could change."""
    if isinstance(item, tuple):
        return all(map(_is_builtin, item))
    if not callable(item):
        return True
    if isinstance(item := unwrap(item), FunctionType):
        return str(item.__module__).startswith("accelplug.")
    return getattr(item, "is_builtin", False) is True


def _get_trace(function: Callable[..., Any], pattern: tuple[Hashable, ...]) -> _TraceResult:
    """Trace user code again on each call, and accelplug's own code once for each process."""
    is_builtin = _is_builtin((function, pattern))
    return (_trace_builtin_call if is_builtin else _trace_call)(function, pattern)


_tracer: ContextVar[Callable[..., _TraceResult]] = ContextVar("tracer", default=_get_trace)


@contextmanager
def caching_traces() -> Iterator[None]:
    """Trace each user function once within this context, and release it at the end.

    A trace freezes the globals and closure variables that the function reads, and the cache keeps
    them alive, so it must not outlive a solve. `Graph.function` is callable only within it.
    """
    token = _tracer.set(cached_tracer := lru_cache(maxsize=_MAX_CACHED_TRACES)(_get_trace))
    try:
        yield
    finally:
        _tracer.reset(token)
        cached_tracer.cache_clear()  # A thread may have inherited the context.
