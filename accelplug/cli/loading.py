"""Build the problem that the arguments describe."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import accelplug as ap
from accelplug.cli.arguments import build_read_options
from accelplug.common.checks import number, unknown
from accelplug.files.dataset import Dataset
from accelplug.files.errors import format_names
from accelplug.files.read import read_dataset, read_target
from accelplug.fusion.methods import attributes
from accelplug.linear.models.labels import check_classes
from accelplug.registry.plugins import find_loss, make_loss

PROBLEM_CLASSES: dict[str, tuple[Any, str]] = {
    "softmax": (ap.Softmax, "Σ cross-entropy(aᵢᵀX, yᵢ)"),
    "quadratic": (ap.Quadratic, "½ xᵀAx − bᵀx"),
}
_FORMULAS = {
    "logistic": "Σ log(1 + exp(−yᵢ aᵢᵀx))",
    "least-squares": "½‖Ax − b‖²",
    "huber": "Σ huber(aᵢᵀx − bᵢ)",
}
CASES: dict[str, Callable[[], ap.theory.Case]] = {
    "quadratic": ap.theory.random_quadratic,
    "logistic": ap.theory.random_logistic,
    "worst": ap.theory.worst_function,
    "strongly-convex-worst": ap.theory.strongly_convex_worst_function,
    "cycle": ap.theory.cycling_function,
}


class LoadedProblem(NamedTuple):
    problem: Any
    prox: ap.prox.L1 | None
    dataset: Dataset
    labels: list[str] | None  # A classifier's labels, as the file spells them.
    data_summary: str
    objective: str


def describe_dataset(dataset: Dataset) -> str:
    A = dataset.A
    stored = f", {A.nnz:,} stored entries" if hasattr(A, "nnz") else ""
    size = f"{A.shape[0]:,} row{'s' * (A.shape[0] != 1)} × {A.shape[1]:,} features{stored}"
    return "; ".join([f"{dataset.format}, {size}", *dataset.notes])


def emit_warnings(dataset: Dataset) -> None:
    for warning in dataset.warnings:
        warnings.warn(warning, stacklevel=1)


def load_problem(args: Namespace) -> LoadedProblem:
    _check_arguments(args)
    loss = _make_row_loss(args)
    is_classifier = loss.takes_labels if loss else args.loss == "softmax"
    options = build_read_options(args, with_target=args.rhs is None, text_labels=is_classifier)
    dataset = read_dataset(args.file, options)
    emit_warnings(dataset)
    A, target, notes = dataset.A, dataset.target, dataset.notes
    if args.rhs == "ones":
        target = np.ones(A.shape[0])
        notes.append("the right-hand side is ones")
    elif args.rhs is not None:
        rhs_dataset = read_target(Path(args.rhs), options, A.shape[0])
        emit_warnings(rhs_dataset)
        target = rhs_dataset.target
        notes.append(
            f"the right-hand side is {args.rhs}"
            + f" ({'; '.join(rhs_dataset.notes)})" * bool(rhs_dataset.notes)
        )

    dataset = replace(dataset, target=target)
    labels = _list_class_labels(dataset, args.loss) if is_classifier else None
    settings = {} if args.loss == "quadratic" else {"l2": args.l2, "intercept": args.intercept}
    if loss:
        problem: Any = ap.LinearModel(A, target, loss, **settings)
        objective = _FORMULAS.get(loss.name, f"Σ {loss.name}(aᵢᵀx, yᵢ)")
    else:
        cls, objective = PROBLEM_CLASSES[args.loss]
        problem = cls(A, target, **settings)
    if labels:
        notes.append(
            f"{labels[1]} is +1 and {labels[0]} is −1" if loss else f"{len(labels)} classes"
        )
    objective += f" + ({args.l2:g}/2)‖x‖²" * bool(args.l2) + f" + {args.l1:g}‖x‖₁" * bool(args.l1)
    for name, value in attributes(loss).items() if loss else ():
        objective += f", {name} = {value:g}" if isinstance(value, int | float) else ""
    objective += ", with an intercept" * args.intercept
    prox = ap.prox.L1(args.l1) if args.l1 else None
    return LoadedProblem(problem, prox, dataset, labels, describe_dataset(dataset), objective)


def _make_row_loss(args: Namespace) -> ap.RowLoss | None:
    options = dict(args.loss_option or ()) | ({} if args.delta is None else {"delta": args.delta})
    if args.loss not in PROBLEM_CLASSES:
        return make_loss(args.loss, options)
    if options:
        raise ValueError(f"--loss {args.loss} has no settings; omit --loss-option.")
    return None


def _list_class_labels(dataset: Dataset, loss: str) -> list[str]:
    classes = np.unique(dataset.target).tolist()
    labels = [
        dataset.spellings.get(c, f"{c:.15g}" if isinstance(c, float) else str(c)) for c in classes
    ]
    if len(labels) == 1:
        raise ValueError(f"The target has only the label {labels[0]!r}; two classes are needed.")
    if loss == "softmax":  # The target may be no more than the file's last column.
        check_classes(len(labels), len(dataset.target))
    elif len(labels) > 2:
        singleton_notes = "".join(
            f"; {note}" for note in dataset.notes if note.startswith("only one row")
        )
        raise ValueError(
            f"--loss {loss} needs two labels, but the target has {len(labels):,}: "
            f"{format_names(labels, 4)}{singleton_notes * (len(labels) < 6)}. Correct them, "
            "choose another --target, or use Softmax with --loss softmax."
        )
    return labels


def _check_arguments(args: Namespace) -> None:
    number("--l1", args.l1)
    number("--l2", args.l2)
    names = [*ap.list_losses(), *PROBLEM_CLASSES]
    if args.loss is None:
        raise ValueError(f"Say what to minimise with --loss: {', '.join(names)}.")
    try:
        args.loss = args.loss if args.loss in PROBLEM_CLASSES else find_loss(args.loss).cls.name
    except ValueError:
        raise ValueError(unknown("loss", args.loss, names)) from None
    if args.loss == "quadratic" and args.rhs is None:
        raise ValueError("--loss quadratic solves Ax = b; give b with --rhs FILE or --rhs ones.")
    if args.loss == "quadratic" and (args.l2 or args.intercept):
        raise ValueError("--l2 and --intercept are for the other losses; omit them.")
    if args.delta is not None and args.loss != "huber":
        raise ValueError("--delta is for --loss huber; omit it.")
    if args.rhs and args.target:
        raise ValueError("--rhs and --target both name the target; give one.")
    if args.rhs not in (None, "ones") and args.drop_missing:
        raise ValueError(
            "--drop-missing would misalign the rows with their --rhs; put both in one file."
        )
