"""`accelplug bench`."""

import sys
from argparse import Namespace


def run_bench(args: Namespace) -> int:
    """Time the methods on each backend, and build a dashboard."""
    from accelplug.bench import dashboard, measuring  # They import SciPy.

    if args.publish_only and args.fail_on_regression:
        raise ValueError(
            "--fail-on-regression confirms a regression by measuring again, so it cannot go with "
            "--publish-only; give it to the run that measures."
        )
    if args.publish_only and args.machine is not None:
        print("warning: --machine names only a new run, and none is made.", file=sys.stderr)
    runs = dashboard.stored_runs(args.output, args.merge)
    if args.publish_only:
        dashboard.publish(args.output, runs)
        return 0
    selection = measuring.choose(args.method, args.backend, args.full)
    return (
        0
        if dashboard.measure(args.output, runs, selection, args.machine, args.fail_on_regression)
        else 1
    )
