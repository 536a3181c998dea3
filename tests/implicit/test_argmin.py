"""`argmin` and its derivatives, against closed forms and finite differences."""

from contextlib import contextmanager

import numpy as np
import pytest

import accelplug as ap
from tests.support import assert_close, regression

A, B = regression(30, 5)
Q = np.linalg.qr(A)[0]
V = np.linspace(1, 2, 5)  # Each test differentiates ⟨V, x⟩.


class Torch:
    def __init__(self):
        self.torch = torch = pytest.importorskip("torch")
        self.array = lambda a: torch.tensor(a, dtype=torch.float64)

    def grad(self, f, *args):
        leaves = [self.array(a).requires_grad_() for a in args]
        return self.torch.autograd.grad(self.array(V) @ f(*leaves), leaves)


class Jax:
    def __init__(self, jit):
        self.jax, self.jit = pytest.importorskip("jax"), jit
        self.array = self.jax.numpy.asarray

    def grad(self, f, *args):
        g = self.jax.grad(lambda args: V @ f(*args))
        return (self.jax.jit(g) if self.jit else g)([self.array(a) for a in args])


@contextmanager
def doubles():
    pytest.importorskip("jax")
    with ap.find_backend(pytest.importorskip("jax.numpy").zeros(1)).session("float64"):
        yield


@pytest.fixture
def jax():
    with doubles():
        yield pytest.importorskip("jax")


@pytest.fixture(params=["torch", "jax", "jit"])
def library(request):
    if request.param == "torch":
        yield Torch()
    else:
        with doubles():
            yield Jax(request.param == "jit")


def distance(library, matrix):
    M = library.array(matrix)
    return lambda x, b: ((M @ x - b) ** 2).sum() / 2


def test_ridge_with_a_weight_that_the_function_closes_over(library):
    def solve(l2, b):
        f = distance(library, A)
        return ap.argmin(lambda x, b: f(x, b) + l2 / 2 * x @ x, library.array(0 * V), args=(b,))

    inverse = np.linalg.inv(A.T @ A + 3 * np.eye(5))
    by_l2, by_b = library.grad(solve, 3.0, B)
    assert_close(by_l2, -V @ inverse @ inverse @ A.T @ B, 1e-6)
    assert_close(by_b, V @ inverse @ A.T, 1e-6)


def test_the_lasso_and_the_elastic_net(library):
    def solve(l1, l2, b):
        prox = ap.prox.ElasticNet(l1, l2)
        return ap.argmin(distance(library, Q), library.array(0 * V), args=b, prox=prox)

    z = Q.T @ B
    l1 = np.sort(abs(z))[1:3].mean()
    used = abs(z) > l1
    by_l1, by_l2, by_b = library.grad(solve, l1, 0.5, B)
    assert_close(by_l1, -V @ (used * np.sign(z)) / 1.5, 1e-6)
    assert_close(by_l2, -V @ (used * (z - l1 * np.sign(z))) / 1.5**2, 1e-6)
    assert_close(by_b, Q @ (V * used) / 1.5, 1e-6)


@pytest.mark.parametrize("form", ["box", "pair", "pairs"])
def test_a_box(library, form):
    def solve(lower, upper, b):
        terms = {
            "box": {"prox": ap.prox.Box(lower, upper)},
            "pair": {"bounds": (lower, upper)},
            "pairs": {"bounds": [(lower, upper)] * 5},
        }
        return ap.argmin(distance(library, np.eye(5)), np.zeros(5), args=(b,), **terms[form])

    by_lower, by_upper, by_b = library.grad(solve, -1.0, 1.0, np.array([-2, -0.5, 0, 3, 4]))
    assert_close(by_lower, V[0], 1e-6)
    assert_close(by_upper, V[3] + V[4], 1e-6)
    assert_close(by_b, V * [0, 1, 1, 0, 0], 1e-6)


