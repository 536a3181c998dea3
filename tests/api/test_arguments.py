import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import accelplug as ap
from accelplug.estimators import Ridge
from tests.support import make_problem, regression

A, B = regression()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"L": 0}, "L must be greater than 0"),
        ({"L": np.nan}, "L must be"),
        ({"L": "1"}, "must be a number"),
        ({"L": 1, "mu": 2}, "exceeds L"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 2.5}, "whole number"),
        ({"x0": np.zeros(5)}, r"needs \(6,\)"),
        ({"x0": [np.nan] * 6}, "x0 contains NaN"),
        ({"method": "nestrov"}, "did you mean 'nesterov'"),
        ({"method": "L-BFGS-B"}, "lbfgs"),
        ({"method": "nesterov", "options": {"momentun": 1}}, "did you mean 'momentum'"),
        ({"method": "gd", "options": {"lr": 1}}, "step_size"),
        ({"method": "heavy-ball", "options": {"momentum": 1}}, "less than 1"),
        ({"options": {"maxiter": 5}}, "max_iter="),
        ({"method": "chebyshev"}, "needs a quadratic"),
        ({"method": "lbfgs", "prox": ap.prox.L1(1)}, "gd or nesterov"),
        ({"prox": ap.prox.L1}, "instance"),
        ({"prox": ap.prox.L1([1, 2])}, r"shape \(2,\)"),
        ({"prox": ap.prox.L2Ball(1), "bounds": (0, 1)}, "0 or infinite"),
        ({"bounds": [(1, 0)] * 6}, "no x is feasible"),
        ({"backend": "cuppy"}, "did you mean 'cupy'"),
        ({"precond": -np.ones(6)}, "positive"),
        ({"precond": np.ones(4)}, r"shape \(4,\)"),
        ({"precond": "jacobi", "prox": ap.prox.L2Ball(1)}, "each coordinate"),
        ({"precond": np.eye(6), "prox": ap.prox.L1(1)}, "diagonal"),
        ({"jac": np.sin}, "its own gradient"),
        ({"callback": 3}, "callback"),
        ({"fun": np.sum, "x0": [1.0]}, r"jac=.*check_gradient"),
        ({"fun": np.sum, "jac": np.sin}, "pass x0"),
        ({"fun": np.sin, "x0": [1.0, 2], "jac": np.cos}, "one number"),
        ({"fun": np.sum, "x0": [1.0, 2], "jac": True}, "pair"),
        ({"fun": A}, "problem object"),
    ],
)
def test_bad_arguments(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ap.minimize(**{"fun": make_problem(ap.Logistic)} | settings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ap.LeastSquares(np.where(A > 2, np.nan, A), B), "A contains NaN"),
        (lambda: ap.LeastSquares(A, B * np.inf), "b contains NaN"),
        (lambda: ap.LeastSquares(A, B[1:]), "40 rows"),
        (lambda: ap.LeastSquares(B, B), "must be a matrix"),
        (lambda: ap.LeastSquares([[1, 2], [3]], [1, 2]), "rectangular"),
        (lambda: ap.LeastSquares([["a"]], [1]), "must hold numbers"),
        (lambda: ap.LeastSquares(np.ma.masked_less(A, 0), B), "masked"),
        (lambda: ap.LeastSquares(A, B, l2=-1), "l2 must be"),
        (lambda: ap.LeastSquares(A, B, sample_weight=B), "at least 0"),
        (lambda: ap.LeastSquares(LinearOperator(A.shape, A.dot), B).L, "rmatvec"),
        (lambda: ap.Quadratic(A, B), "square"),
        (lambda: ap.Logistic(A, np.arange(40) % 3), "use Softmax"),
        (lambda: ap.Logistic(A, np.ones(40)), "two classes"),
        (lambda: ap.Logistic(A, np.where(B > 0, 1, np.nan)), "y contains NaN"),
        (lambda: ap.Logistic(A * 1j, B > 0), "real data"),
        (lambda: ap.Softmax(A, B), "not a set of classes"),
        (lambda: ap.Huber(A, B, delta=0), "delta"),
        (lambda: ap.prox.L1(-1), "at least 0"),
    ],
)
def test_bad_data(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("name", "method"),
    [("Nesterov", "nesterov"), ("heavy_ball", "heavy-ball"), ("CG", "cg"), ("L-BFGS", "lbfgs")],
)
def test_other_spellings_of_a_method(name, method):
    assert ap.minimize(make_problem(ap.Logistic), method=name).method == method


