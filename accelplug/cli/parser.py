"""The command line's arguments."""

import argparse
import ast
from pathlib import Path
from typing import Any, NoReturn

from accelplug import __version__
from accelplug.cli import benchmarking, comparing, listings, predicting, solving
from accelplug.cli.loading import CASES
from accelplug.files.read import READERS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"accelplug: error: {message}; see '{self.prog} --help'.\n")


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} should be NAME=VALUE")
    try:
        return name, ast.literal_eval(value.capitalize() if value in ("true", "false") else value)
    except (ValueError, SyntaxError):
        return name, value


_FORMATS = "CSV, .xlsx, Parquet, LIBSVM, Matrix Market, .npy, .npz or .mat, or an archive of one"
_SETTING: dict[str, Any] = {"type": _parse_option, "action": "append", "metavar": "NAME=VALUE"}


def parse_count(text: str) -> int:
    """Parse a non-negative integer, which may be written as 1e4."""
    if not float(text).is_integer() or float(text) < 0:
        raise ValueError(text)
    return int(float(text))


def _add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the objective").add_argument
    add("--loss", type=str.lower, metavar="NAME", help="see 'accelplug losses'")
    add("--loss-option", help="a setting of the loss, as in power=1.2", **_SETTING)
    add("--l2", type=float, default=0.0, metavar="V", help="add (V/2)‖x‖²")
    add("--l1", type=float, default=0.0, metavar="V", help="add V‖x‖₁")
    add("--delta", type=float, metavar="V", help="where huber turns linear (default 1)")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add("--rhs", metavar="FILE|ones", help="the right-hand side, if FILE has only the matrix")
    add = _add_input_arguments(parser)
    add("--target", metavar="COLUMN", help="a name, or a number from 1 (default: the last)")
    add("--features", metavar="COLUMNS", help="names, numbers or ranges, as in age,3,5-9")
    columns: dict[str, Any] = {"metavar": "COLUMNS", "action": "append", "default": []}
    add("--exclude", help="leave these out", **columns)
    add("--categorical", help="make an indicator column for each value in these", **columns)
    add("--keep-na", action="store_true", help="read NA and the like as a category or label")
    add("--n-features", type=parse_count, metavar="N", help="the number of LIBSVM features")


def _add_input_arguments(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group(
        "reading FILE (by default, inferred from its content)"
    ).add_argument
    add("--drop-missing", action="store_true", help="drop incomplete rows")
    add("--format", choices=READERS)
    add("--member", metavar="NAME", help="which file of a ZIP or tar archive")
    add("--sheet", metavar="NAME", help="which sheet of a spreadsheet, by name or number")
    add("--encoding", metavar="NAME", help="such as cp1252 or utf-16 (default utf-8)")
    add("--delimiter", metavar="CHAR", help="one character, or tab, or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the columns have names")
    add("--skip-rows", type=parse_count, default=0, metavar="N", help="lines to skip at the top")
    add("--skip-footer", type=parse_count, metavar="N", help="lines to skip at the end")
    add("--index-base", type=int, choices=[0, 1], help="the first LIBSVM index")
    return add


def _add_constant_arguments(add: Any) -> None:
    add("--L", type=float, metavar="V", help="the smoothness")
    add("--mu", type=float, metavar="V", help="the strong convexity")


def _add_run_arguments(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("the run").add_argument
    add("--backend", metavar="B", help="numpy, cupy, cupy:1, torch, jax, cpu, cuda or auto")
    add("--tol", type=float, metavar="V", help="relative tolerance (default 1e-8)")
    add("--max-iter", type=parse_count, metavar="N")
    add("--max-time", type=float, metavar="SECONDS")
    add("--precond", choices=["jacobi"])
    _add_constant_arguments(add)
    add("--json", action="store_true", help="print one JSON object")
    return add


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="accelplug", description="Accelerated first-order optimisation.")
    parser.add_argument("--version", action="version", version=f"accelplug {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(name: str, run: Any) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        return sub

    solve = add_command("solve", solving.run_solve)
    solve.add_argument("file", type=Path, metavar="FILE", help=_FORMATS)
    _add_problem_arguments(solve)
    add = _add_run_arguments(solve)
    add("--method", default="auto", metavar="M", help="see 'accelplug methods' (default auto)")
    add("--option", help="an option of the method", **_SETTING)
    add("--output", type=Path, metavar="FILE", help="write x as .npy, .csv, .xlsx or .mtx")
    add("--model", type=Path, metavar="FILE", help="save the model as JSON, for 'predict'")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the state here, and resume from it")
    add("--checkpoint-every", type=float, default=60, metavar="SECONDS")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")

    predict = add_command("predict", predicting.run_predict)
    add = predict.add_argument
    add("model", type=Path, metavar="MODEL")
    add("file", type=Path, metavar="FILE", help="as for solve; it needs no target")
    add("--output", type=Path, metavar="FILE", help=".csv or .xlsx (default: CSV, printed)")
    _add_input_arguments(predict)

    compare = add_command("compare", comparing.run_compare)
    compare.add_argument("file", type=Path, nargs="?", metavar="FILE", help="as for solve")
    compare.add_argument("--problem", choices=CASES, help="a built-in problem instead")
    _add_problem_arguments(compare)
    add = _add_run_arguments(compare)
    add("--methods", "--method", nargs="+", action="extend", metavar="M", help="names, or all")
    add("--plot", type=Path, metavar="FILE", help="draw the curves and their bounds")

    experiments = add_command("experiments", comparing.run_experiments_command)
    experiments.add_argument("directory", type=Path, metavar="DIRECTORY")

    add = add_command("methods", listings.show_methods).add_argument
    add("name", nargs="?", metavar="NAME")
    _add_constant_arguments(add)
    add("--R", type=float, default=1.0, metavar="V", help="a bound on ‖x₀ − x*‖ (default 1)")
    add("--accuracy", type=float, metavar="V", help="print the steps that this needs; takes --L")
    add("--option", help="an option of the method", **_SETTING)

    add_command("losses", listings.show_losses)
    add_command("backends", listings.show_backends)

    add = add_command("bench", benchmarking.run_bench).add_argument
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--method", metavar="M", help="only these; auto is whole solves (default: all)", **names)
    add(
        "--backend",
        metavar="B",
        help="only these, as in torch:cuda (default: all that work)",
        **names,
    )
    add("--full", action="store_true", help="every problem, in single precision too")
    add(
        "--output",
        type=Path,
        default=Path("accelplug-bench"),
        metavar="DIR",
        help="for the pages and the history (default accelplug-bench)",
    )
    add("--machine", metavar="NAME", help="what the pages call this one (default: its processor)")
    add(
        "--merge",
        type=Path,
        metavar="DIR",
        help="add the runs of another output directory",
        **names,
    )
    add("--publish-only", action="store_true", help="build the pages, and measure nothing")
    add("--fail-on-regression", action="store_true", help="exit with 1 if one is confirmed")
    return parser
