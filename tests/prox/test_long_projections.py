"""Projections that need a cumulative sum stay accurate in float32 along a long axis."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import accelplug as ap
from accelplug.api.terms import make_prox
from accelplug.registry.selection import to_numpy


def project_by_root_finding(v, total, cap=np.inf):
    """Return clip(v − θ, 0, cap) in float64, for the θ at which it sums to `total`."""
    v = v.astype(float)
    bracket = v.min() - total - 1, v.max()
    threshold = brentq(lambda t: np.clip(v - t, 0, cap).sum() - total, *bracket, xtol=1e-14)
    return np.clip(v - threshold, 0, cap)


@pytest.mark.parametrize("cap", [None, 0.3])
@pytest.mark.parametrize("constraint", [ap.prox.L1Ball, ap.prox.Simplex])
def test_a_long_projection_is_accurate_to_a_few_units_of_round_off(xp, constraint, cap):
    v = np.random.default_rng(0).normal(1, 0.05, 50_001).astype("float32")
    v[::2] = 1.1  # The rounding errors of equal terms do not cancel.
    total, bounds = 0.25 * v.size, cap and (0, cap)
    with xp.backend.session("float32"):
        x = make_prox(constraint(total), bounds, v.shape)(xp(v, "float32"))
    assert abs(to_numpy(x) - project_by_root_finding(v, total, cap or np.inf)).max() < 3e-6


@given(st.integers(1, 20_000), st.floats(1e-3, 1), st.integers(0, 2**32 - 1))
def test_each_line_of_any_length_is_projected_accurately(length, mean, seed):
    v = np.random.default_rng(seed).random((length, 2), "float32").round(1)
    expected = np.transpose([project_by_root_finding(line, mean * length) for line in v.T])
    assert abs(ap.prox.Simplex(mean * length, axis=0)(v) - expected).max() < 3e-6
