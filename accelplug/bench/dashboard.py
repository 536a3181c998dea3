"""`accelplug bench`: add runs to an output folder, and build its pages."""

import secrets
import shlex
import sys
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from msgspec.structs import replace

from accelplug.backends.numpy.thread_limits import thread_count
from accelplug.bench import environment, history, regressions, site
from accelplug.bench.measuring import Choice, measured
from accelplug.bench.runs import Run, check_machine_name, from_json, to_json
from accelplug.bench.suite import grid
from accelplug.bench.suite.measurement import Point
from accelplug.bench.summary import omissions, summary
from accelplug.files.atomic import check_writable, open_atomically

_WRITTEN = (site.PAGE, "index.html", "index.json", "info.json", "error.html", "graphs")


def stored_runs(output: Path, sources: Sequence[Path]) -> list[Run]:
    """The runs of the output folder and of those to merge. It writes nothing."""
    if missing := [name for name in ("asv", "jinja2", "matplotlib") if not find_spec(name)]:
        raise ImportError(f"bench needs {' and '.join(missing)}; install accelplug[bench].")
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file; give --output a folder.")
    folder = output / history.FOLDER
    taken = [output / name for name in _WRITTEN if (output / name).exists()]
    taken += [folder] if folder.is_file() or any(folder.glob("*")) else []
    if history.exists(output):
        raise ValueError(f"{output} is a history; give --output the folder that holds it.")
    if taken and not history.exists(folder):
        raise ValueError(
            f"{taken[0]} would be overwritten; give --output a new folder, or one with a history."
        )
    runs = history.load(folder)
    count = len(runs)
    try:
        for source in sources:
            runs = history.merged(runs, source)
    except ValueError as error:
        raise ValueError(f"Nothing was merged. {error}") from None
    if sources:
        _note(f"Found {len(runs) - count} new runs to merge.")
    return runs


def measure(
    output: Path, runs: Sequence[Run], choice: Choice, name: str | None, strict: bool
) -> bool:
    """Add a run to these. False if a measurement failed, or if `strict` and one has regressed."""
    run = _new_run(choice, name)
    _check_storable(run, choice.keys)
    output.mkdir(parents=True, exist_ok=True)
    check_writable(output / site.PAGE)
    for backend, reason in choice.absent.items():
        _note(f"{backend} is left out: {reason}")
    run = _with_load_noted(run)
    points, omitted = measured(choice.keys, choice.on_host)
    if all(key.benchmark == grid.BANDWIDTH for key in points):
        raise ValueError("\n".join(["Nothing was measured.", *omissions(omitted)]))
    run = _with_load_noted(replace(run, points={k: points[k] for k in choice.keys if k in points}))

    def again(keys: list[grid.Key]) -> dict[grid.Key, Point]:
        _note(f"Measuring again {len(keys)} that seem to have regressed.")
        repeat = measured(keys, choice.on_host)
        omitted.update(repeat.omissions)
        return repeat.points

    before = regressions.baselines(run, runs, choice.keys)
    run, slower = regressions.confirmed(run, before, again)
    lost = [key for key, each in omitted.items() if each.state == "refused" and key in before]
    found = [*map(str, slower), *(f"Regression: {key}: it no longer runs." for key in lost)]
    print(summary(run), end="\n\n", flush=True)
    for line in omissions(omitted):
        _note(line)
    if before:
        none = f"No regression in the {len(before)} numbers that were measured before."
        print("\n".join(found) or none)
    else:
        print("No earlier run has these numbers for this machine, processor and count of threads.")
    publish(output, history.in_order([*runs, run]))
    return not (strict and found) and all(each.state != "failed" for each in omitted.values())


def publish(output: Path, runs: Sequence[Run]) -> None:
    from accelplug.bench.page import page  # It imports Jinja2 and matplotlib.

    if not runs:
        raise ValueError(f"{output} holds no measurements; run the benchmarks first.")
    history.save(output / history.FOLDER, runs)
    with open_atomically(output / site.PAGE) as file:
        file.write(page(runs).encode())
    site.build(output, runs)
    print(f"Open {output / site.PAGE}. For the history and its regressions, run")
    print(f"    python -m http.server --bind localhost --directory {shlex.quote(str(output))}")


def _new_run(choice: Choice, name: str | None) -> Run:
    hardware = environment.this_hardware()
    return Run(
        name=secrets.token_hex(8),
        time=time.time(),
        machine=environment.default_name(hardware) if name is None else check_machine_name(name),
        hardware=hardware,
        packages=environment.packages(choice.entries),
        libraries=environment.libraries(),
        threads=thread_count(),
        devices=choice.devices,
        on_host=[*choice.on_host],
        loaded=False,
        points={},
    )


def _check_storable(run: Run, keys: list[grid.Key]) -> None:
    """Before the time is spent: a plugin's name or description may be one that no history takes."""
    from_json(to_json(replace(run, points=dict.fromkeys(keys, Point(1)))))


def _with_load_noted(run: Run) -> Run:
    if run.loaded or not environment.is_loaded(run.threads or 1):
        return run
    _note("warning: this machine is loaded with other work, so the times may be too long.")
    return replace(run, loaded=True)


def _note(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
