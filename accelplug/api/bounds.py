"""Read the `bounds` argument as SciPy's `minimize` does."""

import math
import warnings
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from accelplug.api.trees import Tree, flatten_container, get_children
from accelplug.common.checks import is_pair
from accelplug.common.pytree import (
    KeyPath,
    Node,
    format_key_path,
    iterate_leaves,
)
from accelplug.prox import Box
from accelplug.registry.selection import to_numpy


def make_box(bounds: Any, shape: tuple[int, ...]) -> Box:
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        return Box(_shaped(bounds.lb, shape), _shaped(bounds.ub, shape))
    if is_pair(bounds) and any(isinstance(end, Mapping) for end in bounds):
        raise TypeError("bounds has a dict, but x is one array; give (lower, upper) pairs.")
    bounds = to_numpy(bounds)
    try:
        pairs = [bounds] if all(np.ndim(b) == 0 for b in bounds) else bounds
        lower, upper = _sides(pairs)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a (lower, upper) pair for each unknown, one pair for all, or a "
            "scipy.optimize.Bounds; for two arrays use prox=ap.prox.Box(lower, upper)."
        ) from None
    if _could_be_two_arrays(pairs) and lower[1] != upper[0]:
        warnings.warn(
            "bounds is read as one (low, high) pair for each of the two unknowns, not as the two "
            "arrays (lower, upper); for those use prox=ap.prox.Box(lower, upper), and for pairs "
            "a list of tuples.",
            stacklevel=5,
        )
    return Box(_shaped(lower, shape), _shaped(upper, shape))


def for_vector(bounds: Any, tree: Tree) -> Any:
    """Bounds in the structure of x0 as bounds on its vector. Any others are that already."""
    if isinstance(bounds, Mapping) or _mirrors_dicts(bounds, tree.root):
        ends = _ends(bounds, tree.root, ())
    elif is_pair(bounds) and any(_is_structure(end, tree) for end in bounds):
        ends = list(bounds)
    else:
        return bounds
    lower = tree.vector("bounds", ends[0], -math.inf)
    return SimpleNamespace(lb=lower, ub=tree.vector("bounds", ends[1], math.inf))


def _sides(pairs: Any) -> tuple[list[Any], list[Any]]:
    """The lower ends of some pairs, and the upper ones, on the host."""

    def end(value: Any, default: float) -> Any:
        return default if value is None else value if np.isscalar(value) else to_numpy(value)

    return [end(low, -math.inf) for low, _ in pairs], [end(high, math.inf) for _, high in pairs]


def _is_structure(end: Any, tree: Tree) -> bool:
    """A tuple or list is one of SciPy's pairs, unless it has the fields of x0."""
    if isinstance(end, tuple | list):
        return bool(getattr(end, "_fields", None) == tree.root.fields)
    return flatten_container(end) is not None


def _ends(pairs: Any, node: Any, path: KeyPath) -> list[Any]:
    """The lower and the upper ends for a part of x0."""
    if pairs is None:
        return [None, None]
    each = not isinstance(pairs, Mapping) and _is_for_each(pairs, node, path)
    if isinstance(pairs, Mapping) or (each and isinstance(node, Node)):
        given = pairs if isinstance(pairs, Mapping) else dict(enumerate(pairs))
        below = {key: _ends(child, _child(node, key), (*path, key)) for key, child in given.items()}
        return [{key: ends[side] for key, ends in below.items()} for side in (0, 1)]
    if each:
        return [np.reshape(end, np.shape(node)) for end in _sides(pairs)]
    if not is_pair(pairs):
        raise ValueError(
            f"{format_key_path('bounds', path)} must be a pair for a key of x0, or a list with a "
            "pair for each of its entries."
        )
    # An end is for each array below.
    return [np.asarray(end) if isinstance(end, tuple | list) else end for end in pairs]


def _child(node: Any, key: Any) -> Any:
    """None if x0 has no such key."""
    if not isinstance(node, Node):
        return None
    return node.children.get(node.fields.index(key) if key in node.fields else key)


