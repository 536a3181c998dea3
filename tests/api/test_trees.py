"""x0 as a dict, tuple or list of arrays; and a solve inside a transformation."""

import ast
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from array_api_compat import array_namespace

import accelplug as ap
from tests.support import assert_close, regression

A, B = regression()
X = np.linalg.lstsq(np.c_[A, np.ones(40)], B)[0]


class Layer(NamedTuple):
    w: object
    b: object


FORMS = {
    "dict": (lambda w, b: {"w": w, "b": b}, lambda p: (p["w"], p["b"])),
    "nested": (
        lambda w, b: {"a": [{"w": w}, None], 3: (b, ())},
        lambda p: (p["a"][0]["w"], p[3][0]),
    ),
    "tuple": (lambda w, b: (w, b), tuple),
    "list": (lambda w, b: [w, b], tuple),
    "named": (Layer, lambda p: (p.w, p.b)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_structure_is_kept(xp, form):
    (make, read), M, y, seen = FORMS[form], xp(A), xp(B), []
    lib = array_namespace(M)

    def both(p):
        w, b = read(p)
        r = M @ lib.reshape(w, (6,)) + b - y
        return lib.sum(r * r) / 2, make(lib.reshape(r @ M, (2, 3)), lib.sum(r))

    x0 = make(xp(np.zeros((2, 3))), xp(0.0))
    first = ap.minimize(both, x0, jac=True, max_iter=2, callback=lambda at: seen.append(at.x))
    result = ap.minimize(both, jac=True, resume=first)
    assert result.success
    assert type(result.x) is type(seen[0]) is type(x0)
    w, b = read(result.x)
    assert_close(w, X[:6].reshape(2, 3), xp.close**0.5)
    assert (b.shape, float(b)) == ((), pytest.approx(X[6], rel=10 * xp.close**0.5))


def value(p):
    return np.sum((p["w"] - [1, -2]) ** 2) + (p["b"] - 3) ** 2


def gradient(p):
    return {"b": 2 * (p["b"] - 3), "w": 2 * (p["w"] - [1, -2])}


def test_numbers_bounds_checks_and_comparisons():
    x0 = {"w": [0, 0], "b": 0}
    x = ap.minimize(value, x0, jac=gradient, bounds={"w": (0, [0.5, 1])}).x
    assert (x["w"].tolist(), x["b"]) == ([0.5, 0], pytest.approx(3))
    assert ap.minimize(value, x0, jac=gradient, bounds=(None, 2)).x["b"] == 2
    assert ap.check_gradient(value, x0, jac=gradient) < 1e-6
    assert ap.compare(value, x0, jac=gradient, methods=["gd"]).rows[0].result.success


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"jac": lambda p: {"w": p["w"]}}, r"nothing for x0\['b'\]"),
        ({"jac": lambda p: {"w": p["b"], "b": p["b"]}}, r"shape \(\) for x0\['w'\]"),
        ({"bounds": {"v": (0, 1)}}, r"bounds\['v'\]"),
        ({"bounds": ({"v": 0}, None)}, r"bounds\['v'\]"),
        ({"bounds": {"w": 0}}, r"bounds\['w'\] must be a pair"),
        ({"bounds": ({"w": 1}, {"w": 0})}, "lower bound exceeds"),
        ({"prox": ap.prox.L1({"w": 1})}, r"L1's weight has nothing for x0\['b'\]"),
        ({"prox": ap.prox.L1({"w": 1, "b": 1, "v": 1})}, r"L1's weight\['v'\]"),
        ({"prox": ap.prox.L1({"w": [1, 2, 3], "b": 1})}, r"shape \(2,\) for x0\['w'\]"),
        ({"prox": ap.prox.L1({"w": -1, "b": 1})}, "at least 0"),
        ({"x0": {}}, "empty"),
        ({"x0": {"w": "two"}}, r"x0\['w'\] must hold numbers"),
    ],
)
def test_a_mistake_is_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ap.minimize(value, **{"x0": {"w": [0, 0], "b": 0}, "jac": gradient} | given)


def test_a_list_that_stacks_is_still_one_array():
    result = ap.minimize(None, [np.ones(2), np.ones(2)], jac=lambda x: x - 2)
    assert result.x.shape == (2, 2)


