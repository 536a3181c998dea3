"""Measure the rounding in a gradient, by evaluating it at points a few hundred units apart."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from array_api_compat import device

from accelplug.common.arrays import Array, Host, dtype_of, namespace

_UNITS = 256  # The spacing of the points, in units of the last place: enough to round anew.
LAST_PLACES = 8  # An x that many units from the minimiser is as good as any.
_BEYOND_DOUBT = 1e3  # This many times the first difference is no rounding; that saves 3 gradients.
_KEPT = 1024  # Random numbers. Seeding a generator costs more than drawing these.


def random_signs(like: Array, seed: int = 0) -> Array:
    """Entries between 0.5 and 1 in size, of either sign, in an array like this real one."""
    shape = tuple(like.shape)
    count = math.prod(shape)
    signed = _first_signs(seed)[:count] if count <= _KEPT else _signs(seed, count)
    host = signed.reshape(shape).astype(dtype_of(like), copy=count <= _KEPT)
    return namespace(like).asarray(host, device=device(like))


def _signs(seed: int, count: int) -> Host:
    values = np.random.default_rng(seed).random(count, dtype=np.float32)
    return np.where(values < 0.5, values - 1, values)


@cache
def _first_signs(seed: int) -> Host:
    return _signs(seed, _KEPT)


def perturbation(eps: float, sizes: Array) -> Array:
    """A move that changes the rounding of every entry of an x with these sizes."""
    return (_UNITS * eps) * sizes * random_signs(sizes)


def is_rounding(
    gradient: Callable[[int], Array],
    g: Array,
    measure: Callable[[Array], Any],
    found: Any,
) -> bool:
    """Whether rounding alone explains `found`, which is one size or several.

    `gradient(k)` is the gradient after k perturbations, `g` that before any, and `measure` gives
    the sizes for a change in the gradient. First differences show the effect of rounding x. Second
    differences leave only the rounding of the evaluation.
    """
    before = gradient(1)
    change = before - g
    first = measure(change)
    if not np.all(found <= _BEYOND_DOUBT * first):
        return False
    squares = 0.0
    for k in (2, 3, 4):
        after = gradient(k)
        squares = squares + np.square(measure(after - before - change) / np.maximum(first, 1e-300))
        before, change = after, after - before
    # Twice the root mean square of those, plus what a few units of x explain.
    return bool(np.all(found <= first * (2 * np.sqrt(squares / 3) + LAST_PLACES / _UNITS)))
