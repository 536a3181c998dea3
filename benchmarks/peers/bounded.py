"""`lbfgs` with bounds against SciPy's L-BFGS-B: evaluations to the same value, and time."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize, rosen, rosen_der
from scipy.special import expit

import accelplug as ap
from benchmarks.peers.race import OURS, Race, in_turn

GAP = 1e-6  # The share of the whole fall in f that may be left.
INF = np.inf


def by_complex_steps(f):
    def both(x):
        return f(x), np.array([f(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))])

    return both


def squares(A, b):
    def both(x):
        r = A @ x - b
        return r @ r / 2, A.T @ r

    return both


def quadratic(A, b):
    def both(x):
        g = A @ x - b
        return x @ (g - b) / 2, g

    return both


def laplacian(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(line, line).tocsr()


def torsion(side):
    """The elastic-plastic torsion of a square bar."""
    edge = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)) / (side + 1)
    distance = np.minimum.outer(edge, edge).ravel()
    b = np.full(side**2, 5 / (side + 1) ** 2)
    return quadratic(laplacian(side), b), 0 * b, -distance, distance


def projections(side, angles):
    """Parallel beams, each pixel shared between its two nearest detectors."""
    u, v = (c.ravel() for c in np.mgrid[:side, :side] - (side - 1) / 2)
    blocks, pixels = [], np.tile(np.arange(side**2), 2)
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        cell, share = np.divmod(u * np.cos(angle) + v * np.sin(angle) + side, 1)
        entries = np.r_[1 - share, share], (np.r_[cell, cell + 1].astype(int), pixels)
        blocks.append(sp.csr_array(entries, (2 * side, side**2)))
    image = 1.0 * (np.hypot(u, 1.4 * v) < side / 2.5) - 0.6 * (np.hypot(u - 3, v) < side / 6)
    return sp.vstack(blocks).tocsr(), image


def small_problems():
    """Classical functions (Moré, Garbow and Hillstrom 1981; Hock and Schittkowski 1981)."""
    i, t = np.arange(1, 11), np.linspace(0.1, 1, 10)
    decay = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)

    def wood(x):
        a, b, c, d = x
        valleys = 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
        return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10

    def powell(x):
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    def beale(x):
        return np.sum(([1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** i[:3])) ** 2)

    def mccormick(x):
        return np.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1]

    def variable(x):
        return np.sum((x - 1) ** 2) + (i @ (x - 1)) ** 2 + (i @ (x - 1)) ** 4

    def biggs(x):
        return np.sum((x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) - decay) ** 2)

    def logarithms(x):
        return np.sum(np.log(x - 2) ** 2 + np.log(10 - x) ** 2) - np.prod(x) ** 0.2

    table = {
        "Wood*": (wood, [-3, -1, -3, -1], -10, [10, 10, 0.5, 10]),
        "Powell": (powell, [3, -1, 0, 1], [0.1, -5, -5, 0.1], 5),
        "Beale*": (beale, [1, 1], [0.6, 0.6], [10, 100]),
        "McCormick*": (mccormick, [0, 0], [-1.5, -3], [4, 3]),
        "variably dimensioned": (variable, 1 - i / 10, 0, np.where(i % 2, 0.9, 5)),
        "Biggs*": (biggs, [1, 2, 1, 1], 0, [5, 20, 2, 4]),
        "logarithms*": (logarithms, np.full(10, 9), 2.001, 9.999),
        "product*": (lambda x: 2 - np.prod(x) / 120, np.full(5, 1), 0, i[:5]),
    }
    return {name: (by_complex_steps(f), *rest) for name, (f, *rest) in table.items()}


def problems():
    """Each is (function, start, lower, upper). A star marks those that are not convex."""
    rng, found = np.random.default_rng(0), small_problems()

    def valley(x):
        return rosen(x), rosen_der(x)

    found["Rosenbrock, 2*"] = valley, [-1.2, 1], -INF, [0.5, INF]
    found["Rosenbrock, 25*"] = valley, np.full(25, 3), np.resize([1.1, -100], 25), 100
    found["Rosenbrock, 100*"] = valley, np.resize([-1.2, 1], 100), -2, 0.8
    for name, (m, n, spread) in {"tall": (300, 100, 1), "unscaled": (300, 60, 30)}.items():
        A = rng.standard_normal((m, n)) * np.geomspace(1, spread, n)
        found[f"NNLS, {name}"] = squares(A, rng.standard_normal(m)), np.zeros(n), 0, INF
    A = rng.random((200, 400))
    found["NNLS, positive"] = squares(A, A[:, :20].sum(axis=1) + rng.random(200)), 0 * A[0], 0, INF
    A = np.exp(-(np.subtract.outer(np.arange(300), np.arange(300)) ** 2) / 8)
    b = A @ (rng.random(300) < 0.05) + rng.standard_normal(300) / 100
    found["deconvolution"] = squares(A, b), np.zeros(300), 0, INF
    Q = np.linalg.qr(rng.standard_normal((200, 200)))[0]
    for name, values in {"": np.geomspace(1, 1e4, 200), "*": np.linspace(-1, 30, 200)}.items():
        b = values.mean() * rng.standard_normal(200) / 3
        found[f"box quadratic{name}"] = quadratic((Q * values) @ Q.T, b), np.zeros(200), -1, 1
    found["torsion"] = torsion(50)
    floor = np.outer(*[np.sin(np.linspace(0, 9, 50))] * 2).ravel() ** 3
    found["obstacle"] = quadratic(laplacian(50), np.full(2500, -1e-3)), 0 * floor, floor, INF
    for angles in (15, 60):
        A, image = projections(48, angles)
        b = A @ image + rng.standard_normal(A.shape[0]) / 5
        found[f"tomography, {angles} angles"] = squares(A, b), 0 * image, 0, INF
    P, counts = A, rng.poisson(A @ image + 1)
    X = rng.standard_normal((500, 50)).cumsum(axis=1) / 5
    y, V = np.sign(X @ rng.standard_normal(50) + rng.logistic(size=500)), rng.random((30, 20))

    def emission(x):
        z = P @ x + 1
        return z.sum() - counts @ np.log(z), P.T @ (1 - counts / z)

    def logistic(x):
        z = y * (X @ x)
        return np.logaddexp(0, -z).sum(), -X.T @ (y * expit(-z))

    def factors(x):
        W, H = x[:90].reshape(30, 3), x[90:].reshape(3, 20)
        R = W @ H - V
        return np.sum(R * R) / 2, np.r_[(R @ H.T).ravel(), (W.T @ R).ravel()]

    found["emission tomography"] = emission, 0 * image + 0.5, 0, INF
    found["logistic"] = logistic, np.zeros(50), -0.5, 0.5
    found["support vectors"] = quadratic((y * X.T).T @ (y * X.T), 1 + 0 * y), 0 * y, 0, 0.1
    found["matrix factors*"] = factors, rng.random(150), 0, INF
    return found


def with_scipy(fun, x0, bounds, steps=20_000):
    options = {"ftol": 0, "gtol": 1e-12, "maxiter": steps, "maxfun": 10**6}
    return minimize(fun, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def with_ours(fun, x0, bounds, steps=20_000):
    return ap.minimize(fun, x0, jac=True, bounds=bounds, max_iter=steps)


def evaluations(fun, x0, lower, upper):
    """Each side's evaluations to reach the worse of their final values; and our status."""
    x0, seen = np.asarray(x0, float), []
    bounds = Bounds(lower + 0 * x0, upper + 0 * x0)

    def recorded(x):
        value, g = fun(x)
        seen[-1].append(value)
        return value, g

    for solve in (with_scipy, with_ours):
        seen.append([])
        result = solve(recorded, x0, bounds)
    end = max(map(np.nanmin, seen))
    goal = end + GAP * min(seen[0][0] - end, max(abs(end), 1))
    theirs, ours = (1 + int(np.argmax(np.array(values) <= goal)) for values in seen)
    return ours, theirs, result.status