def logistic(xp):
    def solve(M, l1, upper):
        def f(x):
            return xp.log1p(xp.exp(M @ x)).sum() + ((x - 1) ** 2).sum()

        bounds = [(None, end) for end in upper]
        return ap.argmin(f, 0 * l1, prox=ap.prox.L1(l1), bounds=bounds, tol=1e-12)

    return solve, (A[:6], np.array([9, 0.1, 0.2, 0.1, 0.3]), np.array([9, 0.1, 9, 9, 9]))


def test_gradcheck_with_coordinates_at_zero_at_a_bound_and_free():
    library = Torch()
    solve, args = logistic(library.torch)
    leaves = [library.array(a).requires_grad_() for a in args]
    x = solve(*leaves).tolist()
    assert (x[:2], min(x[2:]) > 0) == ([0, 0.1], True)
    assert library.torch.autograd.gradcheck(solve, leaves, eps=1e-5)


def test_jaxs_check_in_both_modes_and_to_second_order(jax):
    from jax.test_util import check_grads

    solve, args = logistic(jax.numpy)
    check_grads(jax.jit(solve), tuple(map(jax.numpy.asarray, args)), 1, eps=1e-5)
    second = jax.jit(jax.hessian(lambda a: ap.argmin(lambda x: (x**4 / 4 - a * x).sum(), a)))(8.0)
    assert second == pytest.approx(-2 / 9 * 8 ** (-5 / 3), rel=1e-6)


def test_unknowns_in_mixed_units_or_many(library):
    for size, units in ((5, np.geomspace(1e-3, 1e3, 5)), (300, np.linspace(1, 3, 300))):
        M = library.array((np.eye(size) + 0.3 / size) * units)

        def solve(b, M=M, size=size):
            return ap.argmin(lambda x: ((M @ x - b) ** 2).sum(), library.array(np.zeros(size)))[:5]

        [found] = library.grad(solve, np.ones(size))
        assert_close(found, V @ np.linalg.inv(np.asarray(M))[:5], 1e-6)


def test_parameters_in_a_dict_with_a_given_gradient(library):
    def solve(b, l1):
        x = ap.argmin(
            None,
            {"w": library.array(np.zeros((2, 2))), "c": 0.0},
            jac=lambda x: {"w": x["w"] - b[:4].reshape(2, 2), "c": x["c"] - b[4]},
            prox=ap.prox.L1({"w": l1, "c": 0}),
        )
        return (
            library.array(np.eye(5, 4)) @ x["w"].reshape(4) + library.array(np.eye(5)[4]) * x["c"]
        )

    by_b, by_l1 = library.grad(solve, np.array([0.5, 2, -3, 4, 0.1]), 1.0)
    assert_close(by_b, V * [0, 1, 1, 1, 1], 1e-6)
    assert_close(by_l1, -V[1] + V[2] - V[3], 1e-6)


@pytest.mark.parametrize(
    ("method", "traced"),
    [
        ("auto", True),
        ("gd", True),
        ("heavy-ball", True),
        ("linear-coupling", True),
        ("lbfgs", False),
    ],
)
def test_vmap_has_one_loop_for_all_and_a_failure_is_nan(jax, method, traced):
    targets = np.random.default_rng(0).normal(size=(2, 3, 30))
    targets[1, 1, 0] = np.nan
    f = distance(Jax(False), A)
    solve = jax.vmap(jax.vmap(lambda b: ap.argmin(f, np.zeros(5), args=b, method=method)))
    assert ("callback" not in str(jax.make_jaxpr(solve)(targets))) == traced
    np.testing.assert_allclose(jax.jit(solve)(targets), targets @ np.linalg.pinv(A).T, atol=1e-7)


def test_a_method_that_branches_is_mapped_as_a_batch(jax):
    def solve(l1, b):
        options = {"step_size": lambda k: 0.5 if k else 0.1}
        f, prox = distance(Jax(False), Q), ap.prox.ElasticNet(l1, l1)
        return ap.argmin(f, np.zeros(5), args=b, prox=prox, method="gd", options=options)

    l1, z = np.array([0.1, 2, -1])[:, None], Q.T @ B
    expected = np.where(l1 < 0, np.nan, np.sign(z) * np.maximum(abs(z) - l1, 0) / (1 + abs(l1)))
    np.testing.assert_allclose(jax.vmap(solve, (0, None))(l1[:, 0], B), expected, atol=1e-7)


