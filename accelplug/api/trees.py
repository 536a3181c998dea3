"""Unknowns that are held in nested containers of arrays. A method sees one vector."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate
from numbers import Number
from typing import Any

import numpy as np

from accelplug.backends.autograd import is_frozen
from accelplug.backends.jax.nodes import open_registered
from accelplug.common.arrays import (
    FLOATING,
    Array,
    complex_dtype,
    dtype_of,
    is_complex,
    namespace,
    real_dtype,
)
from accelplug.common.pytree import (
    KeyPath,
    Level,
    Node,
    flatten_one_level,
    flatten_tree,
    flatten_up_to,
    format_key_path,
    iterate_leaves,
    parse_tree,
    tree_unflatten,
)
from accelplug.contracts.backend import Backend
from accelplug.problems.data import as_data, numeric
from accelplug.registry.selection import backend_of, common_backend, portable, same_place, to_numpy


class Tree:
    """The layout of x0. Its arrays are joined in their order, each row by row.

    Frozen arrays are left out, unless there are no others. `fields` is as in `parse_parameters`.
    With a `stack`, x has that shape, which is that of x0 as one array.

    Attributes:
        start: x0 as one vector, or stack.
    """

    def __init__(self, x0: Any, fields: bool = False, stack: tuple[int, ...] | None = None) -> None:
        self.root = parse_parameters(x0, fields)
        self.given = given = dict(iterate_leaves(self.root))
        if not given:
            raise ValueError("x0 is empty; give it at least one entry.")
        found = {path: leaf for path, leaf in given.items() if not is_frozen(leaf)} or given
        self.stack = stack if len(found) == len(given) else None
        named = {format_key_path("x0", path): leaf for path, leaf in found.items()}
        self.home = home = common_backend({name: backend_of(leaf) for name, leaf in named.items()})
        arrays = [numeric(name, as_data(name, leaf)) for name, leaf in named.items()]
        self.paths, self.shapes = list(found), [tuple(a.shape) for a in arrays]
        self.ends = [0, *accumulate(map(math.prod, self.shapes))]
        self.dtypes = _dtypes(named, arrays, home)
        self.dtype = np.result_type(*self.dtypes).name
        with home.session(self.dtype):
            self.start = self._joined(arrays, home)

    def restorer(self, backend: Backend) -> Callable[[Array], Any]:
        """What gives an x on this backend the structure of x0. Autodiff sees through it."""
        whole = dict(self.given)
        if not same_place(backend, self.home):
            for path in whole.keys() - self.paths:
                whole[path] = backend.asarray(portable(whole[path], backend), dtype_of(whole[path]))
        return lambda x: tree_unflatten(self.root, (whole | dict(self._parts(x))).values())

    def _parts(self, x: Array) -> Iterator[tuple[KeyPath, Array]]:
        xp = namespace(x)
        x = xp.reshape(x, (-1,)) if self.stack else x
        for i, (path, dtype) in enumerate(zip(self.paths, self.dtypes, strict=True)):
            part = x[self.ends[i] : self.ends[i + 1]]
            part = xp.real(part) if is_complex(part) and "complex" not in dtype else part
            part = part if dtype_of(part) == dtype else xp.astype(part, getattr(xp, dtype))
            yield path, xp.reshape(part, self.shapes[i])

    def flattened(self, gradient: Any, backend: Backend) -> Array:
        if self.stack and len(get_children(self.root, gradient) or ()) != self.stack[0]:
            raise ValueError("The gradient must have the structure of x0.")  # 2 * list is longer.
        arrays, given = [], dict(flatten_up_to(self.root, gradient, get_children))
        for path, shape in zip(self.paths, self.shapes, strict=True):
            leaf = None if given.get(path) is None else as_data("The gradient", given[path])
            if leaf is None or tuple(leaf.shape) != shape:
                found = "nothing" if leaf is None else f"shape {tuple(leaf.shape)}"
                raise ValueError(
                    f"The gradient has {found} for {format_key_path('x0', path)}, whose shape is "
                    f"{shape}; give it the structure of x0."
                )
            arrays.append(leaf)
        return self._joined(arrays, backend)

    def taking_it(self, function: Any, backend: Backend) -> Callable[..., Any] | None:
        """A function of the structure, as one of the vector."""
        restored = self.restorer(backend)
        return function and (lambda x, *args: function(restored(x), *args))

    def vector(self, name: str, values: Any, default: float | None = None) -> Any:
        """Numbers or arrays in the structure of x0, as one NumPy array like x.

        A number stands for all that is under its key. Without a default, every key is needed.
        """
        vector, given = np.empty(self.ends[-1]), dict(spread_over(self.root, values, name))
        for i, (path, shape) in enumerate(zip(self.paths, self.shapes, strict=True)):
            value, leaf = (
                default if given.get(path) is None else given[path],
                format_key_path("x0", path),
            )
            if value is None:
                raise ValueError(f"{name} has nothing for {leaf}; give it the structure of x0.")
            try:
                vector[self.ends[i] : self.ends[i + 1]].reshape(shape)[...] = to_numpy(value)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} must have a number or an array of shape {shape} for {leaf}."
                ) from None
        return vector.reshape(self.stack or -1)

    def _joined(self, arrays: list[Array], backend: Backend) -> Array:
        xp, parts = backend.xp, []
        for array, dtype in zip(arrays, self.dtypes, strict=True):
            if is_complex(array) and "complex" not in dtype:
                array = namespace(array).real(array)
            parts.append(xp.reshape(backend.asarray(array, self.dtype), (-1,)))
        return xp.reshape(xp.concat(parts), self.stack) if self.stack else xp.concat(parts)


def _dtypes(named: Mapping[str, Any], arrays: list[Array], home: Backend) -> list[str]:
    """Numbers and integers follow the arrays."""
    own = [dtype_of(leaf) for leaf in named.values()]
    for name, dtype in zip(named, own, strict=True):
        if "float" in dtype and dtype not in FLOATING:
            raise TypeError(f"{name} is {dtype}; convert it to float32 or float64.")
    usual = max((real_dtype(d) for d in own if d in FLOATING), default=home.default_dtype())
    return [
        dtype if dtype in FLOATING else complex_dtype(usual) if is_complex(array) else usual
        for dtype, array in zip(own, arrays, strict=True)
    ]


def flatten_container(value: Any) -> Level | None:
    """Return None unless `value` is a mapping, a tuple, a list or a pytree registered with JAX."""
    if isinstance(value, Mapping | tuple | list):
        return flatten_one_level(value)
    return open_registered(value)


def parse_parameters(value: Any, fields: bool = False) -> Any:
    """A sequence of numbers is one leaf, unless it is a namedtuple and `fields` is set."""
    return parse_tree(value, partial(_flatten_parameters, fields=fields))


def list_leaves(value: Any) -> list[Any]:
    return flatten_tree(value, _flatten_parameters)[0]


def _flatten_parameters(value: Any, fields: bool = False) -> Level | None:
    if value is None:
        return lambda _: None, {}
    return None if _holds_numbers(value, fields) and len(value) else flatten_container(value)


def _holds_numbers(value: Any, fields: bool) -> bool:
    if not isinstance(value, tuple | list) or (fields and hasattr(value, "_fields")):
        return False
    return all(isinstance(item, Number | str) or _holds_numbers(item, fields) for item in value)


def get_children(node: Node, value: Any) -> dict[Any, Any] | None:
    """Return the children of `value` by the keys of `node`, or None if `value` is a leaf."""
    if not (level := flatten_container(value)):
        return None
    indices = {field: index for index, field in enumerate(node.fields)}
    return {indices.get(key, key): child for key, child in level[1].items()}


def spread_over(
    node: Any, value: Any, name: str, path: KeyPath = ()
) -> Iterator[tuple[KeyPath, Any]]:
    """As `flatten_up_to`, but a leaf of `value` may cover a subtree, and an extra key raises."""
    if not isinstance(node, Node) or (given := get_children(node, value)) is None:
        yield from ((below, value) for below, _ in iterate_leaves(node, path))
        return
    for key, child in given.items():
        if key not in node.children:
            raise ValueError(
                f"{format_key_path(name, (*path, key))} is for a key that x0 does not have."
            )
        yield from spread_over(node.children[key], child, name, (*path, key))
