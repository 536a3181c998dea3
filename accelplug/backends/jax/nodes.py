"""Containers that are registered with JAX as pytrees."""

import sys
from typing import Any

from accelplug.common.pytree import Level


def open_registered(node: Any) -> Level | None:
    """None for any other object. It does not import JAX."""
    jax = sys.modules.get("jax")
    is_array = hasattr(node, "__array__") or hasattr(node, "todense")  # BCOO is a pytree too.
    if not jax or is_array or node is None or jax.tree_util.all_leaves([node]):
        return None
    pairs, layout = jax.tree_util.tree_flatten_with_path(node, lambda child: child is not node)
    return layout.unflatten, {_plain(key): child for (key,), child in pairs}


def _plain(key: Any) -> Any:
    """The name or index in one of JAX's four kinds of key."""
    return next((getattr(key, n) for n in ("name", "key", "idx") if hasattr(key, n)), key)