def test_single_precision_under_jit():
    jax = pytest.importorskip("jax")
    M = jax.numpy.asarray(np.c_[A, A[:, 0]], "float32")  # Its columns are dependent.
    solve = jax.jit(lambda b: ap.argmin(lambda x: ((M @ x - b) ** 2).sum(), 0 * M[0]))
    assert_close(M @ solve(B.astype("float32")), Q @ Q.T @ B, 1e-3)


def test_a_solve_that_fails_raises_or_is_nan(library):
    def solve(b):
        return ap.argmin(lambda x: (b * x).sum(), library.array(0 * V))

    if getattr(library, "jit", False):
        assert np.isnan(library.grad(solve, V)[0]).all()
    else:
        with pytest.raises(RuntimeError, match="diverged"):
            library.grad(solve, V)


def test_a_minimiser_that_is_not_unique_has_no_derivative(library):
    def solve(b):
        return ap.argmin(lambda x: (x.sum() - b) ** 2, library.array(0 * V))

    if isinstance(library, Jax):
        assert np.isnan(library.grad(solve, 1.0)[0])
    else:
        with pytest.raises(RuntimeError, match="singular"):
            library.grad(solve, 1.0)


def test_another_prox_is_solved_but_not_differentiated(library):
    def solve(b):
        f = distance(library, np.eye(5))
        return ap.argmin(f, library.array(0 * V), args=b, prox=ap.prox.Simplex())

    plain = library.jax.jit(solve) if getattr(library, "jit", False) else solve
    assert_close(plain(library.array(V)), ap.prox.Simplex()(V), 1e-7)
    with pytest.raises(TypeError, match="not with this prox"):
        library.grad(solve, V)


def test_torch_gives_no_silent_zero_or_second_derivative():
    library = Torch()
    torch, b = library.torch, library.array(V).requires_grad_()
    with pytest.raises(TypeError, match="only torch's operations"):
        ap.argmin(None, 0 * b.detach(), args=b, jac=lambda x, b: (x - b).detach())
    x = ap.argmin(lambda x: ((x - b) ** 2).sum(), 0 * b.detach())
    with pytest.raises(RuntimeError, match="only a first derivative"):
        torch.autograd.grad(x.sum(), b, create_graph=True)
    with torch.no_grad():
        assert not ap.argmin(lambda x: ((x - b) ** 2).sum(), 0 * b).requires_grad


def test_minimize_takes_a_weight_that_requires_grad_as_a_number():
    prox = ap.prox.L1(Torch().array(1.0).requires_grad_())
    with pytest.warns(UserWarning, match="ap.argmin"):
        x = ap.minimize(ap.LeastSquares(np.eye(5), V), prox=prox).x
    assert_close(x, V - 1, 1e-8)


def test_wrong_settings_are_refused_while_tracing(jax):
    for settings in ({"method": "newton"}, {"tol": -1}, {"method": "cg", "bounds": (0, 1)}):
        with pytest.raises(ValueError, match=r"Unknown method|tol must|no proximal form"):
            jax.jit(lambda b, s=settings: ap.argmin(lambda x: (x - b) ** 2, b, **s))(1.0)


def test_on_numpy_it_is_the_x_of_minimize():
    settings = {"jac": lambda x: x - V, "bounds": (0, 1.5)}
    assert_close(ap.argmin(None, 0 * V, **settings), V.clip(0, 1.5), 1e-8)
    with pytest.raises(RuntimeError, match="max_iter"):
        ap.argmin(None, 0 * V, **settings, max_iter=0)


def make_custom_prox(weight):
    class Ridge(ap.prox.Prox):
        def prox(self, v, step):
            return v / (1 + step * weight)

        def value(self, x):
            return weight * (x * x).sum() / 2

    return Ridge()


def make_ball_projection(radius):
    def project(v, step):
        norm = (v * v).sum() ** 0.5
        return v if norm <= 1.001 * radius else v * radius / norm

    return project


def make_scaling(factor):
    return ap.Operator(lambda x: factor * x, lambda y: factor * y, (5,), (5,))


