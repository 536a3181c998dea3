import numpy as np
import pytest

import accelplug as ap


@pytest.mark.parametrize("method", ["ogm", "triple-momentum", "silver"])
def test_a_long_run_is_compiled(method, monkeypatch):
    problem = ap.Quadratic(np.diag(np.geomspace(1e-6, 1, 9)), np.ones(9))
    settings = {"method": method, "L": 1, "mu": 1e-6, "tol": 1e-14, "max_iter": 6000}
    compiled = ap.minimize(problem, **settings)
    monkeypatch.setenv("ACCELPLUG_KERNELS", "never")
    plain = ap.minimize(problem, **settings)
    assert (compiled.kernels, compiled.nit) == ("numba loop", plain.nit)
    np.testing.assert_allclose(compiled.x, plain.x, rtol=1e-9)
