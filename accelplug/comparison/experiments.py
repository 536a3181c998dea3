"""The standard experiments, as pictures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import accelplug.theory as theory
from accelplug.comparison.compare import CORE_METHODS, compare
from accelplug.comparison.plot import draw, new_figure, save_figure


def run_experiments(directory: Path) -> Iterator[Path]:
    """Draw each experiment into the directory, and yield its file."""
    quadratics = [(60, 0, 10, 300), (60, 1, 10, 60), (60, 1, 1000, 500), (1000, 1, 1000, 500)]
    worst = [(theory.worst_function(201), 100), (theory.strongly_convex_worst_function(), 80)]
    pictures = {
        "quadratics": lambda: _curves(
            [(theory.random_quadratic(n, mu, L), k) for n, mu, L, k in quadratics]
        ),
        "logistic": lambda: _curves([(theory.random_logistic(mu=mu), 300) for mu in (0, 1)]),
        "worst-functions": lambda: _curves(worst),
        "polynomials": _polynomials,
        "trajectories": _trajectories,
    }
    directory.mkdir(parents=True, exist_ok=True)
    for name, picture in pictures.items():
        save_figure(picture(), path := directory / f"{name}.png")
        yield path


def _curves(cases: list[tuple[theory.Case, int]]) -> Any:
    figure = new_figure(len(cases))
    for panel, (case, steps) in zip(figure.subfigures(len(cases)), cases, strict=True):
        draw(panel, compare(case, max_iter=steps, tol=1e-7))
    return figure


def _polynomials() -> Any:
    figure, a = new_figure(1), np.linspace(1, 10, 400)
    for axes, k in zip(figure.subplots(1, 3), (2, 4, 8), strict=True):
        for method, colour in (("gd", "C0"), ("heavy-ball", "C1"), ("chebyshev", "C4")):
            axes.plot(a, theory.residual_polynomial(method, k, a, L=10, mu=1), colour, label=method)
        axes.set(title=f"k = {k}", xlabel="eigenvalue a", ylabel="P(a)")
        axes.grid(alpha=0.25)
    figure.axes[0].legend()
    return figure


def _trajectories() -> Any:
    figure, x0 = new_figure(1), np.array([-9.0, 1.0])
    grid = np.meshgrid(np.linspace(-10, 2, 200), np.linspace(-4.2, 4.2, 200))
    for axes, kappa in zip(figure.subplots(1, 2), (1.0, 100.0), strict=True):
        d = np.array([1.0, kappa])
        axes.contour(
            *grid, np.sqrt(grid[0] ** 2 + kappa * grid[1] ** 2), 12, colors="0.85", linewidths=0.8
        )
        for i, method in enumerate(CORE_METHODS):
            path = [x0 * theory.residual_polynomial(method, k, d, L=kappa, mu=1) for k in range(31)]
            axes.plot(
                *np.transpose(path), ".-", linewidth=1.8 - 0.3 * i, markersize=4, label=method
            )
        axes.plot(0, 0, "k*", markersize=10)
        axes.set_title(f"κ = {kappa:g}, 30 steps")
    figure.axes[0].legend()
    return figure
