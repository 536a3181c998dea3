"""Minimise a small quadratic plus a piecewise term on the host, by an active-set method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import Host
from accelplug.contracts.prox import Pieces
from accelplug.linear.accuracy.factor import Factor

# The work is limited to so many times n³ operations, plus about a second's worth. Each
# solve also costs so many passes over H, and so much for Python.
_MOST_CUBES, _MOST_WORK, _PASSES, _OVERHEAD = 4, 1e9, 10, 2e6
_RELEASED = 8  # Coordinates that are released at once, beyond half as many as are free.
_LENGTHS = 8  # Points that are compared along a step that passes an edge.


class Solution(NamedTuple):
    """The point reached, its free coordinates, and the factor of the Hessian on those."""

    u: Host
    free: Host
    factor: Factor


def minimise_model(
    H: Host,
    factor_of: Callable[[Host], Factor],
    start: Host,
    g: Host,
    pieces: Pieces,
    noise: float,
    eps: float,
) -> Solution:
    """Minimise ⟨g, u − start⟩ + ½⟨u − start, H(u − start)⟩ + l1·|u| within the bounds.

    H and g include the term's l2. `factor_of(mask)` factors part of H, and a slope below
    `noise` may be rounding. The work is limited, so the point may only be better than the start.

    Along a flat direction f has no slope, so there the term alone decides, however small it is.
    `eps` is the relative rounding of H. Such a direction is trusted to half of those digits.
    """
    l1, _, lower, upper = pieces
    u, n = start, len(start)
    work, settled, solution = 0.0, True, None
    while work < _MOST_CUBES * n**3 + _MOST_WORK:
        slope = g + H @ (u - start)
        # The subgradients at u are those between `low` and `high`.
        low = np.where(u <= lower, -np.inf, slope + np.where(u > 0, l1, -l1))
        high = np.where(u >= upper, np.inf, slope + np.where(u < 0, -l1, l1))
        G, smooth = np.clip(0, low, high), low == high
        released = ~smooth & (G != 0) & settled
        if solution and settled and not np.any(released & ~solution.free):
            break
        # Most would be blocked again, one at a time, if they outnumbered the rows.
        released[np.argsort(-abs(G) * released)[_RELEASED + int(smooth.sum()) // 2 :]] = False
        positive = np.where(u == 0, G < 0, u > 0)
        left = np.where((l1 > 0) & positive, np.maximum(lower, 0), lower)
        right = np.where((l1 > 0) & ~positive, np.minimum(upper, 0), upper)
        free = smooth | released
        while True:
            factor, d = factor_of(free), np.zeros(n)
            work += float(free.sum()) ** 3 + _PASSES * n**2 + _OVERHEAD
            downhill = factor.flat_part(G[free])
            sliding = bool(np.linalg.norm(downhill) > noise)
            if not sliding and factor.flat.size:
                of_term = np.where(positive, l1, -l1)[free]
                downhill = factor.flat_part(of_term)
                sliding = bool(np.linalg.norm(downhill) > eps**0.5 * np.linalg.norm(of_term))
            d[free] = -downhill if sliding else -factor.solve(G[free])
            outward = free & np.where(d < 0, u <= left, (d > 0) & (u >= right))
            if not outward.any():
                break
            free = free & ~outward
        if solution and settled and not np.any(released & free):
            break
        u, settled = _advance(H, u, G, d, left, right, sliding)
        solution = Solution(u, free, factor)
    assert solution is not None
    return solution


def _advance(
    H: Host, u: Host, G: Host, d: Host, left: Host, right: Host, sliding: bool
) -> tuple[Host, bool]:
    """The best of a few points along d within the piece, and whether that is the whole step.

    A `sliding` direction has no curvature, so it is followed at least to the first edge.
    """
    edges = np.where(d < 0, left, right)
    reach = np.where(d != 0, (edges - u) / np.where(d != 0, d, 1), np.inf)
    first = float(reach.min())
    if first == np.inf or (first >= 1 and not sliding):
        return np.clip(u + d, left, right), True

    def change(point: Host) -> float:
        return float((point - u) @ (G + H @ (point - u) / 2))

    # Going past the first edge blocks many coordinates at once, where that pays.
    last = float(reach[reach < np.inf].max()) if sliding else 1.0
    lengths = np.geomspace(first, last, _LENGTHS) if first > 0 else [0.0]
    points = (np.where(reach <= t, edges, np.clip(u + t * d, left, right)) for t in lengths)
    return min(points, key=change), False
