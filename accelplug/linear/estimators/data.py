"""Check an estimator's data where it is: on the host by scikit-learn, or on its device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from accelplug.common.arrays import Array, dtype_of, is_float16_memory_map
from accelplug.common.sparse import check_structure, is_scipy_sparse
from accelplug.contracts.backend import Backend
from accelplug.registry.selection import backend_of, open_backend, portable, same_place, to_numpy

_ON_HOST: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


class Data(NamedTuple):
    """X, and y if there is one. y is a NumPy array unless both came on one device."""

    backend: Backend
    dtype: str
    X: Any
    y: Any

    def beside(self, values: Any, dtype: str | None = None) -> Array:
        """Numbers from anywhere, on X's backend and in its precision."""
        return self.backend.asarray(portable(values, self.backend), dtype or self.dtype)

    def mass(self, weights: Array | None) -> float:
        """The total weight of the rows."""
        return float(self.X.shape[0] if weights is None else self.backend.xp.sum(weights))

    def weights(self, sample_weight: Any) -> Array | None:
        if sample_weight is None:
            return None
        m = self.X.shape[0]
        weights = np.full(m, sample_weight) if np.isscalar(sample_weight) else sample_weight
        if not device_of(weights):
            weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if tuple(weights.shape) != (m,):
            raise ValueError(
                f"sample_weight has shape {tuple(weights.shape)}; give one for each of {m} rows."
            )
        return self.beside(weights)


def device_of(data: Any) -> Backend | None:
    """The backend of an array that must not pass through NumPy."""
    backend = backend_of(data)
    return backend if backend and backend.name != "numpy" and not backend.distributed else None


def is_read_in_place(X: Any) -> bool:
    """Return True if scikit-learn's validation would transfer, gather or copy all of X."""
    backend = backend_of(X)
    return bool(backend and backend.name != "numpy") or is_float16_memory_map(X)


@contextmanager
def checked(estimator: Any, X: Any, *y: Any, **settings: Any) -> Iterator[Data]:
    """The data, in its backend's session. `settings` are those of `validate_data`."""
    if not (is_read_in_place(X) and (backend := backend_of(X))):
        if is_scipy_sparse(X) and X.ndim == 2:
            check_structure(X)  # scikit-learn may convert it, and trusts its indices.
        y = tuple(to_numpy(target) if device_of(target) else target for target in y)
        ready = bool(y) and _needs_no_conversion(X, *y)
        how = {"skip_check_array": True} if ready else {"ensure_all_finite": not y, **settings}
        found = validate_data(estimator, X, *y, **how, **_ON_HOST)
        X, target = found if y else (found, None)
        try:
            yield Data(open_backend("numpy"), X.dtype.name, X, target)
        except ValueError:  # A fit finds NaN in a pass that it takes anyway. This names it.
            assert_all_finite(X, estimator_name=type(estimator).__name__, input_name="X")
            raise
        return
    if len(X.shape) != 2 or "complex" in dtype_of(X):
        raise ValueError(
            f"X must be a real matrix, but it is {dtype_of(X)} with shape {tuple(X.shape)}."
        )
    validate_data(estimator, X, *y, reset=bool(y), skip_check_array=True)
    dtype = {"float16": "float32", "bfloat16": "float32"}.get(dtype_of(X), dtype_of(X))
    dtype = dtype if dtype.startswith("float") else backend.default_dtype()
    with backend.session(dtype):
        target = _target(y[0], X.shape[0], settings.get("multi_output", False)) if y else None
        if (home := device_of(target)) and not same_place(home, backend):
            target = home.to_host(target)
        yield Data(backend, dtype, backend.store(X, dtype), target)


def _needs_no_conversion(X: Any, y: Any) -> bool:
    """Whether scikit-learn would return both as they are. Its checks cost a few steps."""
    if not (type(X) is type(y) is np.ndarray and X.ndim == 2 and y.shape == X.shape[:1] and X.size):
        return False
    return X.dtype in _ON_HOST["dtype"] and y.dtype.kind in "biuf" and bool(np.isfinite(y).all())


def _target(y: Any, m: int, several: bool) -> Any:
    y = y if device_of(y) else np.asarray(y)
    shape = tuple(y.shape)
    if shape[:1] != (m,) or len(shape) > 2 or not (several or shape[1:] in ((), (1,))):
        raise ValueError(f"y has shape {shape}, but X has {m} rows; give one entry for each.")
    return y if several or y.ndim == 1 else y[:, 0]