def print_evaluations():
    print("\n| evaluations with bounds | accelplug | SciPy L-BFGS-B | accelplug ÷ SciPy |")
    print("|---|--:|--:|--:|")
    ratios = []
    for name, problem in problems().items():
        ours, theirs, status = evaluations(*problem)
        ratios.append(ours / theirs)
        label = name.replace("*", " (not convex)") + f", {status}" * (status != "converged")
        print(f"| {label} | {ours} | {theirs} | {ratios[-1]:.2f} |", flush=True)
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"| geometric mean | | | {mean:.2f} |")


def race(shrink, rounds):
    """A million unknowns: an image restored under 0 ≤ x ≤ 1, with a smoothness penalty."""
    side = round(1000 / shrink**0.5)
    b = np.random.default_rng(0).standard_normal(side**2) * 10 + 0.5
    fun = quadratic(30 * laplacian(side) + sp.eye_array(side**2), b)
    x0, bounds = 0 * b + 0.5, Bounds(0 * b, 0 * b + 1)
    values = ap.minimize(fun, x0, jac=True, bounds=bounds, history=True).history["fun"]
    goal, theirs = values[-1] + GAP * (values[0] - values[-1]), []

    def record(intermediate_result):
        theirs.append(intermediate_result.fun)
        if theirs[-1] <= goal:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0}
    minimize(fun, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=record)
    steps = {OURS: int(np.argmax(values <= goal)), "SciPy L-BFGS-B": len(theirs)}
    solves = zip(steps.items(), (with_ours, with_scipy), strict=True)
    times = in_turn({name: partial(f, fun, x0, bounds, k) for (name, k), f in solves}, rounds)
    return Race(f"bounded quadratic, n = {side**2:,}", times)
