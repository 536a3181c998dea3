"""The progress bar."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from accelplug.contracts.result import Iterate
from accelplug.driver.host import Run


@contextmanager
def progress_bar(run: Run) -> Iterator[Callable[[Iterate], None]]:
    """Show the share of the digits gained, or of the steps taken. It never waits for a device."""
    from tqdm.auto import tqdm

    limits, goal = run.setup.limits, run.rule.threshold

    def share(nit: int) -> float:
        steps, start, least = (
            nit / limits.max_iter,
            run.progress.reference,
            run.progress.trend.least,
        )
        if not 0 < goal < least < start:
            return steps
        return max(steps, math.log(start / least) / math.log(start / goal))

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=1.0, desc=run.setup.method.name, bar_format=layout, miniters=0) as bar:

        def update(iterate: Iterate) -> None:
            optimality = f", optimality {run.progress.trend.least:.1e}" if limits.checking else ""
            bar.set_postfix_str(f"step {iterate.nit}{optimality}", refresh=False)
            done = run.stop is not None and run.stop.status == "converged"
            bar.update(max(0.0, (1.0 if done else min(share(iterate.nit), 1.0)) - bar.n))

        yield update
