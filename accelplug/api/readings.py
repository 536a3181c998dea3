"""Whether x0 is one array or a structure. Some tuples can be either, and the function decides."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from accelplug.api.trees import Tree, parse_parameters
from accelplug.common.pytree import (
    Node,
    iterate_leaves,
    iterate_nodes,
)
from accelplug.registry.selection import backend_of

type Reading = Callable[[], Tree | None]


def _one_array() -> None:
    return None


def readings(x0: Any, bounds: Any, has_jac: bool, backend_named: bool) -> list[Reading]:
    """The first of these that the function can be evaluated with is meant, or else the last."""
    if (
        hasattr(x0, "_fields")
        and isinstance(bounds, tuple | list)
        and type(x0) in map(type, bounds)
    ):
        return [partial(Tree, x0, fields=True)]  # For an array these would be SciPy's pairs.
    root = parse_parameters(x0)
    stack = _stacked_shape(x0) if isinstance(root, Node) else None
    options: list[Reading] = [_one_array]
    if isinstance(root, Node) and stack is None:
        options = [partial(Tree, x0)]
    elif stack and not backend_named:
        homes = [backend_of(leaf) for _, leaf in iterate_leaves(root)]
        foreign = [home is not None and home.name != "numpy" for home in homes]
        if any(foreign) and not has_jac:  # Their library must differentiate the function.
            options = [partial(Tree, x0)]
        elif all(foreign):
            return [partial(Tree, x0, stack=stack), _one_array]
    by_field = parse_parameters(x0, fields=True)
    if _count_namedtuples(by_field) > (0 if options[0] is _one_array else _count_namedtuples(root)):
        options.append(partial(Tree, x0, fields=True))
    return options


def _stacked_shape(x0: Any) -> tuple[int, ...] | None:
    """The shape of the one array that NumPy makes of a tuple or list, if it can."""
    if not isinstance(x0, tuple | list):
        return None
    try:
        array = np.asarray(x0)
    except (ValueError, TypeError, RuntimeError):
        return None
    return None if array.dtype == object else array.shape


def _count_namedtuples(root: Any) -> int:
    return sum(bool(node.fields) for node in iterate_nodes(root))