def test_a_torch_module():
    torch = pytest.importorskip("torch")
    module, M, y = torch.nn.Linear(6, 1).double(), torch.tensor(A), torch.tensor(B)

    def loss(parameters):
        return (torch.func.functional_call(module, parameters, M)[:, 0] - y).square().sum()

    module.load_state_dict(ap.minimize(loss, dict(module.named_parameters())).x)
    assert_close(torch.cat([module.weight[0], module.bias]).detach(), X, 1e-7)
    w, b = ap.minimize(lambda p: (M @ p[0][0] + p[1] - y).square().sum(), module.parameters()).x
    assert_close(torch.cat([w[0], b]), X, 1e-7)


def test_a_jax_model_with_leaves_of_one_shape():
    jnp = pytest.importorskip("jax.numpy")
    result = ap.minimize(
        lambda p: jnp.sum((p[0] - 1) ** 2 + (p[1] + p[0]) ** 2), [jnp.zeros(3)] * 2
    )
    assert (result.success, type(result.x)) == (True, list)
    assert_close(result.x[1], -np.ones(3), 1e-3)


@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
@pytest.mark.parametrize("make", [tuple, list, Layer._make])
@pytest.mark.parametrize("shape", [(3,), ()])
def test_arrays_of_one_shape_with_their_gradient(library, make, shape):
    lib = pytest.importorskip(library)
    zero = lib.zeros(shape, dtype=lib.float32)

    def both(p):
        a, b = p
        assert (type(p), type(a), a.dtype) == (type(x0), type(zero), zero.dtype)
        return ((a - 1) ** 2 + (a + b) ** 2).sum() / 2, make([2 * a + b - 1, a + b])

    result = ap.minimize(both, x0 := make([zero, zero]), jac=True)
    assert (result.success, type(result.x)) == (True, type(x0))
    assert {(type(leaf), leaf.dtype) for leaf in result.x} == {(type(zero), zero.dtype)}
    assert_close(np.array([*map(np.asarray, result.x)]).T, np.ones((*shape, 2)) * [1, -1], 1e-3)


@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
@pytest.mark.parametrize(
    ("jac", "answer"),
    [(lambda x: x - 2, 2), (lambda x: 2 * x, 0), (lambda x: np.array(x.tolist()) - 3, 3)],
)
def test_a_function_of_their_stack_still_gets_it(library, jac, answer):
    result = ap.minimize(None, [pytest.importorskip(library).ones(3)] * 2, jac=jac)
    assert result.x == pytest.approx(np.full((2, 3), answer), abs=1e-7)


def test_a_prox_sees_them_stacked():
    jnp = pytest.importorskip("jax.numpy")
    c = jnp.array([[3.0, 4.0], [0.3, 0.4]])
    x0, prox = (jnp.ones(2), jnp.ones(2)), ap.prox.GroupL1(1)
    a, b = ap.minimize(None, x0, jac=lambda p: (p[0] - c[0], p[1] - c[1]), prox=prox).x
    assert [*a.tolist(), *b.tolist()] == pytest.approx([2.4, 3.2, 0, 0], abs=1e-3)


class Normal(NamedTuple):
    mean: float  # An array has attributes with these names too.
    std: float


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("number", [float, np.float64, np.array])
def test_a_namedtuple_of_numbers(nested, number):
    wrap, read = (lambda p: {"a": p}, lambda p: p["a"]) if nested else (lambda p: p,) * 2

    def both(p):
        mean, std = read(p).mean, read(p).std
        assert std >= 0.1  # Not even to find out how to call it.
        square = np.mean((B - mean) ** 2)
        slopes = (mean - B.mean()) / std**2, 1 / std - square / std**3
        return np.log(std) + square / std**2 / 2, wrap(Normal(*slopes))

    x0, bounds = wrap(Normal(number(0), number(-1))), [(None, None), (0.1, None)]
    result = ap.minimize(both, x0, jac=True, bounds=bounds)
    assert (result.success, type(read(result.x))) == (True, Normal)
    assert_close(np.array(read(result.x)), [B.mean(), B.std()], 1e-6)


def test_a_namedtuple_that_serves_as_an_array_is_one_unless_its_bounds_have_fields():
    def jac(x):
        return [x[0] - 5, x[1] - 5]

    assert ap.minimize(None, Normal(0, 1), jac=jac).x.round(6).tolist() == [5, 5]
    assert ap.minimize(None, Normal(0, 1), jac=jac, bounds=(Normal(0, 1), Normal(2, 3))).x == (2, 3)


