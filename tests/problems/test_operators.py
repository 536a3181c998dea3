"""Operators that are complex without saying so, or only on one side."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import accelplug as ap
from tests.support import assert_close

rng = np.random.default_rng(0)
M, B = rng.standard_normal((40, 6, 2)) @ [1, 1j], rng.standard_normal(40)


def bare(shape, matvec, rmatvec, **more):
    return SimpleNamespace(shape=shape, matvec=matvec, rmatvec=rmatvec, **more)


@pytest.mark.parametrize("x0", [None, np.ones(6), np.ones(6, complex)])
def test_a_complex_operator_without_a_dtype(x0):
    problem = ap.LeastSquares(bare(M.shape, M.__matmul__, M.conj().T.__matmul__), B)
    assert_close(ap.minimize(problem, x0).x, np.linalg.lstsq(M, B)[0], 1e-7)
    H = M.conj().T @ M
    quadratic = ap.Quadratic(bare(H.shape, H.__matmul__, None), B[:6])
    assert_close(ap.minimize(quadratic, x0).x, np.linalg.solve(H, B[:6]), 1e-7)


def test_one_that_runs_only_on_another_backend_is_refused():
    torch = pytest.importorskip("torch")
    T = torch.tensor(M)
    A = bare(M.shape, lambda x: T @ x.to(T.dtype), lambda r: T.mH @ r.to(T.dtype))
    with pytest.raises(TypeError, match="complex dtype"):
        ap.minimize(ap.LeastSquares(A, B), backend="torch")
    assert_close(ap.minimize(ap.LeastSquares(A, torch.tensor(B))).x, np.linalg.lstsq(M, B)[0], 1e-7)


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
def test_an_imaginary_part_that_is_rounding_leaves_x_real():
    H = np.fft.fft(np.r_[3, 1, np.zeros(38)])
    A = bare((40, 40), *(lambda x, h=h: np.fft.ifft(h * np.fft.fft(x)) for h in (H, H.conj())))
    x = ap.minimize(ap.LeastSquares(A, B)).x
    assert x.dtype == float
    assert_close(x, np.fft.ifft(np.fft.fft(B) / H).real, 1e-7)


@pytest.mark.parametrize("make", [bare, LinearOperator])
@pytest.mark.parametrize("declared", [{}, {"dtype": np.dtype(complex)}])
@pytest.mark.parametrize("spread", [0, 2])
def test_a_complex_x_with_real_data(make, declared, spread):
    G, scales = np.random.default_rng(1).standard_normal((40, 16)), np.logspace(0, spread, 9)
    twice = np.r_[1, np.full(7, 2), 1]

    def forward(x):
        return G @ np.fft.irfft(scales * x, norm="ortho")

    def adjoint(r):
        return scales * twice * np.fft.rfft(r @ G, norm="ortho")

    result = ap.minimize(ap.LeastSquares(make((40, 9), forward, adjoint, **declared), B))
    assert result.success
    assert_close(result.x, np.fft.rfft(np.linalg.lstsq(G, B)[0], norm="ortho") / scales, 1e-7)


@pytest.mark.parametrize("engine", ["numpy", "scipy"])
def test_the_inverse_real_fft_of_pylops(engine):
    pylops = pytest.importorskip("pylops")
    F = pylops.signalprocessing.FFT(40, real=True, engine=engine)
    assert_close(ap.minimize(ap.LeastSquares(F.H, B)).x, F @ B, 1e-7)
    assert_close(ap.minimize(ap.LeastSquares(F.H, B), method="chebyshev").x, F @ B, 1e-7)
    shrunk = (F @ B) * np.maximum(0, 1 - 0.5 / abs(F @ B))
    shuffle = pylops.Restriction(40, order := np.random.default_rng(0).permutation(40))
    problem = ap.LeastSquares(shuffle @ F.H, B[order])
    assert_close(ap.minimize(problem).x, F @ B, 1e-7)
    assert_close(ap.minimize(problem, prox=ap.prox.L1(0.5)).x, shrunk, 1e-7)
    assert_close(ap.minimize(problem, real=True).x, (F @ B).real, 1e-7)
    x = ap.minimize(ap.LeastSquares(shuffle @ F.H, B[order], l2=1, intercept=True)).x
    assert_close(x, np.r_[F @ (B - B.mean()) / 2, B.mean()], 1e-7)


def test_real_and_imaginary_parts_that_are_coupled_badly():
    U, _, V = np.linalg.svd(np.c_[M.real, M.imag], full_matrices=False)
    R = U * np.logspace(0, -3, 12) @ V

    def adjoint(r):
        return r.astype(float, casting="safe") @ (R[:, :6] + 1j * R[:, 6:])

    A = bare((40, 6), lambda x: R @ np.r_[x.real, x.imag], adjoint)
    result = ap.minimize(ap.LeastSquares(A, B))
    assert result.success
    assert_close(np.r_[result.x.real, result.x.imag], np.linalg.lstsq(R, B)[0], 1e-5)
