from functools import partial

import numpy as np
import pytest
from array_api_compat import array_namespace

import accelplug as ap
from accelplug.backends.numpy import kernel_cache
from accelplug.backends.numpy.compiler import NumbaCompiler
from accelplug.common.arrays import join, split
from accelplug.fusion.fused import running
from accelplug.fusion.graph import NotFusable
from tests.support import assert_close

X, Y = np.linspace(-3, 3, 701), np.linspace(0.1, 2, 701)


@ap.fused
def everything(x, y, a):
    xp = array_namespace(x)
    curved = xp.exp(x) - xp.log(y) * xp.log1p(y) + xp.expm1(x) / xp.sqrt(y) + xp.tanh(-x) + y**1.5
    kinked = xp.maximum(x, y) * xp.minimum(x, y) + xp.sign(x) * xp.copysign(y, x)
    chosen = xp.where(((x > 0) & ~(y >= 1)) | (x == y), abs(x) ** 2, a * xp.ones_like(x))
    return curved, kinked / (1 + a * a), chosen, xp.sum(x * y) / xp.sum(y) + a


@ap.fused
def scale(a, x):
    return a * x


@ap.fused
def twice(function, x):
    return function(function(x))


@pytest.mark.parametrize("single", [False, True])
def test_kernels_equal_the_function_as_written(xp, single):
    dtype = "float32" if single else xp.dtype
    x, y = xp(X, dtype), xp(Y, dtype)
    with xp.backend.session(dtype), xp.backend.fusing(dtype, 701, 0):
        results = everything(x, y, a=np.float64(0.3))
    for result, expected in zip(results, everything(X, Y, 0.3), strict=True):
        assert result.dtype == x.dtype
        assert_close(result, expected, 1e-6 if dtype == "float32" else 1e-14)


@ap.fused
def with_an_intercept(x, mean, y):
    xp, (w, b) = array_namespace(x), split(2 * x)
    moved = join(w - mean * b, b + xp.sum(mean * w, axis=0)) * y
    return moved, moved, w * mean, xp.sum(moved + x), xp.sum(mean * mean)


@ap.fused
def by_rows(z, y):
    xp = array_namespace(z)
    z = z - xp.max(z, axis=1, keepdims=True)
    total = xp.sum(xp.exp(z), axis=1, keepdims=True)
    return xp.exp(z) / total, xp.sum(y * (xp.log(total) - z))


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (with_an_intercept, [(701,), (700,), (701,)]),
        (with_an_intercept, [(2,), (1,), (2,)]),
        (with_an_intercept, [(8, 3), (7, 3), (8, 3)]),
        (with_an_intercept, [(8,), (1,), (8,)]),
        (by_rows, [(701, 3)] * 2),
        (by_rows, [(2, 40)] * 2),
        (by_rows, [(5, 4, 3)] * 2),
    ],
)
def test_an_intercept_and_reductions_over_rows(xp, function, shapes):
    rng = np.random.default_rng(0)
    arrays = [rng.random(shape) for shape in shapes]
    with xp.backend.session(xp.dtype), xp.backend.fusing(xp.dtype, 701, 0):
        results = function(*map(xp, arrays))
    for result, expected in zip(results, function(*arrays), strict=True):
        assert tuple(result.shape) == expected.shape
        assert_close(result, expected, xp.close / 10)


@pytest.mark.parametrize(
    ("function", "shapes"),
    [(with_an_intercept, [300_001, 300_000, 300_001]), (by_rows, [(100_001, 3)] * 2)],
)
def test_each_is_one_kernel_that_threads_share(function, shapes):
    arrays, compiler = [np.resize(Y, shape) for shape in shapes], NumbaCompiler(1)
    results = compiler.launch(*compiler.graph(function, arrays))
    for result, expected in zip(results, function(*arrays), strict=True):
        assert_close(result, expected, 1e-12)


def as_a_kernel(function, *args, compiler=None):
    """It raises where a solve would fall back on running the function as written."""
    compiler = compiler or NumbaCompiler(1)
    return compiler.launch(*compiler.graph(function, args))