def test_a_registered_pytree():
    jax = pytest.importorskip("jax")

    @dataclass
    class Model:
        w: object
        b: object
        name: str = "line"

    jax.tree_util.register_dataclass(Model, ["w", "b"], ["name"])
    x0, M, y = Model(jax.numpy.zeros(6), jax.numpy.zeros(())), *map(jax.numpy.asarray, (A, B))

    def loss(p):
        return ((M @ p.w + p.b - y) ** 2).sum()

    for fun, jac in ((loss, None), (jax.value_and_grad(loss), True)):
        x = ap.minimize(fun, x0, jac=jac).x
        assert (type(x), x.name, x.w.dtype) == (Model, "line", np.float32)
        assert_close(np.r_[x.w, x.b], X, 1e-3)
    assert ap.minimize(lambda p: loss(p[0]), [x0]).x[0].b == pytest.approx(X[6], abs=1e-3)
    for term in (
        {"bounds": (Model(0, None), Model(0, None))},
        {"prox": ap.prox.L1({"b": 0, "w": 1e4})},
    ):
        x = ap.minimize(loss, x0, **term).x
        assert (x.w.any(), x.b) == (False, pytest.approx(B.mean(), abs=1e-3))
    assert ap.compare(loss, x0, methods=["nesterov"]).rows[0].result.success


@pytest.mark.parametrize(
    ("term", "w", "b"),
    [
        ({"bounds": ({"b": 0, "w": [0, -1]}, {"w": 0.5, "b": 2})}, [0.5, -1], 2),
        ({"bounds": [{"w": 0}, None]}, [1, 0], 3),
        ({"bounds": (-1, {"b": 1})}, [1, -1], 1),
        ({"prox": ap.prox.Box({"w": 0}, {"b": 1})}, [1, 0], 1),
        ({"prox": ap.prox.L1({"b": 1, "w": [4, 2]})}, [0, -1], 2.5),
        ({"prox": ap.prox.L1({"b": 0, "w": 1}), "bounds": {"w": (0, None)}}, [0.5, 0], 3),
        ({"prox": ap.prox.ElasticNet({"b": 2, "w": 0}, 2)}, [0.5, -1], 1),
    ],
)
@pytest.mark.parametrize("order", ["wb", "bw"])
def test_bounds_and_weights_by_key(term, w, b, order):
    x0 = {key: {"w": [0, 0], "b": 0}[key] for key in order}
    x = ap.minimize(value, x0, jac=gradient, **term).x
    assert [*x["w"], x["b"]] == pytest.approx([*w, b], abs=1e-7)


def test_a_weight_stands_for_all_under_its_key(xp):
    x0 = {"layer": [xp(np.zeros(2)), (xp(np.zeros(1)),)], "b": xp(np.zeros(1))}
    prox = ap.prox.L1({"b": xp(np.ones(1)), "layer": 2})

    def jac(p):
        return {"layer": [p["layer"][0] - 5, (p["layer"][1][0] - 5,)], "b": p["b"] - 5}

    x = ap.minimize(None, x0, jac=jac, prox=prox).x
    found = [float(leaf[0]) for leaf in (x["layer"][0], x["layer"][1][0], x["b"])]
    assert found == pytest.approx([3, 3, 4], rel=1e-3)


def test_a_pair_is_for_each_array_under_its_key():
    x0, bounds = {"layers": [np.ones(2), np.ones(2)]}, {"layers": ([0.5, 0.7], None)}
    x = ap.minimize(None, x0, jac=lambda p: p, bounds=bounds).x
    assert np.array(x["layers"]).tolist() == [[0.5, 0.7]] * 2


def test_weights_and_bounds_by_key_need_keys():
    with pytest.raises(TypeError, match="bounds has a dict, but x is one array"):
        ap.minimize(ap.LeastSquares(A, B), bounds=({"w": 0}, None))
    with pytest.raises(TypeError, match="L1's weight is a dict, but x is one array"):
        ap.minimize(ap.LeastSquares(A, B, intercept=True), prox=ap.prox.L1({"w": 1}))


@pytest.mark.parametrize("listed", [False, True])
def test_a_frozen_layer_is_left_alone(listed):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(6, 3), torch.nn.Linear(3, 1)).double()
    module[0].requires_grad_(False)
    M, y, named = torch.tensor(A), torch.tensor(B), dict(module.named_parameters())
    hidden = module[0](M)

    def by_name(p):
        return dict(zip(named, p, strict=True)) if listed else p

    def loss(p):
        return (torch.func.functional_call(module, by_name(p), M)[:, 0] - y).square().sum()

    first = ap.minimize(loss, module.parameters() if listed else named, max_iter=2)
    module.load_state_dict(by_name(ap.minimize(loss, resume=first).x))
    assert torch.equal(module[0](M), hidden)
    last = np.linalg.lstsq(np.c_[hidden.numpy(), np.ones(40)], B)[0]
    assert_close(torch.cat([module[1].weight[0], module[1].bias]).detach(), last, 1e-6)


