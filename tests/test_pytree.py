"""The one walker behind x0's structure, method states and traced variables."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest

from accelplug.common import pytree


class Pair(NamedTuple):
    first: Any
    second: Any


@dataclass(frozen=True)
class Record:
    value: Any
    on_host: bool = False


def test_round_trip_keeps_types_and_insertion_order():
    tree = {"z": Pair(1, [2.0, None]), 7: OrderedDict(b=Record("text"), a=())}
    leaves, treedef = pytree.flatten_tree(tree)
    assert leaves == [1, 2.0, None, "text", False]
    assert repr(pytree.tree_unflatten(treedef, leaves)) == repr(tree)


def test_treedefs_ignore_leaves_but_not_key_order_or_container_types():
    def get_treedef(tree):
        return pytree.flatten_tree(tree)[1]

    assert get_treedef({"a": 1, "b": 2}) == get_treedef({"a": 3.0, "b": np.ones(2)})
    assert get_treedef({"a": 1, "b": 2}) != get_treedef({"b": 1, "a": 2})
    assert get_treedef(Pair(1, 2)) != get_treedef((1, 2))


def test_map_arrays_keeps_aliases_and_skips_host_records():
    x = np.ones(2)
    mapped = pytree.map_arrays([x, Record(x), Record(x, on_host=True), 3.0], np.negative)
    assert mapped[0].tolist() == [-1, -1]
    assert mapped[1].value is mapped[0]
    assert mapped[2].value is x
    assert mapped[3] == 3


def test_map_array_pairs_matches_by_key_and_refuses_other_keys():
    x = np.ones(1)
    mapped = pytree.map_array_pairs({"a": x, "b": x}, {"b": 2 * x, "a": 3 * x}, np.add)
    assert (mapped["a"].item(), mapped["b"].item()) == (4, 3)
    with pytest.raises(ValueError, match=r"keys \[0, 1\]"):
        pytree.map_array_pairs([x, x], [x], np.add)