# Each that the manual lists, of x and the positive y.
OPERATIONS = {
    **{name: lambda f, x, y: f(x) for name in ("sign", "abs", "square", "exp", "expm1", "tanh")},
    **{name: lambda f, x, y: f(y) for name in ("sqrt", "log", "log1p")},
    **{name: lambda f, x, y: f(y, x) for name in ("minimum", "maximum", "copysign", "pow")},
    **{name: lambda f, x, y: x + f(x) for name in ("zeros_like", "ones_like")},
    **{
        name: lambda f, x, y: array_namespace(x).where(f(x), x, y) for name in ("isnan", "isfinite")
    },
    "where": lambda f, x, y: f(((x > 0) & ~(y >= 1)) | (x == y), x, y),
    "clip": lambda f, x, y: f(x, -1.0, y),
    "sum": lambda f, x, y: f(y),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_becomes_a_kernel(xp, name):
    def function(x, y):
        return OPERATIONS[name](getattr(array_namespace(x), name), x, y)

    compiler = xp.backend.compiler(xp.dtype, 701, 0) if xp.name == "cupy" else None
    x, y = (xp(X), xp(Y)) if compiler else (X, Y)
    assert_close(as_a_kernel(function, x, y, compiler=compiler), function(X, Y), 1e-14)


def test_threads_split_a_large_array_and_its_sums():
    x, y = np.resize(X, 300_001), np.resize(Y, 300_001)
    results = as_a_kernel(everything, x, y, 0.3)
    for result, expected in zip(results, everything(x, y, 0.3), strict=True):
        assert_close(result, expected, 1e-12)


def test_functions_compose_and_scalars_never_recompile():
    with running(NumbaCompiler(1)):
        twice(partial(scale, 1.0), X)
        loaded = kernel_cache.load_kernel.cache_info()
        assert_close(twice(partial(scale, 3), X), 9 * X)
        assert kernel_cache.load_kernel.cache_info() == loaded
    assert len(NumbaCompiler(1).graph(twice, (partial(scale, 2.0), X))[0].find("multiply")) == 2


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x, a: x if a > 0 else -x, "branches"),
        (lambda x, a: x / array_namespace(x).sum(x * x), "second pass"),
        (lambda x, a: array_namespace(x).cumulative_sum(x), "cumulative_sum"),
        (lambda x, a: x * Y, "not an argument"),
        (lambda x, a: x[1:] - x[:-1], "indexes"),
        (lambda x, a: x[:-1, ...][:-1, ...], "different lengths"),
        (lambda x, a: x - array_namespace(x).max(x), "xp.max"),
    ],
)
def test_what_cannot_fuse_still_runs(function, reason):
    with pytest.raises(NotFusable, match=reason):
        NumbaCompiler(1).graph(function, (X, 1.0))
    with running(NumbaCompiler(1)):
        assert_close(ap.fused(function)(X, 1.0), function(X, 1.0))


def test_broadcasting_and_strides_are_respected():
    matrix = np.asfortranarray(X[:700].reshape(7, 100))
    with running(NumbaCompiler(1)):
        assert_close(scale(Y[:100], matrix), Y[:100] * matrix)
        assert_close(scale(matrix[::-1], matrix), matrix[::-1] * matrix)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_vectorised_functions_are_accurate_everywhere(name):
    wide = np.geomspace(1e-320, 1e308, 20_000)
    x = np.r_[
        wide,
        -wide,
        np.linspace(-760, 720, 20_000),
        np.linspace(-1, 2, 20_000),
        np.inf,
        -np.inf,
        np.nan,
    ]
    with np.errstate(all="ignore"):
        actual, expected = (
            as_a_kernel(lambda x: getattr(array_namespace(x), name)(x), x),
            getattr(np, name)(x),
        )
    np.testing.assert_allclose(actual, expected, rtol=7e-16, atol=1e-323)