def test_a_module_that_is_all_frozen_is_all_unknown():
    module = pytest.importorskip("torch").nn.Linear(1, 1, bias=False).requires_grad_(False)
    result = ap.minimize(lambda p: (p[0] - 2).square().sum(), module.parameters())
    assert float(result.x[0]) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("library", "name"),
    [("jax", "jit"), ("jax", "vmap"), ("jax", "grad"), ("torch", "vmap"), ("torch", "grad")],
)
@pytest.mark.parametrize("traced", ["x0", "data", "closure"])
@pytest.mark.filterwarnings("ignore")
def test_a_solve_inside_a_transformation_says_so(library, name, traced):
    module = pytest.importorskip(library)
    lib = module.numpy if library == "jax" else module
    zeros, eye, b = lib.zeros(3), lib.eye(3), lib.ones((2, 3) if name == "vmap" else 3)
    solve = {
        "x0": lambda b: ap.minimize(lambda x: (x * x).sum(), b).x.sum(),
        "data": lambda b: ap.minimize(ap.LeastSquares(eye, b)).x.sum(),
        "closure": lambda b: ap.minimize(lambda x: ((x - b) ** 2).sum(), zeros).x.sum(),
    }[traced]
    transform = getattr(module if library == "jax" else module.func, name)
    with pytest.raises(TypeError, match=f"cannot run inside .*{name}"):
        transform(solve)(b)


def lowest(x0, bounds):
    """For x0 whose gradient is itself, the feasible point nearest to 0."""
    return ap.minimize(None, x0, jac=lambda p: p, bounds=bounds).x


@pytest.mark.parametrize(
    ("pairs", "w"),
    [
        ([(2, 5), (1, 3)], [2, 1]),
        (((2, 5), (1, 3)), [2, 1]),
        ([(2, 1), (3, 4)], [2, 1]),
        ([(1, 2), (2, 4)], [1, 2]),
        ([(0, 1), (3, 4)], [[0], [3]]),
        (((1, None), (None, -1)), [1, -1]),
        ([(0, 1), (3, 4), (5, None)], [0, 3, 5]),
        ([(2, 3)], [2]),
        ([(1, 9), (2, 9), (3, 9), (4, 9)], [[1, 2], [3, 4]]),
        (([0, 1], [3, 4]), [0, 1]),
    ],
)
def test_a_pair_for_each_entry_under_a_key(pairs, w):
    x = lowest({"w": np.ones(np.shape(w))}, {"w": pairs})
    assert x["w"] == pytest.approx(np.array(w), abs=1e-6)


@pytest.mark.parametrize("pairs", [((1, 2), (3, 4)), [[1, 2], [3, 4]], [(1, 2), (3, 4)]])
@pytest.mark.parametrize(
    ("w", "expected"),
    [
        (np.ones(2), [[1, 3], [1, 2]]),
        ([np.ones(2), np.ones(2)], [[[1, 1], [3, 3]], [[1, 2], [1, 2]]]),
    ],
)
def test_two_ambiguous_pairs_are_refused_with_a_spelling_for_each_reading(pairs, w, expected):
    with pytest.raises(ValueError, match=r"bounds\['w'\] has two pairs") as caught:
        lowest({"w": w}, {"w": pairs})
    spellings = map(ast.literal_eval, re.findall(r"write (.+?)[;.]", str(caught.value)))
    assert [np.array(lowest({"w": w}, {"w": each})["w"]).tolist() for each in spellings] == expected


@pytest.mark.parametrize("count", [1, 2, 3])
def test_bounds_mirror_a_list(count):
    lows = [1, 3, 5][:count]
    layers, pairs = [{"w": np.ones(2)} for _ in lows], [{"w": (low, low + 1)} for low in lows]
    for x in (lowest({"l": layers}, {"l": pairs})["l"], lowest(layers, pairs)):
        assert [layer["w"].tolist() for layer in x] == [[low] * 2 for low in lows]
    x = lowest({"l": [np.ones(3) for _ in lows]}, {"l": [pair["w"] for pair in pairs]})
    assert np.array(x["l"]).tolist() == [[low] * 3 for low in lows]
