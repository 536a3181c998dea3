"""Small problems and helpers that several test modules share."""

import io
import os
import subprocess
import sys
import textwrap
import zipfile
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from array_api_compat import array_namespace

import accelplug as ap
from accelplug.registry.selection import to_numpy

CORE = ["gd", "heavy-ball", "nesterov", "linear-coupling", "chebyshev"]
SOLVERS = [*CORE, "lbfgs", "cg", "auto"]
GENERAL = [name for name in SOLVERS if name != "chebyshev"]


def assert_close(actual, expected, tolerance=1e-10):
    """Relative to the largest entry."""
    expected = np.asarray(to_numpy(expected))
    np.testing.assert_allclose(
        to_numpy(actual), expected, rtol=0, atol=tolerance * abs(expected).max()
    )


def regression(m=40, n=6, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.7)
    return A, A @ rng.standard_normal(n) + 1.5 * rng.standard_normal(m)


def laplacian(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def problem_classes():
    """Every public problem, so that a new one joins the tests by itself."""
    base = ap.Quadratic.__mro__[1]
    return [
        c
        for c in (getattr(ap, n) for n in ap.__all__)
        if isinstance(c, type) and issubclass(c, base) and c is not ap.LinearModel
    ]


def make_problem(cls, convert=lambda data: data, sparse=False, **settings):
    A, b = regression()
    if cls is ap.Quadratic:
        A, b = A.T @ A, A.T @ b
    else:
        b = {ap.Logistic: 1.0 * (b > 0), ap.Softmax: 1.0 * np.digitize(b, [-1, 1])}.get(cls, b)
        settings = {"l2": 1} | settings
    return cls(convert(sp.csr_array(A) if sparse else A), convert(b), **settings)


def iterates(*args, steps, **settings):
    """x_1 … x_steps, as the rows of a NumPy array."""
    seen = []
    ap.minimize(*args, tol=0, max_iter=steps, callback=lambda at: seen.append(at.x), **settings)
    return np.array([to_numpy(x) for x in seen])


def python(code, **env):
    """Run code in a new interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | {name: str(value) for name, value in env.items()},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@dataclass(frozen=True)
class PseudoHuber(ap.RowLoss):
    """A stranger's loss, with nothing that is optional."""

    name = "pseudo-huber"

    def value(self, z, y):
        return array_namespace(z).sqrt(1 + (z - y) ** 2)

    def slope(self, z, y):
        return (z - y) / self.value(z, y)


def saved(save, *args, **kwargs):
    """The bytes that a function such as `np.save` writes."""
    save(buffer := io.BytesIO(), *args, **kwargs)
    return buffer.getvalue()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    """An .xlsx file with these rows on each sheet."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)
