"""A quadratic model in which rounding cannot outweigh a small penalty.

Along a direction in which the columns are dependent, the loss has no slope and no curvature, and
the penalty alone places x. Here the rounding of both is taken out, so the rest can be done in
double precision, whatever that of the data.
"""

from functools import cached_property

import numpy as np

from accelplug.common.arrays import Host
from accelplug.linear.accuracy.factor import Factor, factorise
from accelplug.linear.accuracy.hessian import Hessian


class ExactPenalty:
    """It stands in for a `Hessian`. `root`ᴴ`root` is its `gram`."""

    def __init__(self, hessian: Hessian) -> None:
        self.of_rows, self.ridge = hessian.of_rows, hessian.ridge
        self.root = np.vstack([np.linalg.pinv(self.of_rows.root), np.diag(np.sqrt(self.ridge))])

    @cached_property
    def gram(self) -> Host:
        return self.root.conj().T @ self.root

    def cleaned(self, slope: Host, u: Host) -> Host:
        """Columns of gradients at u, without the loss's part along the flat directions."""
        return slope - self.of_rows.flat_part(slope - self.ridge[:, None] * u)

    def factor(self, free: Host, l2: Host) -> Factor:
        """Only the conditioning of the data still magnifies its rounding."""
        H = self.gram[np.ix_(free, free)] + np.diag(l2[free])
        found = factorise(H, np.full(len(H), np.finfo(float).eps), H.__matmul__, 1, len(H))
        return found._replace(condition=self.of_rows.condition, noise=self.of_rows.noise)