def _is_as_long(pairs: Any, node: Any) -> bool:
    """Whether it has an item for each entry of an array, or for each child of a sequence."""
    if node is None or not isinstance(pairs, tuple | list):
        return False
    if isinstance(node, Node):
        return list(node.children) == list(range(len(pairs)))
    return len(pairs) == math.prod(np.shape(node))


def _mirrors_dicts(pairs: Any, node: Any) -> bool:
    """Whether it is a sequence with dicts where x0 has containers, and not two ends by key."""
    if not isinstance(node, Node) or not _is_as_long(pairs, node):
        return False
    return any(
        isinstance(child, Node)
        and not (get_children(node, item) or {}).keys() <= node.children.keys()
        if isinstance(item, Mapping)
        else _mirrors_dicts(item, child)
        for item, child in zip(pairs, node.children.values(), strict=True)
    )


def _is_for_each(pairs: Any, node: Any, path: KeyPath) -> bool:
    """Whether it has bounds for each entry. Raises if it is as valid as (lower, upper)."""
    if not _is_as_long(pairs, node):
        return False
    if isinstance(node, Node) and (len(pairs) != 2 or _mirrors_dicts(pairs, node)):
        return True
    if not all(map(is_pair, pairs)):
        return False
    ends = [end for pair in pairs for end in pair]
    plain = all(flatten_container(end) is None and np.ndim(end) == 0 for end in ends)
    if not plain and not isinstance(node, Node):
        return False
    if len(pairs) != 2 or any(end is None for end in ends):
        return True
    if _could_be_two_arrays(pairs):
        return False
    if not _is_box(pairs, node):
        return True
    parts = node.children.values() if isinstance(node, Node) else (0.0, 0.0)
    alike = not isinstance(node, Node) and pairs[0][1] == pairs[1][0]
    if all(map(_is_box, pairs, parts)) and not alike:
        raise ValueError(_format_ambiguous_pairs(pairs, node, path))
    return False


def _format_ambiguous_pairs(pairs: Any, node: Any, path: KeyPath) -> str:
    first, second = ([np.asarray(to_numpy(end)).tolist() for end in pair] for pair in pairs)
    if isinstance(node, Node):
        for_each: Any = {0: tuple(first), 1: tuple(second)}
    else:
        for_each = tuple(map(list, zip(first, second, strict=True)))
    return (
        f"{format_key_path('bounds', path)} has two pairs, which is ambiguous. For one "
        f"(low, high) pair for each of its two entries, write {for_each}; for (lower, upper), "
        f"write {first, second}."
    )


def _is_box(pair: Any, node: Any) -> bool:
    """Whether it can be (lower, upper) for each array in a part of x0."""
    try:
        lower, upper = (np.asarray(to_numpy(end), dtype=float) for end in pair)
        return all(
            np.all(np.broadcast_to(lower, np.shape(leaf)) <= np.broadcast_to(upper, np.shape(leaf)))
            for _, leaf in iterate_leaves(node)
        )
    except (TypeError, ValueError):
        return False


def keeps_feasible(bounds: Any) -> bool:
    return bool(np.any(getattr(bounds, "keep_feasible", False)))


def _could_be_two_arrays(pairs: Any) -> bool:
    """That is how SciPy's `least_squares` takes its bounds."""
    if not isinstance(pairs, tuple | list) or len(pairs) != 2:
        return False
    if any(end is None for pair in pairs for end in pair):
        return False
    lists = isinstance(pairs, tuple) and all(isinstance(pair, list) for pair in pairs)
    return lists or any(hasattr(pair, "shape") for pair in pairs)


def _shaped(bound: Any, shape: tuple[int, ...]) -> Any:
    bound = np.asarray(to_numpy(bound), dtype=float)
    if bound.size == 1:
        return bound.item()
    return bound.reshape(shape) if bound.size == math.prod(shape) else bound
