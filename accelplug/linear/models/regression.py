"""Linear regression."""

from typing import Any

from accelplug.linear import losses
from accelplug.linear.models.linear_model import LinearModel


class LeastSquares(LinearModel):
    """f(x) = ½‖Ax − b‖² + (l2/2)‖x‖².

    Args:
        A: Dense, sparse, or an operator with `shape`, `matvec` and `rmatvec`. May be complex.
        b: A vector, an image with one pixel for each row of A, or a matrix with one
            right-hand side in each column.
        l2: The ridge weight; 1 matches scikit-learn's `Ridge(alpha=1)`.
        intercept: Add a last entry to x, which is added to Ax and never penalised.
        sample_weight: A factor for each row's loss.
    """

    _TARGET = "b"

    def __init__(
        self, A: Any, b: Any, l2: float = 0, intercept: bool = False, *, sample_weight: Any = None
    ) -> None:
        super().__init__(A, b, losses.LeastSquares(), l2, intercept, sample_weight=sample_weight)


class Huber(LinearModel):
    """f(x) = Σ h(a_iᵀx − b_i) + (l2/2)‖x‖², where h(r) = r²/2 up to |r| = delta, then linear.

    The other arguments are those of `LeastSquares`.
    """

    _TARGET = "b"

    def __init__(
        self,
        A: Any,
        b: Any,
        delta: float = 1.0,
        l2: float = 0,
        intercept: bool = False,
        *,
        sample_weight: Any = None,
    ) -> None:
        loss = losses.Huber(delta)
        self.delta = loss.delta
        super().__init__(A, b, loss, l2, intercept, sample_weight=sample_weight)
