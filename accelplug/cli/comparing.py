"""The commands that compare methods. Each docstring is its help."""

import sys
from argparse import Namespace
from dataclasses import replace

import accelplug as ap
from accelplug.cli.arguments import build_run_settings, check_distinct_paths
from accelplug.cli.loading import CASES, load_problem
from accelplug.cli.summary import print_json
from accelplug.comparison.experiments import run_experiments
from accelplug.comparison.plot import check_plot_path


def run_compare(args: Namespace) -> int:
    """Run several methods on a built-in problem or a file."""
    check_distinct_paths(args.file, args.rhs, args.plot)
    if args.plot:
        check_plot_path(args.plot)
    settings = build_run_settings(args)
    if args.methods:
        names = [name for item in args.methods for name in item.split(",") if name]
        settings["methods"] = ap.list_methods() if names == ["all"] else names
    if args.file and args.problem:
        raise ValueError("Give a FILE or a built-in --problem, not both.")
    if args.file:
        loaded = load_problem(args)
        comparison = ap.compare(loaded.problem, prox=loaded.prox, **settings)
        comparison = replace(comparison, title=f"{args.file.name}: {loaded.objective}")
        print(loaded.data_summary, file=sys.stderr)
    elif args.loss or args.l2 or args.rhs or args.intercept:
        raise ValueError("--loss and its settings need a FILE; for a built-in one use --problem.")
    else:
        prox = ap.prox.L1(args.l1) if args.l1 else None
        comparison = ap.compare(CASES[args.problem or "quadratic"](), prox=prox, **settings)
    if args.json:
        print_json(comparison.to_dict())
    else:
        print(comparison)
    if args.plot:
        comparison.plot(args.plot)
    return 0 if any(row.result for row in comparison.rows) else 1


def run_experiments_command(args: Namespace) -> int:
    """Draw the standard experiments into a directory."""
    for path in run_experiments(args.directory):
        print(path)
    return 0
