"""Accelerated first-order optimisation for any array library."""

from importlib import import_module
from typing import TYPE_CHECKING

from accelplug import moved, prox, theory
from accelplug.api.gradient_check import check_gradient
from accelplug.api.guarantees import guarantees
from accelplug.api.minimize import minimize
from accelplug.api.scipy_method import scipy_method
from accelplug.batch.minimize import minimize_batch
from accelplug.comparison.compare import compare
from accelplug.comparison.report import Comparison
from accelplug.contracts.backend import Backend
from accelplug.contracts.guarantee import Guarantee, Setting
from accelplug.contracts.loss import Loss
from accelplug.contracts.matrix import Matrix
from accelplug.contracts.method import Method
from accelplug.contracts.oracle import Oracle
from accelplug.contracts.result import Result, Status
from accelplug.contracts.row_loss import RowLoss
from accelplug.fusion.fused import fused
from accelplug.implicit.argmin import argmin
from accelplug.problems.linear_operator import Operator
from accelplug.problems.quadratic import Quadratic
from accelplug.prox.differences import Differences
from accelplug.registry.hooks import hookimpl
from accelplug.registry.plugins import list_backends, list_losses, list_methods, register
from accelplug.registry.selection import find_backend

if TYPE_CHECKING:
    from accelplug import losses
    from accelplug.linear import (
        Huber,
        LeastSquares,
        LinearBatch,
        LinearModel,
        Logistic,
        Softmax,
        path,
    )
else:

    def __getattr__(name):
        """The linear models are imported at first use. Nothing else needs them."""
        if name == "losses":
            return import_module("accelplug.losses")
        if name not in __all__:
            raise AttributeError(f"module 'accelplug' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module("accelplug.linear"), name))

    def __dir__():
        return sorted({*globals(), *__all__})


moved.install()

__version__ = "0.2.0"

__all__ = [
    "Backend",
    "Comparison",
    "Differences",
    "Guarantee",
    "Huber",
    "LeastSquares",
    "LinearBatch",
    "LinearModel",
    "Logistic",
    "Loss",
    "Matrix",
    "Method",
    "Operator",
    "Oracle",
    "Quadratic",
    "Result",
    "RowLoss",
    "Setting",
    "Softmax",
    "Status",
    "argmin",
    "check_gradient",
    "compare",
    "find_backend",
    "fused",
    "guarantees",
    "hookimpl",
    "list_backends",
    "list_losses",
    "list_methods",
    "losses",
    "minimize",
    "minimize_batch",
    "path",
    "prox",
    "register",
    "scipy_method",
    "theory",
]
