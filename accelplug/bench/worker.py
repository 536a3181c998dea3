"""The process that measures one backend. It reads keys as JSON, and answers each with a line."""

import faulthandler
import json
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from importlib import import_module

import numpy as np

import accelplug as ap
from accelplug.bench.environment import reference_seconds
from accelplug.bench.suite import grid, solves, steps
from accelplug.bench.suite.measurement import Point, Unavailable, Unsuitable

# A peak of memory needs a new process. Where it is safe, a fork spares that its imports.
FORKS = sys.platform == "linux"
_AT_ONCE = 4  # Each takes up to a gigabyte.
CRASHED = f"it crashed, or took over {grid.Benchmark.timeout} s."
_MEASURES: dict[str, Callable[..., Point]] = {
    grid.MEMORY: steps.peak_bytes,
    grid.BANDWIDTH: steps.seconds_per_gigabyte,
    grid.STEPS: steps.seconds_per_step,
    grid.SOLVE: solves.seconds_to_solution,
    grid.COLD_START: solves.seconds_for_a_script,
}


def _answer(key: grid.Key) -> str:
    faulthandler.dump_traceback_later(grid.Benchmark.timeout, exit=True)
    try:
        point = _MEASURES[key.benchmark](*key.parameters)
        if key.benchmark != grid.MEMORY:
            point = point._replace(reference=reference_seconds(key.named.get("entries")))
        answer: tuple[str, object] = "measured", point
    except Unsuitable as reason:
        answer = "skipped" if isinstance(reason, Unavailable) else "refused", str(reason)
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{os.path.basename(frame.filename)}, line {frame.lineno}"
        answer = "failed", f"{type(error).__name__}: {error} ({place})"
    faulthandler.cancel_dump_traceback_later()
    return json.dumps(answer)


def _from_forks(keys: list[grid.Key]) -> Iterator[str]:
    """Nothing is timed in them, so they can run at once."""
    children = {}
    for key in keys:
        reading, writing = os.pipe()
        if not (child := os.fork()):
            try:
                os.write(writing, _answer(key).encode())
            finally:
                os._exit(0)
        os.close(writing)
        children[child] = reading
    for child, reading in children.items():
        with os.fdopen(reading) as pipe:
            yield pipe.read() or json.dumps(["failed", CRASHED])
        os.waitpid(child, 0)


def main() -> None:
    """The keys for memory come first, while no library has started threads or a device."""
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # What a plugin prints is no answer.
    library, listed = json.load(sys.stdin)
    keys = [grid.Key(benchmark, tuple(parameters)) for benchmark, parameters in listed]
    forked = [key for key in keys if key.benchmark == grid.MEMORY and FORKS]
    if library:
        import_module(library)
    if library == "numpy" and forked:  # It loads Numba.
        ap.minimize(ap.LeastSquares(np.ones((2000, 100)), np.ones(2000)), backend="numpy")
    for start in range(0, len(forked), _AT_ONCE):
        print(*_from_forks(forked[start : start + _AT_ONCE]), sep="\n", file=answers)
    for key in keys[len(forked) :]:
        print(_answer(key), file=answers)


if __name__ == "__main__":
    main()