PARAMETRISED_PROXES = {
    "ball": lambda w, _: ap.prox.L2Ball(w),
    "simplex": lambda w, _: ap.prox.Simplex(w),
    "total variation": lambda w, _: ap.prox.TotalVariation(w),
    "groups": lambda w, _: ap.prox.GroupL1(w, 5),
    "function": lambda w, _: lambda v, step: v / (1 + step * w),
    "projection": lambda w, _: make_ball_projection(w),
    "class": lambda w, _: make_custom_prox(w),
    "list": lambda w, _: [ap.prox.L1(w)],
    "nested list": lambda w, _: [ap.prox.L1(0.1), (ap.prox.L2Ball(w),)],
    "class in a list": lambda w, _: [make_custom_prox(w), ap.prox.NonNegative()],
    "h": lambda w, _: ap.prox.L1(w).of(np.eye(5)[:2]),
    "class as h": lambda w, _: make_custom_prox(w).of(ap.Differences()),
    "K": lambda w, array: ap.prox.L1().of(w * array(np.eye(5))),
    "b": lambda w, array: ap.prox.L1().of(None, w * array(V)),
    "operator": lambda w, _: ap.prox.L1().of(make_scaling(w)),
}


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("library", ["torch", "jax"], indirect=True)
@pytest.mark.parametrize("name", PARAMETRISED_PROXES)
def test_a_parameter_of_another_prox_is_never_a_silent_constant(library, name):
    def solve(w):
        prox, c = PARAMETRISED_PROXES[name](w, library.array), library.array(V)
        return w + ap.argmin(lambda x: ((x - c) ** 2).sum(), 0 * c, prox=prox)

    with pytest.raises(TypeError, match=r"not with this prox|cannot be differentiated"):
        library.grad(solve, 0.1)


def test_a_tracked_weight_in_a_list_is_a_constant_under_no_grad():
    torch = Torch().torch
    w, c = torch.tensor(0.1, dtype=torch.float64, requires_grad=True), torch.tensor(V)
    with torch.no_grad():
        x = ap.argmin(lambda x: ((x - c) ** 2).sum() / 2, 0 * c, prox=[ap.prox.L1(w)])
    assert_close(x, V - 0.1, 1e-7)


@pytest.mark.parametrize("library", ["torch", "jax"], indirect=True)
def test_constant_user_code_in_a_term_is_solved(library):
    c, prox = library.array(V), make_custom_prox(0.25).of(make_scaling(2.0))
    x = ap.argmin(lambda x: ((x - c) ** 2).sum() / 2, 0 * c, prox=prox)
    assert_close(x, V / 2, 1e-4)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")  # make_dual calls it inside torch.
def test_forward_mode_in_torch_is_refused():
    c, forward = Torch().array(V), pytest.importorskip("torch.autograd.forward_ad")
    with forward.dual_level(), pytest.raises(TypeError, match="forward mode"):
        ap.argmin(lambda x, c: ((x - c) ** 2).sum(), 0 * c, args=forward.make_dual(c, c))


def test_an_infimum_that_is_not_attained_gives_nan(jax):
    solve = jax.jit(lambda x0: ap.argmin(lambda x: jax.numpy.exp(x).sum(), x0))
    assert np.isnan(solve(np.zeros(2))).all()


def test_the_curvature_may_be_infinite_at_a_bound(jax):
    def solve(c):
        return ap.argmin(lambda x: (x**1.5 - c * x).sum(), 0 * c + 1, bounds=(0, None))

    assert_close(jax.jit(solve)(np.array([3, -2, 0.3])), [4, 0, 0.04], 1e-7)


def test_the_derivative_of_many_unknowns_does_not_depend_on_their_units():
    library = Torch()
    weights, c = library.array(np.geomspace(1e-6, 1e6, 300)), library.array(np.ones(300))
    x = ap.argmin(lambda x: (weights * (x - c) ** 2).sum(), c.requires_grad_().detach())
    assert_close(library.torch.autograd.grad(x.sum(), c)[0], np.ones(300), 1e-8)