def test_the_rule_of_auto():
    assert ap.minimize(make_problem(ap.LeastSquares)).method == "cg"
    assert ap.minimize(make_problem(ap.Huber)).method == "lbfgs"
    problem = make_problem(ap.LeastSquares)
    assert ap.minimize(problem, prox=ap.prox.L1(1)).method == "nesterov"
    assert ap.minimize(problem, bounds=(0, None)).method == "lbfgs"
    assert ap.minimize(problem, prox=ap.prox.NonNegative(), L=99).method == "lbfgs"
    assert ap.minimize(problem, bounds=(0, None), options={"restart": False}).method == "nesterov"


@pytest.mark.parametrize("form", [np.array, list])
def test_two_arrays_of_two_bounds_are_pairs_with_a_warning(form):
    problem = ap.Quadratic(np.eye(2), [9, 9])
    with pytest.warns(UserWarning, match=r"pair.*\(lower, upper\).*Box") as caught:
        assert ap.minimize(problem, bounds=(form([0, 1]), form([2, 3]))).x.tolist() == [1, 3]
    assert caught[0].filename == __file__
    for plain in ([(0, 1), (2, 3)], ((0, 1), (2, 3)), [[0, 1], [2, 3]], np.arange(4).reshape(2, 2)):
        assert ap.minimize(problem, bounds=plain).x.tolist() == [1, 3]
    with pytest.raises(ValueError, match="Box"):
        ap.minimize(ap.Quadratic(np.eye(3), [9, 9, 9]), bounds=(form([0, 0, 0]), form([1, 1, 1])))


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.bsr_array, sp.coo_array])
@pytest.mark.parametrize("index", [-1, 40, 10**9])
def test_a_sparse_index_out_of_range(xp, form, index):
    M = form(A.astype(xp.dtype))
    (M.col if form is sp.coo_array else M.indices)[1] = index
    with pytest.raises(ValueError, match=f"index {index}, outside"):
        ap.LeastSquares(M, xp(B) if xp.has_sparse else B)


def test_other_ways_in_for_a_broken_sparse_matrix():
    M, square = sp.csr_array(A), sp.eye_array(6, format="csr")
    M.indptr[3], square.indices[2] = 10**9, 10**9
    for attempt in (
        lambda: ap.LeastSquares(M, B),
        lambda: ap.minimize(ap.LeastSquares(A, B), precond=square),
        lambda: Ridge().fit(M, B),
        lambda: Ridge().fit(A, B).predict(square),
    ):
        with pytest.raises(ValueError, match="sparse matrix has"):
            attempt()


@pytest.mark.filterwarnings("ignore:Sparse")
def test_torchs_own_sparse_tensors_are_checked():
    torch = pytest.importorskip("torch")
    for M in (
        torch.sparse_csr_tensor([0, 1, 2], [0, 7], [1.0, 1.0], (2, 2), check_invariants=False),
        torch.sparse_csc_tensor([0, 1, 2], [0, 7], [1.0, 1.0], (2, 2), check_invariants=False),
        torch.sparse_coo_tensor([[0, 1], [0, 7]], [1.0, 1.0], (2, 2), check_invariants=False),
    ):
        with pytest.raises(ValueError, match="index 7"):
            ap.LeastSquares(M, [1, 1])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("M", "wrong"),
    [(A, 1.05 * A.T), (A[:6], A[:6]), (A + 1j, (A + 1j).T), (A, np.where(A.max() == A, 0, A).T)],
    ids=["scaled", "not transposed", "not conjugated", "one entry"],
)
def test_rmatvec_must_be_the_adjoint(dtype, M, wrong):
    def solve(adjoint):
        kind = np.result_type(dtype, np.complex64) if np.iscomplexobj(M) else dtype
        operator = LinearOperator(M.shape, M.dot, adjoint.dot, dtype=kind)
        return ap.minimize(ap.LeastSquares(operator, B[: len(M)]))

    assert solve(M.conj().T).success
    with pytest.raises(ValueError, match="rmatvec is not the adjoint"):
        solve(wrong)
