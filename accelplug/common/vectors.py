"""Products with many vectors that are stored apart. A kernel takes a group of them at once."""

from collections.abc import Iterator, Sequence
from typing import Any

from accelplug.common.arrays import Array, inner
from accelplug.fusion.fused import fused

_GROUP = 10


def inners_by_groups(vectors: Sequence[Array], a: Array, b: Array) -> list[Any]:
    """Re⟨v, a⟩ for each vector v, and then Re⟨v, b⟩ for each."""
    found = [value for group in _groups(vectors) for value in _inners(a, b, *group)]
    return found[::2] + found[1::2]


def combine_by_groups(weights: Sequence[float], vectors: Sequence[Array]) -> Array:
    """Σ weights_i · vectors_i."""
    total = None
    for factors, group in zip(_groups(weights), _groups(vectors), strict=True):
        total = _combine(total, *factors, *group)
    return total


def _groups(items: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """Each size of group is compiled, so the last is split into twos."""
    full = len(items) // _GROUP * _GROUP
    yield from (items[i : i + _GROUP] for i in range(0, full, _GROUP))
    yield from (items[i : i + 2] for i in range(full, len(items), 2))


@fused
def _inners(a: Array, b: Array, *vectors: Array) -> tuple[Any, ...]:
    return tuple(inner(v, other) for v in vectors for other in (a, b))


@fused
def _combine(total: Array, *factors_and_vectors: Any) -> Array:
    count = len(factors_and_vectors) // 2
    for factor, v in zip(factors_and_vectors[:count], factors_and_vectors[count:], strict=True):
        total = factor * v if total is None else total + factor * v
    return total
