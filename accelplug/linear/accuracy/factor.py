"""Factor a small Hessian on the host, as accurately as a QR factorisation of the data would.

A Gram matrix squares the condition number, so its small eigenvalues are mostly rounding. But a
product Aᴴ(Av) is accurate relative to ‖Av‖. So the doubtful directions are measured again by
products, until each is resolved or is seen to be flat.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import Host, is_double

_REFINEMENTS = 5  # Each resolves several more digits, so these cover double precision.
_MARGIN = 16  # A curvature counts once it is this many times its own rounding.
_GRAM_MARGIN = 1e3  # Likewise in the Gram matrix, where double precision can afford more.
_DOUBLE_NOISE = 1e-10  # Less rounding than this means double precision.
_POWER_STEPS = 3  # A condition number is wanted only to a factor of about two.
# Rounding reaches x magnified by the square of the condition number. Past these limits on that
# product, which are condition numbers of 2.6e7 and 300, the accuracy that it allows may be none.
_DOUBLE_LIMIT, _SINGLE_LIMIT = 0.15, 0.01


class Factor(NamedTuple):
    """H⁺ = root · rootᴴ.

    Attributes:
        flat: An orthonormal basis of the directions without curvature.
        condition: The condition number of A without those: the square root of that of H.
        noise: The relative rounding of a product along the softest direction.
    """

    root: Host
    flat: Host
    condition: float
    noise: float

    def solve(self, g: Host) -> Host:
        """H⁺g, with a curvature of 1 in the flat directions."""
        return self.root @ (_adjoint(self.root) @ g) + self.flat_part(g)

    def is_fragile(self, eps: float) -> bool:
        """Whether rounding may leave no accuracy at all in the solution."""
        return self.noise * self.condition**2 > (_DOUBLE_LIMIT if is_double(eps) else _SINGLE_LIMIT)

    def flat_part(self, v: Host) -> Host:
        return self.flat @ (_adjoint(self.flat) @ v)


def factorise(H: Host, noise: Host, times: Callable[[Host], Host], rows: int, rank: int) -> Factor:
    """Factor a Hermitian H that is positive semidefinite and of at most this rank.

    `noise` is the relative rounding of each column of the data, which has this many rows. `times`
    multiplies a block of vectors by H, without its Gram matrix.
    """
    n, top = len(H), float(np.max(H.diagonal().real, initial=0))
    if not top > 0:
        return Factor(np.zeros((n, 0)), np.eye(n), 1.0, 0.0)
    common = float(noise.min()) * (math.sqrt(n) + math.sqrt(rows) / 8)  # That of the sums.
    safety = _GRAM_MARGIN if common < _DOUBLE_NOISE else _MARGIN

    def rounding(V: Host) -> Host:
        return common + np.sqrt(noise**2 @ abs(V) ** 2)

    root, doubtful = _by_cholesky(H, safety * top * (common + noise.max())), np.zeros((n, 0))
    if root is None:
        values, V = np.linalg.eigh(H)
        sure = values > np.minimum(safety * rounding(V), 0.5) * top + common * values[-1]
        root, doubtful = V[:, sure] / np.sqrt(values[sure]), V[:, ~sure]
    for _ in range(_REFINEMENTS):
        if not doubtful.size or root.shape[1] >= rank:
            break
        products = times(doubtful)
        shared, own = _adjoint(root) @ products, _adjoint(doubtful) @ products
        sizes = np.sqrt(abs(own.diagonal()))
        if np.all(sizes <= _MARGIN * rounding(doubtful) * math.sqrt(top)):
            break
        values, Q = np.linalg.eigh((own + _adjoint(own)) / 2 - _adjoint(shared) @ shared)
        V = (doubtful - root @ shared) @ Q
        level = _MARGIN * rounding(V) * math.sqrt(top)
        leak = np.sum(abs(shared @ Q) ** 2, axis=0)
        sure = values > level * np.maximum(sizes.max(), level) + leak / 4
        root, doubtful = np.hstack([root, V[:, sure] / np.sqrt(values[sure])]), V[:, ~sure]
    flat = np.linalg.qr(doubtful)[0] if doubtful.size else doubtful
    root = root - flat @ (_adjoint(flat) @ root)
    inverse, softest = _largest_singular(root)
    condition = inverse * math.sqrt(_largest_singular(H)[0])
    return Factor(root, flat, condition, float(np.linalg.norm(noise * softest)))


def _adjoint(M: Host) -> Host:
    return M.conj().T if np.iscomplexobj(M) else M.T


def _by_cholesky(H: Host, least: float) -> Host | None:
    """The root, if no eigenvalue is below `least`. This is several times as fast as `eigh`."""
    try:
        root = _adjoint(np.linalg.inv(np.linalg.cholesky(H)))
    except np.linalg.LinAlgError:
        return None
    return root if _largest_singular(root)[0] < 1 / math.sqrt(least) else None


def _largest_singular(M: Host) -> tuple[float, Host]:
    """An estimate of ‖M‖, and its left singular vector, by powers from the largest column."""
    if not M.size:
        return 0.0, np.zeros(len(M))
    u, size = M[:, np.argmax(np.sum(abs(M) ** 2, axis=0))], 0.0
    for _ in range(_POWER_STEPS):
        v = _adjoint(M) @ (u / np.linalg.norm(u))
        u, size = M @ v, float(np.linalg.norm(v))
    return size, u / np.linalg.norm(u)
