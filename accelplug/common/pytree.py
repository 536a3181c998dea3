"""Pytrees: nested tuples, lists, mappings and dataclasses. Everything else is a leaf.

Children keep their insertion order, on which the layout of x and so checkpoints depend.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

from array_api_compat import is_array_api_obj

from accelplug.common.arrays import Array, namespace

type KeyPath = tuple[Any, ...]
type Level = tuple[Any, dict[Any, Any]]
"""A container's `Node.constructor`, and its children by key, index or field name."""
type FlattenLevel = Callable[[Any], Level | None]
"""Returns None for a leaf, and so decides what counts as a container."""

_SCALAR_TYPES = {bool, int, float, str}  # Most leaves; skipping `flatten_level` for them is faster.


class Node(NamedTuple):
    """A container in a parsed tree.

    Attributes:
        constructor: Its class, or a function that builds it from a list of children.
        children: A `Node` or a leaf for each key.
    """

    constructor: Any
    children: dict[Any, Any]

    @property
    def fields(self) -> tuple[str, ...]:
        """The field names of a namedtuple, whose keys are indices; otherwise empty."""
        return getattr(self.constructor, "_fields", ())


def flatten_one_level(value: Any) -> Level | None:
    if isinstance(value, (tuple, list)):
        return type(value), dict(enumerate(value))
    if hasattr(type(value), "__dataclass_fields__") and not is_array_api_obj(value):
        return type(value), {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return OrderedDict if isinstance(value, OrderedDict) else dict, dict(value)
    return None


# The recursive functions are not closures, whose reference cycle would keep the arrays alive.
def parse_tree(tree: Any, flatten_level: FlattenLevel, leaves: list[Any] | None = None) -> Any:
    """Return `tree` with a `Node` for each container.

    If `leaves` is given, each leaf is appended to it, and its index takes its position.
    """
    if type(tree) not in _SCALAR_TYPES and (level := flatten_level(tree)):
        children = {key: parse_tree(item, flatten_level, leaves) for key, item in level[1].items()}
        return Node(level[0], children)
    if leaves is None:
        return tree
    leaves.append(tree)
    return len(leaves) - 1


def flatten_tree(
    tree: Any, flatten_level: FlattenLevel = flatten_one_level
) -> tuple[list[Any], Any]:
    """Return the leaves, and a treedef that is equal for trees that differ only in their leaves."""
    leaves: list[Any] = []
    return leaves, parse_tree(tree, flatten_level, leaves)


def tree_unflatten(treedef: Any, leaves: Iterable[Any]) -> Any:
    """Rebuild the containers of a treedef or a parsed tree around `leaves`."""
    leaves = iter(leaves)
    if type(treedef) is not Node:
        return next(leaves)
    constructor, children = treedef
    items = [tree_unflatten(child, leaves) for child in children.values()]
    if hasattr(constructor, "_make"):
        return constructor._make(items)
    if constructor is dict or constructor is OrderedDict:
        return constructor(zip(children, items, strict=True))
    if is_dataclass(constructor):
        return treedef.constructor(**dict(zip(children, items, strict=True)))
    return constructor(items)


def flatten_up_to(
    treedef: Any, tree: Any, get_children: Callable[[Node, Any], Any], path: KeyPath = ()
) -> Iterator[tuple[KeyPath, Any]]:
    """Yield the key path of each leaf of `treedef`, and what `tree` holds there, or None.

    `get_children(node, subtree)` returns a dict with the keys of `node`, or None.
    """
    if type(treedef) is not Node:
        yield path, tree
        return
    children = get_children(treedef, tree) or {}
    for key, child in treedef.children.items():
        yield from flatten_up_to(child, children.get(key), get_children, (*path, key))


def iterate_leaves(root: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield each leaf of a parsed tree, after its key path."""
    return flatten_up_to(root, root, lambda node, _: node.children, path)


def iterate_nodes(root: Any) -> Iterator[Node]:
    if type(root) is Node:
        yield root
        for child in root.children.values():
            yield from iterate_nodes(child)


def format_key_path(root_name: str, path: KeyPath) -> str:
    return root_name + "".join(f"[{key!r}]" for key in path)


def is_array_leaf(leaf: Any) -> bool:
    """NumPy's float64 is a `float`, and counts as a number."""
    return not (leaf is None or isinstance(leaf, (float, int))) and is_array_api_obj(leaf)


def map_arrays(tree: Any, function: Callable[[Array], Array]) -> Any:
    """Apply `function` once to each distinct array, except in records whose `on_host` is true."""
    leaves, treedef = flatten_tree(tree, _flatten_unless_on_host)
    arrays = {id(leaf): leaf for leaf in leaves if is_array_leaf(leaf)}
    mapped = {key: function(array) for key, array in arrays.items()}
    return tree_unflatten(treedef, [mapped.get(id(leaf), leaf) for leaf in leaves])


def _flatten_unless_on_host(value: Any) -> Level | None:
    return None if getattr(value, "on_host", False) else flatten_one_level(value)


def map_array_pairs(tree: Any, other: Any, function: Callable[[Array, Any], Array]) -> Any:
    """Apply `function` to each array of `tree` and its counterpart in `other`, unless identical."""
    leaves, treedef = flatten_tree(tree)
    pairs = zip(leaves, flatten_up_to(treedef, other, _get_matching_children), strict=True)
    mapped = [function(a, b) if a is not b and is_array_leaf(a) else a for a, (_, b) in pairs]
    return tree_unflatten(treedef, mapped)


def _get_matching_children(node: Node, tree: Any) -> dict[Any, Any]:
    level = flatten_one_level(tree)
    if level is None or level[1].keys() != node.children.keys():
        raise ValueError(f"Expected a container with the keys {[*node.children]} in both states.")
    return level[1]


def are_trees_equal(first: Any, second: Any) -> bool:
    """Return True if both have the same containers, and equal values in all leaves."""
    (leaves, treedef), (other_leaves, other_treedef) = flatten_tree(first), flatten_tree(second)
    return treedef == other_treedef and all(
        a is b or (namespace(a).all(a == b) if is_array_api_obj(a) else a == b)
        for a, b in zip(leaves, other_leaves, strict=True)
    )
