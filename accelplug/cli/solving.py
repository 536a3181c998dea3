"""The `solve` command. Its docstring is its help."""

import math
import sys
import time
from argparse import Namespace

import numpy as np

import accelplug as ap
from accelplug.cli.arguments import build_run_settings, check_distinct_paths
from accelplug.cli.fitted import compute_fit_metrics, find_largest_coefficients, make_model
from accelplug.cli.loading import LoadedProblem, load_problem
from accelplug.cli.summary import print_json, print_line, print_summary
from accelplug.comparison.report import scalar_fields
from accelplug.files.atomic import check_writable, lock_path
from accelplug.files.model import write_model
from accelplug.files.write import (
    SOLUTION_SUFFIXES,
    check_output,
    write_solution,
)
from accelplug.registry.plugins import make_method
from accelplug.registry.selection import to_numpy


def run_solve(args: Namespace) -> int:
    """Minimise a loss on the data in a file."""
    _check_files(args)
    options = dict(args.option or ())
    if args.method.lower() != "auto":
        make_method(args.method, options)
    settings = build_run_settings(args)
    loaded = load_problem(args)
    if args.model and any(map(np.iscomplexobj, (loaded.dataset.A, loaded.dataset.target))):
        raise ValueError("--model is for real data; keep a complex solution with --output.")
    start_time = time.perf_counter()
    result = ap.minimize(
        loaded.problem,
        method=args.method,
        options=options,
        prox=loaded.prox,
        progress=sys.stderr.isatty() if args.progress is None else args.progress,
        checkpoint=args.checkpoint,
        checkpoint_every=args.checkpoint_every,
        **settings,
    )
    seconds = time.perf_counter() - start_time
    _write_results(args, loaded, result, seconds)
    return 0 if result.success else 1


def _check_files(args: Namespace) -> None:
    """Validate the output paths before the data is read."""
    check_distinct_paths(args.file, args.rhs, args.output, args.checkpoint, args.model)
    if args.output:
        check_output(args.output, SOLUTION_SUFFIXES)
    if args.model and args.loss == "quadratic":
        raise ValueError("--loss quadratic fits no model; keep its solution with --output.")
    if args.model:
        check_writable(args.model)
    if args.checkpoint:
        with lock_path(args.checkpoint):
            pass


def _write_results(
    args: Namespace, loaded: LoadedProblem, result: ap.Result, seconds: float
) -> None:
    # A failed run must not overwrite an earlier solution.
    has_failed, x = result.status in ("diverged", "non_finite"), to_numpy(result.x)
    writers, fit = (
        {"output": lambda: write_solution(args.output, x, *_list_solution_names(loaded))},
        {},
    )
    if not has_failed and args.loss != "quadratic":
        model = make_model(args, loaded, x, result.status)
        writers["model"] = lambda: write_model(args.model, model)
        fit = compute_fit_metrics(model, loaded) | {
            "largest": find_largest_coefficients(model, loaded.dataset.names)
        }
    lines, errors = {}, []
    for name in ("output", "model"):  # Before the summary, whose pipe may be closed.
        if (path := getattr(args, name)) and has_failed:
            lines[name] = f"did not write {path}, as the run failed"
        elif path:
            try:
                writers[name]()
                lines |= {} if args.json else {name: f"wrote {path}"}
            except OSError as error:
                errors.append(f"Cannot write {path}: {error.strerror}.")
    if args.json:
        extra = {"seconds": seconds, "data": loaded.data_summary, "objective": loaded.objective}
        print_json(scalar_fields(result) | extra | fit)
    else:
        print_summary(result, loaded, seconds, fit)
    for name, text in lines.items():
        print_line(name, text, file=sys.stderr if args.json else sys.stdout)
    if errors:
        raise OSError(" ".join(errors))


def _list_solution_names(loaded: LoadedProblem) -> tuple[list[str], list[str]]:
    """Return the names of the rows and of the columns of x."""
    problem = loaded.problem
    intercept = ["intercept"] * getattr(problem, "intercept", False)
    rows = loaded.dataset.names or [f"x{i + 1}" for i in range(problem.shape[0] - len(intercept))]
    if loaded.labels and isinstance(problem, ap.Softmax):
        return rows + intercept, loaded.labels
    numbered_names = [f"value{j + 1}" for j in range(math.prod(problem.shape[1:]))]
    return rows + intercept, numbered_names if len(numbered_names) > 1 else ["value"]
